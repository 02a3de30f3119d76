"""Expectation maximisation for emission data: MLEM and OSEM."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.operators.model import Model, checked_counts, non_negative, part_of


def mlem(
    model: Model | Any,
    counts: ArrayLike | None = None,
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
    model: Model | Any,
    counts: ArrayLike | None = None,
    *,
    subsets: int,
    iterations: int | None = None,
    initial: ArrayLike | None = None,
    each_subset: bool = False,
) -> Iterator[np.ndarray]:
    """Yield ordered-subsets EM estimates (Hudson and Larkin, 1994).

    For each subset S in turn, x ← x · A_Sᵀ(y / ȳ) / A_Sᵀ1, where A includes the model's factors.

    Parameters
    ----------
    model : Model, projector or matrix
        From activity to expected counts.
    counts : array, optional
        Measured prompts in each bin, uncorrected. Events need none.
    subsets : int
        Subset k holds views (or rows) k, k + subsets, ... It need not divide their number.
    iterations : int, optional
        Passes through all subsets. By default the iterates never end.
    initial : array, optional
        The first image; its zeros stay zero. The default is uniform, and as bright as the counts imply.
    each_subset : bool
        Yield after every subset instead of after every pass.

    Yields
    ------
    ndarray
        A new image each time, in counts per mm and per unit of the factors. Unseen voxels are zero.
    """
    model = model if isinstance(model, Model) else Model(model)
    if iterations is not None and iterations < 1:
        raise PetlabError(f"iterations must be 1 or more, not {iterations}.")
    counts = checked_counts(model, counts)
    parts = [(part, part_of(counts, model, index)) for part, index in model.subsets(subsets)]
    image = first_image(parts, initial)

    def iterates(image: np.ndarray) -> Iterator[np.ndarray]:
        for _ in itertools.count() if iterations is None else range(iterations):
            for part, measured in parts:
                image = em_update(part, measured, image)
                if each_subset:
                    yield image.copy()
            if not each_subset:
                yield image.copy()

    return iterates(image)


def em_update(model: Model, counts: np.ndarray, image: np.ndarray) -> np.ndarray:
    """One EM step. Voxels that this model does not see keep their value."""
    ratio = divide(counts, model.expected(image), otherwise=0)
    image = image * divide(model.backproject(ratio), model.sensitivity, otherwise=1)
    # Dying voxels would become denormal numbers, which are slow and make the ratio overflow.
    image *= image > image.max() * np.finfo(image.dtype).eps ** 2
    return image


def first_image(parts: list[tuple[Model, np.ndarray]], initial: ArrayLike | None) -> np.ndarray:
    """The given image, or a uniform one that explains all counts; zero where no subset sees."""
    sensitivity = np.asarray(sum(part.sensitivity for part, _ in parts))
    if initial is None:
        total = sum(
            np.broadcast_to(counts, part.projector.data_shape).sum(dtype=float) for part, counts in parts
        )
        initial = total / (sensitivity.sum(dtype=float) or 1)
    initial = non_negative("initial image", initial, sensitivity.shape)
    return np.where(sensitivity > 0, initial, 0).astype(sensitivity.dtype)


def divide(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    """top / bottom where bottom is positive."""
    return np.divide(top, bottom, out=np.full_like(bottom, otherwise), where=bottom > 0)
