"""What every linear operator offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError


class Operator(ABC):
    """A linear map A from images to data. Subclass it to use your own in any algorithm.

    Attributes
    ----------
    image_shape, data_shape : tuple of ints
    """

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, image: ArrayLike) -> np.ndarray:
        """A x, as a new array."""

    @abstractmethod
    def adjoint(self, data: ArrayLike) -> np.ndarray:
        """Aᵀ y, as a new array."""

    def subset(self, number: int, subsets: int) -> tuple["Operator", Any]:
        """One of `subsets` interleaved parts of the operator, and the index of its part of the data."""
        if subsets != 1:
            raise PetlabError(f"{type(self).__name__} has no subset method, so use subsets=1.")
        return self, Ellipsis


def as_floats(name: str, values: ArrayLike, shape: tuple[int, ...], dtype: Any = None) -> np.ndarray:
    """`values` as a float array that must have `shape`: of `dtype`, else float32 only if they are."""
    array = np.asarray(values)
    if array.shape != shape:
        raise PetlabError(f"The {name} has shape {array.shape}, but this operator needs {shape}.")
    dtype = dtype or (np.float32 if array.dtype == np.float32 else np.float64)
    return np.require(array, dtype, ["C", "W"])  # one memory layout, so that kernels compile once


def every_nth(number: int, subsets: int, available: int, what: str) -> slice:
    """Subset `number` of `available` views or rows. Sizes differ by one at most."""
    if not 1 <= subsets <= available:
        raise PetlabError(
            f"There are {available} {what}, so subsets must be from 1 to {available}, not {subsets}."
        )
    if not 0 <= number < subsets:
        raise PetlabError(f"Subsets are numbered from 0 to {subsets - 1}, not {number}.")
    return slice(number, None, subsets)
