"""What the iterative methods share: the likelihood as a sum of terms, its subsets, and the loop."""

import copy
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.display import is_asked_for, progress_bar
from petlab.base.errors import PetlabError, non_negative
from petlab.kernels.threads import each_in_threads, in_threads
from petlab.kernels.updates import flush, multiply
from petlab.operators.base import Operator
from petlab.operators.model import (
    Model,
    checked_counts,
    frozen,
    part_of,
    passing_sensitivity,
    warn_of_frames,
    within_support,
)

_TERMS_IN_THREADS = range(4, 17)  # fewer would leave a thread idle, and more would hold too many images
_WORKING_BYTES = 2**27  # to make one subset's sensitivity, on a clinical scanner

Iterate = TypeVar("Iterate")
Models = Model | Sequence[Model] | Any
Counts = ArrayLike | Sequence[ArrayLike | None] | None


class Term(NamedTuple):
    """One measurement of the image: a bed, a gate or a subset."""

    model: Model
    counts: np.ndarray


class Objective:
    """The Poisson log-likelihood of an image. It is what solvers need of a `Problem`, which adds the scan's place."""

    terms: tuple[Term, ...]
    damping: np.ndarray | None = None  #: :meta private:
    _kept: dict[str, Any]

    def __init__(self, model: Models, counts: Counts = None) -> None:
        self._hold(measurements(model, counts))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem is frozen, so its {name} cannot be set. Make another.")

    def _hold(self, terms: Iterable[tuple[Model, np.ndarray]]) -> Self:
        vars(self).update(terms=tuple(Term(frozen(model), counts) for model, counts in terms), _kept={})
        return self

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of an image."""
        return self.terms[0].model.image_shape

    def value(self, image: ArrayLike) -> float:
        """The log-likelihood L = Σ (y ln ȳ - ȳ), up to a constant. Solvers maximise it."""
        return sum(model.log_likelihood(image, _in_full(model, counts)) for model, counts in self.terms)

    def gradient(self, image: ArrayLike) -> np.ndarray:
        """∂L/∂x = Aᵀ(y / ȳ) - Aᵀ1, at every voxel."""
        ratios = (
            _backprojected_ratio(term, within_support(term.model, image)) * term.model.support
            for term in self.terms
        )
        return reduce(np.add, ratios) - self.sensitivity

    def backprojected_ratio(self, image: np.ndarray) -> np.ndarray:
        """Aᵀ(y / ȳ), for an image that is zero wherever the sensitivity is.

        :meta private:
        """
        ratio = partial(_backprojected_ratio, image=image)
        if len(self.terms) in _TERMS_IN_THREADS:
            return reduce(np.add, each_in_threads(ratio, self.terms, _WORKING_BYTES))
        return reduce(np.add, map(ratio, self.terms))

    @property
    def sensitivity(self) -> np.ndarray:
        """Aᵀ1: the counts expected from unit activity in each voxel. It is read-only."""
        if (
            "sensitivity" not in self._kept
        ):  # Python 3.11's cached_property would let only one thread work at a time
            if "subsets" in self._kept:
                total = total_sensitivity(self._kept["subsets"])
            elif len(self.terms) == 1:
                total = self.terms[0].model.sensitivity.view()
            else:
                total = reduce(np.add, (passing_sensitivity(model) for model, _ in self.terms))
            total.flags.writeable = False
            self._kept["sensitivity"] = total
        return self._kept["sensitivity"]

    def subsets(self, subsets: int) -> list[Self]:
        """Problems that add up to this one. Number k holds views k, k + subsets, ... of every term."""
        if subsets == 1 and not isinstance(subsets, float):
            return [self]
        if not isinstance(subsets, int) or len(self._kept.get("subsets", [None])) != subsets:
            each = [
                [(part, part_of(counts, model, index)) for part, index in model.subsets(subsets)]
                for model, counts in self.terms
            ]
            self._kept["subsets"] = [copy.copy(self)._hold(terms) for terms in zip(*each, strict=True)]
        return list(self._kept["subsets"])

    def through(self, operator: Operator) -> Self:
        """The problem of an image that passes through `operator` first, such as a blur, a kernel or a warp."""
        return copy.copy(self)._hold((model.through(operator), counts) for model, counts in self.terms)

    def damped(self, subsets: int, damping: np.ndarray) -> Self:
        """The same problem, whose subsets ask a solver for only this share of its step in each plane.

        :meta private:
        """
        other, parts = copy.copy(self), [copy.copy(part) for part in self.subsets(subsets)]
        for part in parts:
            vars(part)["damping"] = damping
        vars(other)["_kept"] = {"subsets": parts}
        return other

    def start(self) -> np.ndarray:
        """A uniform image that explains all the counts. It is zero where the scanner sees nothing."""
        return first_image([self], None)


def _backprojected_ratio(term: Term, image: np.ndarray) -> np.ndarray:
    return term.model.backproject(divide(term.counts, term.model.expected(image), otherwise=0))


def _in_full(model: Model, counts: np.ndarray) -> np.ndarray:
    return np.broadcast_to(counts, model.projector.data_shape)


class Step(NamedTuple):
    """A place in the loop over passes and subsets."""

    iteration: int
    subset: int
    ends_pass: bool


def is_list_of_models(model: Models) -> TypeGuard[Sequence[Model]]:
    """A list may also be a matrix."""
    return isinstance(model, list | tuple) and bool(model) and isinstance(model[0], Model)


def measurements(model: Models, counts: Counts) -> list[tuple[Model, np.ndarray]]:
    """A problem, one model and its counts, or lists of both, as checked pairs."""
    if isinstance(model, Objective):
        if counts is not None:
            raise PetlabError("A Problem holds its own counts, so give none.")
        return list(model.terms)
    if not is_list_of_models(model):
        model = model if isinstance(model, Model) else Model(model)
        return [(model, checked_counts(model, counts))]  # type: ignore[arg-type]
    listed: Any = [None] * len(model) if counts is None else counts
    if np.isscalar(listed) or len(listed) != len(model) or len({one.image_shape for one in model}) > 1:
        raise PetlabError(
            f"{len(model)} models need the same image shape, and a list of as many arrays of counts."
        )
    return [(one, checked_counts(one, measured)) for one, measured in zip(model, listed, strict=True)]


def split(model: Models, counts: Counts, subsets: int, guided: Any = None) -> list[Objective]:
    """The subsets of a problem, or of some measurements, for a solver that may use a `guided` kernel or prior."""
    whole = model if isinstance(model, Objective) and counts is None else Objective(model, counts)
    warn_of_frames(whole.terms[0].model, guided)
    return whole.subsets(subsets)


def first_image(parts: Sequence[Objective], initial: ArrayLike | None) -> np.ndarray:
    """The given image, or a uniform one that explains all counts; zero where no subset sees."""
    sensitivity = total_sensitivity(parts)
    if initial is None:
        terms = [term for part in parts for term in part.terms]
        total = sum(
            y.sum(dtype=float) * math.prod(model.projector.data_shape) / max(y.size, 1) for model, y in terms
        )
        initial = total / (sensitivity.sum(dtype=float) or 1)
    initial = non_negative("initial image", initial, sensitivity.shape)
    return np.where(sensitivity > 0, initial.astype(sensitivity.dtype), 0)


def total_sensitivity(parts: Sequence[Objective]) -> np.ndarray:
    """The sum over all subsets."""
    images = []
    with progress_bar("Sensitivity", len(parts), is_asked_for()) as bar:
        for sensitivity in each_in_threads(attrgetter("sensitivity"), parts, _WORKING_BYTES):
            images.append(sensitivity)
            bar.update()
    total = np.zeros(images[0].shape, np.result_type(*{image.dtype for image in images}))

    def add_up(start: int, stop: int) -> None:
        for image in images:
            total[start:stop] += image[start:stop]

    in_threads(add_up, len(total), operations=total.size * len(images))
    return total


def require_iterations(iterations: int | None) -> None:
    """Refuse a number of passes that is not a whole one."""
    if iterations is not None and not (isinstance(iterations, int | np.integer) and iterations >= 1):
        raise PetlabError(f"iterations must be 1 or more, and an int, not {iterations}.")


def steps(name: str, subsets: int, iterations: int | None) -> Iterator[Step]:
    """Every subset of every pass, without end if `iterations` is None."""
    require_iterations(iterations)

    def counted() -> Iterator[Step]:
        with progress_bar(name, (iterations or 0) * subsets, bool(iterations) and is_asked_for()) as bar:
            for iteration in itertools.count() if iterations is None else range(iterations):
                for subset in range(subsets):
                    yield Step(iteration, subset, subset == subsets - 1)
                    bar.update()

    return counted()


def last(iterates: Iterable[Iterate]) -> Iterate:
    """Run an algorithm to its end."""
    return deque(iterates, maxlen=1)[0]


def multiplied(
    image: np.ndarray, top: np.ndarray, bottom: np.ndarray, damping: np.ndarray | None = None
) -> np.ndarray:
    """image · top / bottom, or a share of the way there. Voxels whose `bottom` is zero keep their value."""
    dtype, planes = np.result_type(image, bottom, np.float32), image.shape[-1]
    result = np.empty(image.shape, dtype)
    rows, shares = result.reshape(-1, planes), np.full(planes, 1 if damping is None else damping, dtype)
    # Read-only views, so that the kernel is compiled once.
    given = [
        np.broadcast_to(np.ascontiguousarray(a, dtype), image.shape).reshape(rows.shape)
        for a in (image, top, bottom)
    ]

    def update(start: int, stop: int) -> np.ndarray:
        most = np.zeros(planes, dtype)
        multiply(rows[start:stop], most, *(a[start:stop] for a in given), shares)  # type: ignore[call-arg]
        return most

    # Dying voxels would become denormal numbers, which are slow and make the ratio overflow.
    least = np.max(in_threads(update, len(rows), operations=result.size)) * np.finfo(dtype).eps ** 2
    in_threads(lambda start, stop: flush(rows[start:stop].ravel(), least), len(rows), operations=result.size)
    return result


def divide(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    """top / bottom where bottom is positive."""
    return np.divide(top, bottom, out=np.full_like(bottom, otherwise), where=bottom > 0)
