"""The matrix of the kernel method: each voxel as a mean of the neighbours that look like it in a guide."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.geometry import Grid
from petlab.image import Image
from petlab.kernels.neighbours import weighted_sums
from petlab.operators.base import Operator, as_floats
from petlab.operators.neighbourhood import Neighbourhood, guide_on

_FLAT = 1e-5  # a guide that varies less than this share of its values varies by rounding only
_DARKEST = 1e-6  # of the brightest coefficient


class KernelMatrix(Operator):
    """K in x = K α (Wang and Qi, 2015). Its rows sum to 1, and are worked out afresh at every use.

    Before that scaling, voxel m gives its neighbour f the weight
    exp(-‖ν_m - ν_f‖² / 2σ²) · exp(-‖r_m - r_f‖² / 2σ_d²), where ν is the guide and r the position.

    Parameters
    ----------
    guide : Image, array, or a list of them
        Each is resampled by position, and divided by its standard deviation. With several, a neighbour
        must be alike in all. A flat guide leaves a plain Gaussian filter.
    grid : Grid
    size : int
        The width of the box of neighbours, in voxels.
    sigma : float
        σ, in standard deviations of the guide.
    distance_voxels : float
        σ_d. It may be infinite.
    patch : int
        The width of the patch that is compared, in voxels. ‖ν_m - ν_f‖² is the mean over it.
    neighbours : int, optional
        Keep only so many of the most alike, the voxel itself included, and any that tie with the last.

    Examples
    --------
    >>> edge = [[0], [0], [9], [9]]
    >>> kernel = KernelMatrix(np.array(edge), Grid((4, 1), 1.0), sigma=0.1, distance_voxels=np.inf)
    >>> kernel.forward([[1], [3], [5], [9]]).ravel()
    array([2., 2., 7., 7.])
    """

    def __init__(
        self,
        guide: Image | np.ndarray | Sequence[Image | np.ndarray],
        grid: Grid,
        *,
        size: int = 3,
        sigma: float = 1.0,
        distance_voxels: float = 1.0,
        patch: int = 1,
        neighbours: int | None = None,
    ) -> None:
        _require_widths(sigma=sigma, distance_voxels=distance_voxels)
        guides = [guide] if isinstance(guide, Image | np.ndarray) else list(guide)
        if not guides:
            raise PetlabError("The kernel needs at least one guide.")
        features = [_standardised(guide_on(one, grid)) / (sigma * math.sqrt(2)) for one in guides]
        self.image_shape = self.data_shape = grid.shape
        self._around = Neighbourhood(grid.shape, size, patch=patch).guided(features, neighbours)
        self._weights = self._by_distance(distance_voxels)
        self._current = np.zeros((2, 0), np.float32)
        self._row_sums: dict[np.dtype, np.ndarray] = {}

    def forward(self, image: ArrayLike) -> np.ndarray:
        """K α."""
        image = as_floats("image", image, self.image_shape)
        if image.dtype in self._row_sums:
            (sums,) = self._sums(False, image)
        else:
            sums, self._row_sums[image.dtype] = self._sums(False, image, np.ones_like(image))
        return sums / self._row_sums[image.dtype]

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """Kᵀ x. Scaling the rows makes K asymmetric, so this differs from `forward`."""
        image = as_floats("image", data, self.image_shape)
        if image.dtype not in self._row_sums:
            self.forward(image)
        return self._sums(True, image, over=self._row_sums[image.dtype])[0]

    def hybrid(
        self, coefficients: ArrayLike, sigma: float = 1.0, distance_voxels: float = 1.0
    ) -> "KernelMatrix":
        """The kernel of HKEM: every weight times exp(-(α_m - α_f)² / 2σ²α_m²) · exp(-‖r_m - r_f‖² / 2σ_d²)."""
        _require_widths(sigma=sigma, distance_voxels=distance_voxels)
        alpha = as_floats("coefficients", coefficients, self.image_shape)
        alpha = self._around.pad(np.asarray(alpha / (alpha.max() or 1), np.float32))
        other = copy.copy(self)
        other._current = np.stack(
            [alpha, np.float32(1 / (sigma * math.sqrt(2))) / np.maximum(alpha, _DARKEST)]
        )
        other._weights, other._row_sums = self._weights * self._by_distance(distance_voxels), {}
        return other

    def _by_distance(self, sigma_voxels: float) -> np.ndarray:
        return np.exp(-(self._around.steps**2).sum(axis=1) / (2 * sigma_voxels**2)).astype(np.float32)

    def _sums(self, transpose: bool, *images: np.ndarray, over: np.ndarray | float = 1.0) -> list[np.ndarray]:
        around = self._around
        values = np.zeros((len(images), len(around.inside)), images[0].dtype)
        for image, row in zip(images, values, strict=True):
            np.divide(image, over, out=around.crop(row))
        sums = np.empty_like(values)
        guide = (around.guide, around.taps, around.limits, self._current)
        around.run(weighted_sums, transpose, values, sums, around.offsets, self._weights, *guide)
        return [around.crop(row) for row in sums]


def _standardised(guide: np.ndarray) -> np.ndarray:
    spread = float(guide.std(dtype=float))
    return guide / spread if spread > _FLAT * abs(guide).max() else np.zeros_like(guide)


def _require_widths(**widths: float) -> None:
    for name, width in widths.items():
        if not width > 0:
            raise PetlabError(f"The kernel's {name} must be positive, not {width}.")
