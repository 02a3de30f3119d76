"""Gaussian smoothing."""

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.geometry.tof import FWHM_PER_SIGMA
from petlab.operators.base import Operator, as_floats


class GaussianBlur(Operator):
    """A Gaussian filter. It mirrors the image at its faces, so it keeps both sums and flat images.

    Parameters
    ----------
    grid : Grid
    fwhm_mm : float or one float for each axis
        Full width at half maximum, in mm. 0 leaves an axis alone.
    """

    def __init__(self, grid: Grid, fwhm_mm: ArrayLike) -> None:
        widths = np.asarray(fwhm_mm, float)
        if widths.shape not in ((), (grid.ndim,)) or not (np.isfinite(widths) & (widths >= 0)).all():
            raise PetlabError(f"A filter's FWHM is one width of 0 mm or more, or {grid.ndim}, not {fwhm_mm}.")
        self.image_shape = self.data_shape = grid.shape
        self._sigma_voxels = widths / FWHM_PER_SIGMA / grid.voxel_mm

    def forward(self, image: ArrayLike) -> np.ndarray:
        """The smoothed image."""
        from scipy.ndimage import gaussian_filter  # slow to import

        return gaussian_filter(
            as_floats("image", image, self.image_shape), self._sigma_voxels, mode="reflect"
        )

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """The same as `forward`: the filter is symmetric."""
        return self.forward(data)
