"""Regions of interest, defined in mm. Each is a boolean array: the voxels whose centres lie inside."""

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid


def sphere(grid: Grid, centre_mm: ArrayLike, diameter_mm: float) -> np.ndarray:
    """A sphere, or a disc in 2D.

    Examples
    --------
    >>> int(sphere(Grid((5, 5), 2.0), (0, 0), 4.1).sum())
    5
    """
    squared = np.asarray(sum(offset**2 for offset in _offsets(grid, centre_mm)), float)
    return _not_empty(squared <= diameter_mm * abs(diameter_mm) / 4, grid, centre_mm, diameter_mm)


def cylinder(grid: Grid, centre_mm: ArrayLike, diameter_mm: float, length_mm: float) -> np.ndarray:
    """A cylinder along z. In 2D it is a disc."""
    x, y, *z = _offsets(grid, centre_mm)
    inside = (np.hypot(x, y) <= diameter_mm / 2) & (np.abs(z[0] if z else 0.0) <= length_mm / 2)
    return _not_empty(inside, grid, centre_mm, diameter_mm)


def contour(image: ArrayLike, within: ArrayLike, fraction: float = 0.5) -> np.ndarray:
    """The voxels `within` a region that reach `fraction` of its maximum and are joined to that maximum."""
    from scipy.ndimage import label  # slow to import

    if not 0 < fraction <= 1:
        raise PetlabError(f"The fraction of the maximum must be above 0 and at most 1, not {fraction}.")
    highest = float(values_in(image, within).max())
    masked = np.where(within, np.asarray(image, float), -np.inf)
    labels, _ = label(masked >= min(fraction * highest, highest))
    return labels == labels.flat[masked.argmax()]


def values_in(image: ArrayLike, region: ArrayLike) -> np.ndarray:
    """The values in a region, checked, as float64."""
    array, mask = np.asarray(image), np.asarray(region)
    if mask.shape != array.shape or mask.dtype != bool:
        raise PetlabError(
            f"A region is a boolean array of the image's shape {array.shape}, not {mask.dtype} of {mask.shape}."
        )
    values = array[mask].astype(float)
    if not (len(values) and np.isfinite(values).all()):
        raise PetlabError("The region is empty, or the image has NaN or infinity in it. Choose another.")
    return values


def _offsets(grid: Grid, centre_mm: ArrayLike) -> list[np.ndarray]:
    centre = np.asarray(centre_mm, float)
    if centre.shape != (grid.ndim,):
        raise PetlabError(f"A position on this grid is {grid.ndim} numbers in mm, not {centre_mm}.")
    return [axis - at for axis, at in zip(grid.mesh_mm(), centre, strict=True)]


def _not_empty(inside: ArrayLike, grid: Grid, centre_mm: ArrayLike, diameter_mm: float) -> np.ndarray:
    if not np.any(inside):
        raise PetlabError(
            f"No voxel of {grid} lies in the region {diameter_mm:g} mm across at {centre_mm} mm. Move or enlarge it."
        )
    return np.broadcast_to(inside, grid.shape).copy()
