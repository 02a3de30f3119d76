"""Expectation maximisation for emission data: MLEM and OSEM."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.subsets import Counts, Models, first_image, multiplied, split, steps
from petlab.operators import Operator


def mlem(
    model: Models,
    counts: Counts = None,
    *,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
) -> Iterator[np.ndarray]:
    """Yield maximum-likelihood EM estimates for counts ~ Poisson(model.expected(image)).

    No step lowers the likelihood (Shepp and Vardi, 1982). This is `osem` with one subset: see there for
    the parameters.

    Examples
    --------
    >>> *_, image = mlem([[1, 0], [0, 1], [1, 1]], [2, 6, 8], iterations=50)
    >>> image.round(6)
    array([2., 6.])
    """
    return osem(model, counts, subsets=1, iterations=iterations, initial=initial)


def osem(
    model: Models,
    counts: Counts = None,
    *,
    subsets: int = 1,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
    each_subset: bool = False,
    smoothing: Operator | None = None,
) -> Iterator[np.ndarray]:
    """Yield ordered-subsets EM estimates (Hudson and Larkin, 1994).

    For each subset S in turn, x ← x · A_Sᵀ(y / ȳ) / A_Sᵀ1, where A includes the model's factors.

    Parameters
    ----------
    model : Model, projector or matrix
        From activity to expected counts. A list of models, such as beds or gates, share one image.
    counts : array, optional
        Measured prompts in each bin, uncorrected; a list of them for a list of models. Events need none.
    subsets : int
        Subset k holds views (or rows) k, k + subsets, ... It need not divide their number.
    iterations : int, optional
        Passes through all subsets. By default the iterates never end.
    initial : array, optional
        The first image; its zeros stay zero. The default is uniform, and as bright as the counts imply.
    each_subset : bool
        Yield after every subset instead of after every pass.
    smoothing : Operator, optional
        A filter, such as `GaussianBlur`, applied after every pass, the last included.

    Yields
    ------
    ndarray
        A new image each time, in counts per mm and per unit of the factors. Unseen voxels are zero.
    """
    parts, loop = split(model, counts, subsets), steps("OSEM", subsets, iterations)
    first = first_image(parts, initial)

    def iterates(image: np.ndarray) -> Iterator[np.ndarray]:
        for step in loop:
            part = parts[step.subset]
            image = multiplied(image, part.backprojected_ratio(image), part.sensitivity)
            if smoothing and step.ends_pass:
                image = smoothing.forward(image) * (first > 0)
            if each_subset or step.ends_pass:
                yield image.copy()

    return iterates(first)
