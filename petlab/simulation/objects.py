"""Phantoms of the workshop: cylinders, spheres, rods and points."""

import math
from collections.abc import Sequence

import numpy as np

from petlab.errors import PetlabError
from petlab.simulation.shapes import Part, Solid, Tissue, ellipsoid, rod

WATER_MU = 0.0096
LUNG_MU = 0.0028
BONE_MU = 0.015

_CENTRE = (0.0, 0.0, 0.0)
_WATER = Tissue(1.0, WATER_MU, 0.5)


def cylinder(diameter_mm: float = 200.0, length_mm: float = 300.0) -> list[Part]:
    """Uniform water."""
    require_positive(diameter_mm=diameter_mm, length_mm=length_mm)
    return [Part("background", _WATER, rod(_CENTRE, diameter_mm / 2, length_mm))]


def nema(contrast: float = 4.0, cold_spheres: int = 0) -> list[Part]:
    """The body phantom of NEMA NU 2, without its walls. The spheres' centres lie in z = 0."""
    require_positive(contrast=contrast)
    if cold_spheres not in range(7):
        raise PetlabError(f"cold_spheres must be a whole number from 0 to 6, not {cold_spheres}.")

    def body(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        # A half circle on a flat base with round corners.
        rounded = np.hypot(np.maximum(abs(x) - 70, 0), y - 35) <= 77
        return np.where(y < 35, np.hypot(x, y - 35) <= 147, rounded) & (abs(z + 20) <= 90)

    parts = [
        Part("background", _WATER, Solid((0, 0, -20), (147, 112, 90), body)),
        Part("lung", Tissue(0.0, LUNG_MU, 0.05), rod((0, 0, -20), 25, 180)),
    ]
    for place, diameter in enumerate((37, 28, 22, 17, 13, 10)):
        angle = math.radians(60 * place)
        sphere = ellipsoid((57.2 * math.cos(angle), 57.2 * math.sin(angle), 0), diameter / 2)
        tissue = Tissue(contrast, WATER_MU, 0.9) if place >= cold_spheres else Tissue(0.0, WATER_MU, 0.2)
        parts.append(Part(f"sphere_{diameter}", tissue, sphere))
    return parts


def rods(diameters_mm: Sequence[float] = (4, 5, 6, 8, 10, 12), background: float = 0.0) -> list[Part]:
    """Hot rods in a cylinder 200 mm across: a sector for each diameter, spaced by twice that diameter."""
    if not (1 <= np.size(diameters_mm) <= 6 and all(1 <= d <= 40 for d in diameters_mm) and background >= 0):
        raise PetlabError("Give up to six diameters_mm from 1 to 40, and a background of 0 or more.")
    parts = [Part("background", Tissue(background, WATER_MU, 0.2), rod(_CENTRE, 100, 120))]
    for sector, diameter in enumerate(diameters_mm):
        outwards = np.exp(1j * math.radians(60 * sector - 90))
        for row in range(math.ceil(50 / diameter)):
            for place in range(row + 1):
                at = outwards * (10 + diameter * (1 + row * math.sqrt(3) + 1j * (2 * place - row)))
                if abs(at) + diameter / 2 <= 92:
                    solid = rod((at.real, at.imag, 0), diameter / 2, 100)
                    parts.append(Part(f"rods_{diameter:g}", Tissue(1.0, WATER_MU, 0.9), solid))
    return parts


def points(
    positions_mm: Sequence[Sequence[float]] = ((0, 0, 0), (100, 0, 0), (0, -50, 0), (-100, 100, 0)),
    diameter_mm: float = 2.0,
) -> list[Part]:
    """Small spheres in air."""
    require_positive(diameter_mm=diameter_mm)
    if not len(positions_mm):
        raise PetlabError("Give at least one position in positions_mm.")
    return [
        Part(f"point_{number}", Tissue(1.0, 0.0, 1.0), ellipsoid(as_point(position), diameter_mm / 2))
        for number, position in enumerate(positions_mm, 1)
    ]


def torso() -> list[Part]:
    """An elliptic body of 300 × 210 mm with liver : body : lung = 20 : 4 : 1, alike in every plane."""
    lung = Tissue(0.25, LUNG_MU, 0.05)
    return [
        Part("background", _WATER, rod(_CENTRE, (150, 105), 300)),
        Part("liver", Tissue(5.0, WATER_MU, 0.85), rod((-68, -5, 0), (55, 62), 300)),
        Part("lung", lung, rod((72, 0, 0), (45, 60), 300)),
        Part("bone", Tissue(1.0, BONE_MU, 0.25), rod((0, 72, 0), 16, 300)),
    ]


def as_point(position_mm: Sequence[float]) -> tuple[float, ...]:
    """x, y, z from x, y or x, y, z."""
    if np.shape(position_mm) not in ((2,), (3,)) or not np.isfinite(position_mm).all():
        raise PetlabError(f"A position is x, y or x, y, z in mm, not {position_mm}.")
    return (*map(float, position_mm), 0.0)[:3]


def require_positive(**values: float) -> None:
    """Raise `PetlabError` for the first value that is not a finite number above zero."""
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise PetlabError(f"{name} must be a positive number, not {value}.")
