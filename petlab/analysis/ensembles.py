"""Bias and noise, from many reconstructions of one object."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError


class Ensemble:
    """Reconstructions of one object from independent noise realisations.

    Parameters
    ----------
    images : array, or sequence of arrays or Images
        Indexed ``[realisation, x, y]`` or ``[realisation, x, y, z]``. Axes after the first, as in
        ``[realisation, iteration, x, y]``, are kept in every result: that is how to get a curve.
    truth : array or Image
        The object, on the same grid and in the same units.

    Examples
    --------
    >>> ensemble = Ensemble([[[7, 9]], [[8, 10]], [[9, 11]]], truth=[[10, 10]])
    >>> ensemble.bias, ensemble.noise, ensemble.mse
    (array([[-2.,  0.]]), array([[1., 1.]]), array([[5., 1.]]))
    >>> print(*ensemble.bias_noise([[True, True]]))
    -10.0 10.0
    """

    def __init__(self, images: ArrayLike | Any, truth: ArrayLike) -> None:
        self._images, self._truth = finite("images", images), finite("truth", truth)
        shape, ndim = self._images.shape, self._truth.ndim
        if not 0 < ndim < len(shape) or shape[-ndim:] != self._truth.shape:
            raise PetlabError(
                f"Images of shape {shape} do not fit a truth of shape {self._truth.shape}. Put the "
                "realisations along the first axis, and the truth on the images' grid."
            )
        if shape[0] < 2:
            raise PetlabError(f"Noise cannot be measured from {shape[0]} realisation. Give 2 or more.")

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self._images)} realisations of shape {self._images.shape[1:]}>"

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean image."""
        return self._images.mean(axis=0, dtype=float)

    @cached_property
    def bias(self) -> np.ndarray:
        """The mean image less the truth, in the images' units."""
        return self.mean - self._truth

    @cached_property
    def noise(self) -> np.ndarray:
        """Each voxel's standard deviation over the N realisations, with N − 1, in the images' units."""
        return np.sqrt(sum((image - self.mean) ** 2 for image in self._images) / (len(self._images) - 1))

    @cached_property
    def mse(self) -> np.ndarray:
        """Each voxel's mean squared error, ``bias**2 + noise**2``, in the images' units squared.

        That is Polycarpou's (2014) definition. It exceeds the mean of the squared errors by ``noise**2 / N``.
        """
        return self.bias**2 + self.noise**2

    def bias_noise(self, region: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The mean `bias` and the mean `noise` of a region's voxels, in percent of its true mean.

        `region` is a boolean image. The bias keeps its sign, so that the noise left in `mean` cancels.
        """
        mask = self._mask(region)
        if (level := self._truth[mask].mean(dtype=float)) <= 0:
            raise PetlabError(
                "This region holds no true activity to take percentages of. Use ensemble.bias[..., region]."
            )
        return 100 * self.bias[..., mask].mean(-1) / level, 100 * self.noise[..., mask].mean(-1) / level

    def _mask(self, region: ArrayLike) -> np.ndarray:
        mask = np.asarray(region)
        if mask.dtype != bool or mask.shape != self._truth.shape or not mask.any():
            raise PetlabError(
                f"A region is a boolean image of shape {self._truth.shape} with some voxel set. This one "
                f"is {mask.dtype} of shape {mask.shape}, with {np.count_nonzero(mask)} set."
            )
        return mask


def wilcoxon(first: ArrayLike, second: ArrayLike) -> float:
    """The two-sided p-value of Wilcoxon's signed-rank test that two methods do not differ.

    The arrays hold paired values of any figure of merit, such as one for each realisation. Pairs must
    be independent of each other. Neighbouring voxels are not, and make p too small.

    Examples
    --------
    >>> wilcoxon([1, 2, 3, 4, 5], [2, 4, 6, 8, 10])
    0.0625
    """
    from scipy import stats  # slow to import

    first, second = finite("first values", first), finite("second values", second)
    if first.shape != second.shape or not first.size:
        raise PetlabError(
            f"Values of shapes {first.shape} and {second.shape} are no pairs. Give one of each for every case."
        )
    differences = np.subtract(first, second, dtype=float).ravel()
    return float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0


def finite(name: str, values: Any) -> np.ndarray:
    """A float copy of `values`, which may be a sequence of Images. Float32 stays so."""
    try:
        array = np.array(values)
    except ValueError:
        raise PetlabError(f"The {name} differ in shape. Put them all on one grid.") from None
    if array.dtype.kind not in "biuf":
        raise PetlabError(
            f"The {name} must be a list or an array of numbers, not this {type(values).__name__}."
        )
    if not np.isfinite(array).all():
        raise PetlabError(f"There is NaN or infinity in the {name}. Replace or leave out those values.")
    return array if array.dtype == np.float32 else array.astype(float, copy=False)
