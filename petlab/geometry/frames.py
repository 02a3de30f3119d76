"""The one place where gantry coordinates become patient coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry.grid import Grid

# The patient's left, posterior and superior, in terms of the gantry's axes.
_POSITIONS = {
    "HFS": "+x +y +z",
    "HFP": "-x -y +z",
    "FFS": "-x +y -z",
    "FFP": "+x -y -z",
    "HFDL": "+y -x +z",
    "HFDR": "-y +x +z",
    "FFDL": "+y +x -z",
    "FFDR": "-y -x -z",
}


@dataclass(frozen=True)
class PatientFrame:
    """How the patient lies in the gantry.

    Gantry axes, seen from the foot of the bed: x right, y down, z into the bore.
    Patient axes are DICOM's LPS: x to the patient's left, y posterior, z superior.

    Parameters
    ----------
    position : str
        DICOM patient position: HFS, HFP, FFS, FFP, HFDL, HFDR, FFDL or FFDR.
    centre_mm : three floats
        Patient coordinates of the centre of the detector, in mm.
    rotation_deg : three floats
        Further right-handed rotations about the patient's x, then y, then z axis through that centre.
    """

    position: str = "HFS"
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rotation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.position not in _POSITIONS:
            raise PetlabError(
                f"Unknown patient position '{self.position}'. Use one of {', '.join(_POSITIONS)}."
            )

    @property
    def affine(self) -> np.ndarray:
        """The 4 × 4 matrix from gantry to patient coordinates, in mm."""
        matrix = np.zeros((4, 4))
        for row, (sign, axis) in enumerate(map(tuple, _POSITIONS[self.position].split())):
            matrix[row, "xyz".index(axis)] = 1 if sign == "+" else -1
        for pair, angle in zip(([1, 2], [2, 0], [0, 1]), np.radians(self.rotation_deg), strict=True):
            matrix[pair] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] @ matrix[pair]
        matrix[:, 3] = (*self.centre_mm, 1)
        return matrix

    def moved(self, offset: Sequence[float]) -> "PatientFrame":
        """The frame with a shift (x, y, z in mm) and optionally rotations (in degrees) added to its own."""
        if np.shape(offset) not in ((3,), (6,)) or not np.isfinite(offset).all():
            raise PetlabError(
                f"An offset is three shifts in mm, then optionally three angles in degrees, not {offset}."
            )
        x, y, z, *angles = np.add(
            (*self.centre_mm, *self.rotation_deg), np.pad(offset, (0, 6 - len(offset)))
        ).tolist()
        return PatientFrame(self.position, (x, y, z), (angles[0], angles[1], angles[2]))

    def to_patient(self, grid: Grid) -> Grid:
        """The same voxels as a grid in the gantry, in patient coordinates."""
        return Grid.from_affine(grid.shape, self._affine_for(grid) @ grid.affine)

    def to_gantry(self, grid: Grid) -> Grid:
        """The same voxels as a grid in the patient, in gantry coordinates."""
        return Grid.from_affine(grid.shape, np.linalg.solve(self._affine_for(grid), grid.affine))

    def _affine_for(self, grid: Grid) -> np.ndarray:
        kept = [*range(grid.ndim), 3]
        return self.affine[np.ix_(kept, kept)]
