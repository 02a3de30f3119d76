"""The one place where gantry coordinates become patient coordinates."""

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
    """

    position: str = "HFS"
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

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
        matrix[:, 3] = (*self.centre_mm, 1)
        return matrix

    def to_patient(self, grid: Grid) -> Grid:
        """The same voxels as a 3D grid in the gantry, in patient coordinates."""
        return Grid.from_affine(grid.shape, self.affine @ grid.affine)

    def to_gantry(self, grid: Grid) -> Grid:
        """The same voxels as a 3D grid in the patient, in gantry coordinates."""
        return Grid.from_affine(grid.shape, np.linalg.solve(self.affine, grid.affine))
