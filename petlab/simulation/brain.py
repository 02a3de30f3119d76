"""A head with a folded cortex, FDG uptake relative to white matter, and T1-like contrast."""

import math

import numpy as np

from petlab.simulation.objects import BONE_MU, WATER_MU
from petlab.simulation.shapes import Part, Solid, Tissue, ellipsoid

_GREY = Tissue(4.0, 0.0099, 0.52)
_WHITE = Tissue(1.0, 0.0099, 0.85)
_FLUID = Tissue(0.0, WATER_MU, 0.1)
_CORTEX_MM = 3.2
_GYRUS_MM = 16.5
_WAVES = 14


def brain() -> list[Part]:
    """The plane z = 0 cuts the basal ganglia, the thalami and both horns of the ventricles."""
    scalp, skull = Tissue(0.5, WATER_MU, 0.7), Tissue(0.15, BONE_MU, 0.06)
    cerebellum = ellipsoid((0, 48, -44), (48, 30, 22))
    parts = [
        Part("scalp", scalp, ellipsoid((0, 0, -75), (58, 72, 75), power=2.6)),
        Part("scalp", scalp, _head(13)),
        Part("skull", skull, _head(8.5)),
        Part("scalp", scalp, _head(8.5).where(lambda x, y, z: _above_base_mm(x, y, z) < -9)),
        Part("csf", _FLUID, _head(2.5).where(lambda x, y, z: _above_base_mm(x, y, z) > -3)),
        Part("skull", skull, _head(8.5).where(lambda x, y, z: (y > 25) & (z < -20))),
        Part("csf", _FLUID, _head(2.5).where(lambda x, y, z: y > 25)),
        Part("grey_matter", _GREY, _cerebrum(0)),
        Part("white_matter", _WHITE, _cerebrum(_CORTEX_MM)),
        Part("cerebellum", Tissue(3.2, 0.0099, 0.56), cerebellum.where(_head(0).inside)),
        Part("white_matter", _WHITE, ellipsoid((0, 38, -44), (26, 13, 9))),
        Part("brainstem", Tissue(2.0, 0.0099, 0.75), ellipsoid((0, 14, -45), (12, 12, 38))),
    ]
    for side, size in ((-1, 1.0), (1, 1.12)):  # the left ventricle is the larger, as is common
        parts += [
            Part(
                "thalamus", Tissue(3.8, 0.0099, 0.64), ellipsoid((side * 11, 12, 0), (9, 15, 10), -side * 18)
            ),
            Part(
                "putamen", Tissue(4.4, 0.0099, 0.6), ellipsoid((side * 26, -9, -2), (6, 17, 12), -side * 16)
            ),
            Part(
                "caudate", Tissue(4.2, 0.0099, 0.57), ellipsoid((side * 13, -22, 3), (6, 10, 11), side * 15)
            ),
            Part("ventricles", _FLUID, ellipsoid((side * 7, -27, 5), (4 * size, 14, 12), side * 27)),
            Part("ventricles", _FLUID, ellipsoid((side * 10, 3, 17), (6 * size, 34, 7), -side * 12)),
            Part("ventricles", _FLUID, ellipsoid((side * 23, 37, 3), (4.5 * size, 14, 14), -side * 20)),
        ]
    return [*parts, Part("ventricles", _FLUID, ellipsoid((0, 6, -3), (1.8, 15, 9)))]


def _radius(x: np.ndarray, y: np.ndarray, z: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
    """1 on an egg-shaped surface so far outside the brain, and 0 at its middle."""
    half_width = 67 + margin_mm + 5 * np.tanh(y / 60)
    return (
        abs(x / half_width) ** 2.2 + abs(y / (86 + margin_mm)) ** 2.2 + abs(z / (68 + margin_mm)) ** 2.2
    ) ** (1 / 2.2)


def _head(margin_mm: float) -> Solid:
    half_mm = np.add((72, 86, 68), margin_mm).tolist()
    return Solid((0, 0, 0), half_mm, lambda x, y, z: _radius(x, y, z, margin_mm) <= 1)


def _cerebrum(depth_mm: float) -> Solid:
    """What lies deeper than this under the folded surface."""

    def inside(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        within = (_radius(x, y, z) < 1) & (_above_base_mm(x, y, z) > 0)
        within[within] = _below_pia_mm(*(c[within] for c in np.broadcast_arrays(x, y, z))) > depth_mm
        return within

    return _head(0)._replace(inside=inside)


def _above_base_mm(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Height above the floor of the cerebrum, which dips under the temporal lobes."""
    return z + 26 + 22 * np.exp(-(((abs(x) - 42) / 24) ** 2) - ((y + 2) / 38) ** 2)


def _below_pia_mm(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Roughly the distance to the nearest fluid: outside the cerebrum, in a fissure or in a sulcus."""
    radius = _radius(x, y, z)
    outer = _blend((1 - radius) * 72, _above_base_mm(x, y, z))
    # The fissure between the hemispheres stops at the corpus callosum.
    callosum = (1 - np.hypot((y - 1) / 47, np.maximum(z, 0) / 33)) * 40
    midline = np.hypot(x - 0.8 * np.sin(y / 11), np.maximum(callosum, 0)) - 1.0
    insula = (
        np.hypot(
            abs(x) - 44 + (y + 6) ** 2 / 130 + np.sin(y / 3), np.maximum(np.hypot(y + 6, 1.4 * z) - 22, 0)
        )
        - 0.8
    )
    # Patterns drawn on the surface and carried inwards give sulci that run into the brain.
    stretch = np.maximum(radius, 0.3) ** -0.8
    lateral, swell = _nodal_distance_mm(x * stretch, y * stretch, z * stretch)
    lateral = np.hypot(lateral / stretch, np.maximum(outer - 14 - 6 * swell, 0))
    medial, swell = _nodal_distance_mm(0.3 * x + 40 * np.sign(x), y, z)
    medial = np.hypot(medial, np.maximum(midline - 6 - 2 * swell, 0) + np.maximum(callosum + 8, 0))
    medial += np.maximum(14 - outer, 0)
    return _blend(_blend(outer, midline), np.minimum(np.minimum(lateral, medial) - 0.55, insula))


def _blend(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A minimum with a rounded corner, which rounds the crowns of the gyri."""
    return np.minimum(a, b) - np.maximum(4 - abs(a - b), 0) ** 2 / 16


def _nodal_distance_mm(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distance to the zeros of a sum of waves of one length, which wind like sulci; and a slower wave."""
    wavenumber = math.pi / _GYRUS_MM
    value, gradient = np.zeros_like(x), np.zeros((3, *x.shape), x.dtype)
    for number in range(_WAVES):  # their directions are spread evenly, on a golden spiral
        w, turn = (number + 0.5) / _WAVES, number * math.pi * (3 - math.sqrt(5))
        u, v = math.sqrt(1 - w**2) * math.cos(turn), math.sqrt(1 - w**2) * math.sin(turn)
        phase = (u * x + v * y + w * z) * wavenumber + 1.7 * number**2
        value += np.cos(phase)
        gradient += np.multiply.outer(np.array([u, v, w], x.dtype), np.sin(phase))
    slope = np.linalg.norm(gradient, axis=0)
    return np.arctan2(abs(value), slope) / wavenumber, np.sin(x / 13 + 1) * np.cos(y / 17 + z / 15)
