"""Kernelised EM: the image is K α, and EM estimates the coefficients α."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.subsets import Counts, Models, first_image, multiplied, split, steps
from petlab.operators import KernelMatrix, Operator


def kem(
    model: Models,
    counts: Counts = None,
    *,
    kernel: Operator,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
    each_subset: bool = False,
) -> Iterator[np.ndarray]:
    """Yield kernelised EM estimates K α (Wang and Qi, 2015).

    For each subset, α ← α · KᵀAᵀ(y / ȳ) / KᵀAᵀ1. The other parameters are those of `osem`, with `initial`
    as the first α.

    Parameters
    ----------
    kernel : KernelMatrix, or any Operator without negative elements
    """
    parts, loop = split(model, counts, subsets), steps("KEM", subsets, iterations)
    first = first_image(parts, initial)
    seen = first > 0

    @cache
    def sensitivity(subset: int) -> np.ndarray:
        return kernel.adjoint(parts[subset].sensitivity * seen)

    def iterates(alpha: np.ndarray) -> Iterator[np.ndarray]:
        image = kernel.forward(alpha) * seen
        for step in loop:
            ratio = parts[step.subset].backprojected_ratio(image) * seen
            alpha = multiplied(alpha, kernel.adjoint(ratio), sensitivity(step.subset))
            image = kernel.forward(alpha) * seen
            if each_subset or step.ends_pass:
                yield image.copy()

    return iterates(first)


def hkem(
    model: Models,
    counts: Counts = None,
    *,
    kernel: KernelMatrix,
    sigma: float = 1.0,
    distance_voxels: float = 1.0,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
    each_subset: bool = False,
) -> Iterator[np.ndarray]:
    """Yield hybrid kernelised EM estimates (Deidda et al., 2019).

    This is `kem` with a kernel that also consults the current α, so that it keeps an edge which the guide
    lacks. The kernel changes at every step, so the likelihood need not rise.

    Parameters
    ----------
    kernel : KernelMatrix
    sigma, distance_voxels : float
        The widths of the further factors: see `KernelMatrix.hybrid`.
    """
    parts, loop = split(model, counts, subsets), steps("HKEM", subsets, iterations)
    first = first_image(parts, initial)
    seen = first > 0

    def iterates(alpha: np.ndarray, hybrid: KernelMatrix) -> Iterator[np.ndarray]:
        image = hybrid.forward(alpha) * seen
        for step in loop:
            part = parts[step.subset]
            ratio = part.backprojected_ratio(image) * seen
            alpha = multiplied(alpha, hybrid.adjoint(ratio), hybrid.adjoint(part.sensitivity * seen))
            hybrid = kernel.hybrid(alpha, sigma, distance_voxels)
            image = hybrid.forward(alpha) * seen
            if each_subset or step.ends_pass:
                yield image.copy()

    return iterates(first, kernel.hybrid(first, sigma, distance_voxels))
