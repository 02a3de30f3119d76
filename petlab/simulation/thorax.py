"""A thorax and upper abdomen, with FDG uptake relative to soft tissue."""

import numpy as np

from petlab.simulation.objects import BONE_MU, LUNG_MU, WATER_MU
from petlab.simulation.shapes import Part, Solid, Tissue, ellipsoid, rod

DEEPEST_MM = 40.0
_LENGTH_MM = 400
_BONE = Tissue(1.6, BONE_MU, 0.3)
_BLOOD = Tissue(1.5, 0.0101, 0.2)
_MUSCLE = Tissue(1.0, WATER_MU, 0.45)
_MYOCARDIUM = Tissue(3.2, WATER_MU, 0.55)
_LUNG = Tissue(0.5, LUNG_MU, 0.04)


def thorax() -> list[Part]:
    """The plane z = 0 cuts the heart, both lungs and the dome of the liver."""
    cage = rod((0, 0, 0), (138, 88), _LENGTH_MM, power=2.4)
    right_dome, left_dome = ellipsoid((-58, 0, -76), (92, 90, 93)), ellipsoid((62, 0, -85), (85, 85, 72))
    right_lung = ellipsoid((-70, 4, -15), (68, 88, 160), power=2.3).where(
        lambda x, y, z: cage.inside(x, y, z) & ~right_dome.inside(x, y, z) & (z > -70) & (x < -16)
    )
    left_lung = ellipsoid((72, 6, -20), (64, 86, 162), power=2.3).where(
        lambda x, y, z: cage.inside(x, y, z) & ~left_dome.inside(x, y, z) & (z > -80)
    )
    bowel = ellipsoid((40, 20, -190), (150, 150, 135))
    liver = ellipsoid((-56, -2, -76), (88, 84, 91)).where(
        lambda x, y, z: cage.inside(x, y, z) & ~bowel.inside(x, y, z)
    )
    spine = rod((0, 56, 0), (19, 17), _LENGTH_MM)
    return [
        Part("fat", Tissue(0.4, 0.009, 0.95), rod((0, 2, 0), (170, 116), _LENGTH_MM, power=2.4)),
        Part("background", _MUSCLE, rod((0, 2, 0), (160, 107), _LENGTH_MM, power=2.4)),
        Part("lung", _LUNG, right_lung),
        Part("lung", _LUNG, left_lung),
        Part("background", _MUSCLE, ellipsoid((22, -34, 14), (66, 50, 58), -35)),
        Part("background", _MUSCLE, rod((3, 52, 0), (30, 42), _LENGTH_MM)),
        Part("liver", Tissue(2.5, 0.01, 0.68), liver),
        Part("spleen", Tissue(2.0, 0.01, 0.58), ellipsoid((92, 32, -85), (42, 22, 48), -50)),
        Part("stomach", Tissue(1.4, WATER_MU, 0.5), ellipsoid((55, -22, -80), (40, 32, 42), 25)),
        Part("stomach", Tissue(0.3, WATER_MU, 0.15), ellipsoid((55, -22, -80), (32, 24, 34), 25)),
        Part("kidney", Tissue(3.5, 0.01, 0.6), ellipsoid((-62, 50, -165), (22, 26, 34))),
        Part("kidney", Tissue(3.5, 0.01, 0.6), ellipsoid((60, 50, -155), (22, 26, 44))),
        Part("blood", _BLOOD, ellipsoid((14, -54, 14), (36, 20, 34), -25)),
        Part("myocardium", _MYOCARDIUM, _ventricle(0)),
        Part("blood", _BLOOD, _ventricle(10)),
        Part("blood", _BLOOD, ellipsoid((12, -2, 22), (22, 20, 28))),
        Part("blood", _BLOOD, rod((22, 30, -50), 11, 300)),
        Part("blood", _BLOOD, rod((-2, -26, 70), 13, 60)),
        Part("blood", _BLOOD, Solid((10, 2, 120), (28, 44, 24), _aortic_arch)),
        Part("bone", _BONE, Solid((0, 0, 13), (152, 102, 160), _ribs)),
        Part("bone", _BONE, ellipsoid((0, -95, 50), (15, 6, 85), power=3)),
        Part("disc", Tissue(0.6, 0.0105, 0.6), spine),
        Part("bone", _BONE, spine.where(lambda x, y, z: (z + 11) % 27 < 22)),
        Part("bone", _BONE, rod((0, 81, 0), (14, 12), _LENGTH_MM)),
        Part("bone", _BONE, rod((0, 96, 0), (7.2, 10), _LENGTH_MM)),
        Part("spinal_cord", Tissue(1.1, WATER_MU, 0.55), rod((0, 80, 0), 7.2, _LENGTH_MM)),
    ]


def thorax_motion(x: np.ndarray, y: np.ndarray, z: np.ndarray, deepest_mm: float) -> np.ndarray:
    """The coefficients of a `MotionModel` at these points, for the diaphragm's travel in mm.

    The fields pull, so +z carries tissue towards the feet, and +y towards the front.
    """
    x, y, z = (np.asarray(axis, np.float32) for axis in (x, y, z))
    from_axis = (abs(x / 138) ** 2.4 + abs(y / 88) ** 2.4) ** (1 / 2.4)
    # The organs slide past the ribs and the spine. The lungs' tips and the pelvis stay.
    inside = _ramp(from_axis, 1.15, 0.8) * _ramp(np.hypot(x, np.minimum(y - 60, 0)), 15, 50)
    down = inside * _ramp(z, 170, 0) * _ramp(z, -260, -120)
    forwards = _ramp(y, 70, -100) * _ramp(z, 220, 80)
    coefficients = np.zeros((2, 3, 3, *down.shape), np.float32)
    coefficients[:, 1, 2] = down
    # The chest leads the diaphragm on the way in and lags on the way out, and the paths meet at both ends.
    for direction, lead in enumerate((-0.15, 0.15)):
        coefficients[direction, 1, 1] = (0.2 + lead) * forwards
        coefficients[direction, 2, 1] = -lead / max(deepest_mm, 1) * forwards
    return coefficients


def _ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """A smooth step from 0 at `zero` to 1 at `one`."""
    along = np.clip((values - zero) / (one - zero), 0, 1)
    return along**2 * (3 - 2 * along)


def _ventricle(wall_mm: float) -> Solid:
    """The left ventricle inside a wall so thick. Its apex points to the front and the left."""
    whole = ellipsoid((42, -28, 6), (48 - wall_mm, 31 - wall_mm, 33 - wall_mm), -42)
    return whole.where(lambda x, y, z: (x - 42) * 0.74 - (y + 28) * 0.67 > -30)


def _aortic_arch(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    along, across = (x - 10) * 0.394 + (y - 2) * 0.919, (x - 10) * 0.919 - (y - 2) * 0.394
    return (np.hypot(np.hypot(along, z - 100) - 30.5, across) <= 12) & (z >= 100)


def _ribs(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Hoops that slope down towards the front."""
    depth = ((abs(x / 145) ** 2.4 + abs(y / 95) ** 2.4) ** (1 / 2.4) - 1) * 120
    height = (z - 0.5 * y + 13.5) % 27 - 13.5
    return ((depth / 5) ** 2 + (height / 7.5) ** 2 <= 1) & (abs(z - 0.5 * y - 13.5) < 108) & (abs(x) > 26)
