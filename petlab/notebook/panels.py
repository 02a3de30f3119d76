"""Cutting images and sinograms into flat pictures, the right way up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from petlab.errors import PetlabError
from petlab.geometry import Grid, ParallelBeam, Scanner, SinogramLayout
from petlab.image import Image

# The axis that each plane cuts, and the patient's sides at its left, right, top and bottom.
_PLANES = ((2, "RLAP"), (1, "RLSI"), (0, "APSI"))


class Panel(NamedTuple):
    """A flat picture, indexed [across, up]."""

    values: np.ndarray
    edges: tuple[np.ndarray, np.ndarray]
    labels: tuple[str, str]
    is_downwards: bool
    is_sinogram: bool = False
    title: str = ""
    compass: str = ""
    overlay: np.ndarray | None = None
    contour: np.ndarray | None = None  # as a fraction of its maximum

    @property
    def aspect(self) -> float:
        """Width over height."""
        return 1.0 if self.is_sinogram else float(np.ptp(self.edges[0]) / np.ptp(self.edges[1]))


def image_panels(
    image: Image, at_mm: Sequence[float], overlay: Image | None, contour: Image | None
) -> list[Panel]:
    """An aligned 2D image as it is, or a 3D one as its three planes through a point."""
    grid = image.grid
    if len(at_mm) != grid.ndim:
        raise PetlabError(f"at_mm needs {grid.ndim} coordinates, not {at_mm}.")
    centres = grid.coordinates_mm()
    edges = [
        np.append(axis - size / 2, axis[-1] + size / 2)
        for axis, size in zip(centres, grid.voxel_mm, strict=True)
    ]

    def layers(plane: Grid) -> dict[str, np.ndarray | None]:
        return {
            "overlay": overlay.resample(plane).array if overlay else None,
            "contour": contour.resample(plane).array / (float(contour.array.max()) or 1) if contour else None,
        }

    if grid.ndim == 2:
        flat = layers(grid)
        return [
            Panel(
                image.array,
                (edges[0], edges[1]),
                ("x (mm)", "y (mm)"),
                True,
                overlay=flat["overlay"],
                contour=flat["contour"],
            )
        ]
    panels = []
    for cut, compass in _PLANES:
        across, up = (axis for axis in range(3) if axis != cut)
        index = int(abs(centres[cut] - at_mm[cut]).argmin())
        shape, centre = list(grid.shape), list(grid.centre_mm)
        shape[cut], centre[cut] = 1, centres[cut][index]
        flat = {
            k: None if v is None else v.squeeze(cut)
            for k, v in layers(Grid(shape, grid.voxel_mm, centre)).items()
        }
        panels.append(
            Panel(
                image.array.take(index, cut),
                (edges[across], edges[up]),
                (f"{'xyz'[across]} (mm)", f"{'xyz'[up]} (mm)"),
                is_downwards=cut == 2,
                title=f"{'xyz'[cut]} = {round(centre[cut])} mm",
                compass=compass,
                overlay=flat["overlay"],
                contour=flat["contour"],
            )
        )
    return panels


def sinogram_panel(sinogram: np.ndarray, geometry: Scanner | SinogramLayout | ParallelBeam) -> Panel:
    """A sinogram [view, radial bin], with s across and the angle growing downwards."""
    radial, angles = geometry.radial_mm, geometry.angles_deg
    if sinogram.shape != (len(angles), len(radial)):
        raise PetlabError(
            f"show draws one sinogram of {len(angles)} views by {len(radial)} radial bins, not an array of "
            f"{sinogram.shape}. Pick or sum its planes and TOF bins; for an image, give its grid."
        )
    edges = (_edges_around(radial), _edges_around(angles))
    return Panel(sinogram.T, edges, ("s (mm)", "φ (degrees)"), is_downwards=True, is_sinogram=True)


def _edges_around(centres: np.ndarray) -> np.ndarray:
    padded = (
        np.pad(centres, 1, "reflect", reflect_type="odd") if len(centres) > 1 else centres + np.arange(-1, 2)
    )
    return (padded[1:] + padded[:-1]) / 2
