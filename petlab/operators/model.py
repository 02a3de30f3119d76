"""The one model of the data: expected = factors * A(image) + background."""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petlab.base.errors import PetlabError, non_negative, warn
from petlab.data.crystals import share_with_crystals
from petlab.geometry import Events, PatientFrame, SinogramLayout
from petlab.geometry.layout import Bundles, has_too_many_lines
from petlab.operators.base import Matrix, Operator, Product
from petlab.operators.events import EventProjector
from petlab.operators.lines import LineProjector
from petlab.operators.sinogram import SinogramProjector

_BINS_AT_ONCE = 2**23
_LINEAR_PART = ("projector", "factors", "line_factors", "support")

Ready = dict[bytes, Future[np.ndarray | None] | None]  # sensitivities by their views; None once one is taken


@dataclass(frozen=True, eq=False)
class _Linear:
    """A model without its background. It never changes, so models can share it, and what it has worked out."""

    projector: Operator
    factors: np.ndarray
    line_factors: Callable[[np.ndarray], np.ndarray] | None
    support: np.ndarray
    given_sensitivity: np.ndarray | None = None
    patient: PatientFrame | None = None
    step: tuple["_Linear", Operator] | None = None  # the image passes through the second, and on to the first
    like: tuple["_Linear", float] | None = None  # its sensitivities are the first's, times the second
    ready: Ready = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict, init=False)

    def sensitivity(self, keep: bool) -> np.ndarray:
        if (image := self.kept.get("sensitivity")) is not None:
            return image
        if self.step:
            image = self.step[1].adjoint(self.step[0].sensitivity(keep=False)) * self.support
        elif self.like:
            image = self.like[0].sensitivity(keep=True) * np.float32(self.like[1]) * self.support
        elif self.given_sensitivity is not None:
            image = self.given_sensitivity * self.support
        elif isinstance(self.projector, EventProjector):
            views = self.projector.views.tobytes()
            begun, self.ready[views] = self.ready.setdefault(views, None), None
            image = begun.result() if begun else None
            image = _backproject_every_line(self, self.projector) if image is None else image
        else:
            image = self.projector.backproject_all(self.factors) * self.support
        return self.kept.setdefault("sensitivity", image) if keep else image

    def subsets(self, subsets: int) -> list[tuple["_Linear", Any]]:
        # Sensitivities are slow to make and large to keep, so the latest split alone is kept.
        if len(parts := self.kept.get("subsets", ())) != subsets:
            if self.step:
                parts = [
                    (part.through(self.step[1], self.support), i) for part, i in self.step[0].subsets(subsets)
                ]
            else:
                parts = [self._part(*self.projector.subset(n, subsets), subsets) for n in range(subsets)]
            if self.like and not self.step:
                pairs = zip(parts, self.like[0].subsets(subsets), strict=True)
                parts = [(replace(part, like=(other, self.like[1])), i) for (part, i), (other, _) in pairs]
            self.kept["subsets"] = parts
        return parts

    def _part(self, projector: Operator, index: Any, subsets: int) -> tuple["_Linear", Any]:
        share = None if self.given_sensitivity is None else self.given_sensitivity / subsets
        factors = part_of(self.factors, self, index)
        return replace(self, projector=projector, factors=factors, given_sensitivity=share), index

    def through(self, operator: Operator, support: np.ndarray) -> "_Linear":
        return replace(self, step=(self, operator), support=support)

    def changed(self, **changes: Any) -> "_Linear":
        if self.step and "support" not in changes:
            return self.step[0].changed(**changes).through(self.step[1], self.support)
        if changes.keys() & _LINEAR_PART:
            changes |= {"like": None, "ready": {}}
        return replace(self, **changes)

    def to_projector(self, image: ArrayLike) -> ArrayLike:
        if not self.step:
            return image
        return self.step[0].to_projector(self.step[1].forward(image) * self.step[0].support)

    def from_projector(self, image: np.ndarray) -> np.ndarray:
        if not self.step:
            return image
        return self.step[1].adjoint(self.step[0].from_projector(image) * self.step[0].support)


class Model:
    """Expected counts: ``factors * projector.forward(image) + background``.

    Corrections belong here and never in the counts, which must stay Poisson. The first five parameters are
    attributes too. Assigning one takes effect at once, in this model alone; writing into its array may not.

    Parameters
    ----------
    projector : Operator or matrix
    factors : float or array
        What multiplies each bin or event: efficiency, attenuation, duration. Zero for a gap.
    background : float or array
        Expected randoms and scatter in each bin, or in each event's bin. An array without a TOF axis
        is added to *every* TOF bin, so divide it by their number first.
    line_factors : function, optional
        For an `EventProjector`, whose sensitivity needs the factors of every line, counted or not. Given an
        array of views, it returns their factors in the layout ``SinogramLayout(scanner, span=1,
        tof=False)``. It is needed when `factors` is an array.
    support : boolean image
        The voxels that may hold activity. The sensitivity, and so any reconstruction, is zero elsewhere.
    sensitivity : image, optional
        For a list of events on any other projector, such as a `LineProjector`: the backprojection of the
        factors of every line, counted or not. Subsets share it equally.

    Examples
    --------
    >>> Model([[1, 0], [1, 1]], factors=0.5, background=1).expected([2, 4])
    array([2., 4.])
    """

    projector: Operator
    factors: np.ndarray
    background: np.ndarray
    line_factors: Callable[[np.ndarray], np.ndarray] | None
    support: np.ndarray
    image_shape: tuple[int, ...]
    _linear: _Linear
    _is_frozen = False

    def __init__(
        self,
        projector: Operator | Any,
        factors: ArrayLike = 1.0,
        background: ArrayLike = 0.0,
        *,
        line_factors: Callable[[np.ndarray], np.ndarray] | None = None,
        support: ArrayLike = True,
        sensitivity: ArrayLike | None = None,
    ) -> None:
        whole = projector if isinstance(projector, Operator) else Matrix(projector)
        projector, *operators = whole.operators if isinstance(whole, Product) else (whole,)
        factors = non_negative("factors", factors, projector.data_shape)
        support = non_negative("support", support, whole.image_shape).astype(bool, copy=False)
        if sensitivity is not None:
            sensitivity = non_negative("sensitivity", sensitivity, projector.image_shape, broadcast=True)
        elif isinstance(projector, EventProjector) and factors.ndim and line_factors is None:
            raise PetlabError(_NEEDS_LINE_FACTORS)
        if line_factors is not None and (
            sensitivity is not None or not isinstance(projector, EventProjector)
        ):
            warn(
                "line_factors are only for an EventProjector without a given sensitivity, so they are not used."
            )
        everywhere = np.array(True)
        linear = _Linear(projector, factors, line_factors, everywhere, sensitivity)
        for operator in operators:
            linear = linear.through(operator, everywhere)
        self._become(
            replace(linear, support=support), non_negative("background", background, projector.data_shape)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_frozen:
            raise AttributeError(
                "A Problem is frozen, and so are its models. Change a copy.copy of the model."
            )
        if name == "projector":
            value = value if isinstance(value, Operator) else Matrix(value)
        elif name in ("factors", "background"):
            value = non_negative(name, value, self.projector.data_shape)
        elif name == "support":
            value = non_negative(name, value, self.image_shape).astype(bool, copy=False)
        if name in _LINEAR_PART:
            self._become(self._linear.changed(**{name: value}), self.background)
        else:
            super().__setattr__(name, value)

    def __copy__(self) -> "Model":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _is_frozen=False)
        return other

    def _become(self, linear: _Linear, background: np.ndarray) -> "Model":
        shape = (linear.step[1] if linear.step else linear.projector).image_shape
        shown = {name: getattr(linear, name) for name in _LINEAR_PART}
        vars(self).update(shown, _linear=linear, background=background, image_shape=shape)
        return self

    def trues(self, image: ArrayLike) -> np.ndarray:
        """factors * A(image): the model's linear part."""
        counts = self.projector.forward(self.to_projector(image))
        return counts * _like(self.factors, counts)

    def expected(self, image: ArrayLike) -> np.ndarray:
        """The mean count in each bin, or in each event's bin."""
        counts = self.trues(image)
        return counts + _like(self.background, counts)

    def backproject(self, data: ArrayLike) -> np.ndarray:
        """Aᵀ(factors * data): the adjoint of `trues`."""
        data = np.asarray(data)
        return self.from_projector(self.projector.adjoint(data * _like(self.factors, data)))

    @property
    def sensitivity(self) -> np.ndarray:
        """The counts expected from unit activity in each voxel: the backprojection of all factors."""
        return self._linear.sensitivity(keep=True)

    def through(self, operator: Operator) -> "Model":
        """The model of an image that passes through `operator` before it is projected.

        A `GaussianBlur` models the resolution, a `Warp` motion, and a `KernelMatrix` gives the kernel
        method. The operator must have no negative elements.
        """
        if operator.data_shape != self.image_shape:
            raise PetlabError(
                f"This model is for images of {self.image_shape}, but the operator gives {operator.data_shape}."
            )
        warn_of_frames(self, operator)
        support = self.support if operator.image_shape == self.image_shape else np.array(True)
        return _model(self._linear.through(operator, support), self.background)

    def to_projector(self, image: ArrayLike) -> ArrayLike:
        """The image after the operators given to `through`.

        :meta private:
        """
        return self._linear.to_projector(image)

    def from_projector(self, image: np.ndarray) -> np.ndarray:
        """The adjoint of `to_projector`.

        :meta private:
        """
        return self._linear.from_projector(image)

    def log_likelihood(self, image: ArrayLike, counts: ArrayLike | None = None) -> float:
        """Σ (y ln ȳ - ȳ), without the terms that do not depend on the image. Events need no `counts`.

        Voxels outside the `support` count as empty.
        """
        from scipy.special import xlogy  # slow to import

        image, counts = within_support(self, image), checked_counts(self, counts)
        expected = self.expected(image).astype(float)
        total = np.sum(self.sensitivity * image if lists_events(self) else expected, dtype=float)
        if (
            (expected == 0) & (counts > 0)
        ).any():  # a count that no image could explain says nothing of this one
            counts = counts * (self.expected(within_support(self, np.ones_like(image))) > 0)
        return float(xlogy(counts, expected).sum() - total)

    def subsets(self, subsets: int) -> list[tuple["Model", Any]]:
        """The model of each subset, with its own sensitivity, and the index of its part of the data."""
        if not (isinstance(subsets, int | np.integer) and subsets >= 1):
            raise PetlabError(f"subsets must be 1 or more, and an int, not {subsets}.")
        if subsets == 1:
            return [(self, Ellipsis)]
        return [
            (_model(part, part_of(self.background, self, i)), i) for part, i in self._linear.subsets(subsets)
        ]

    def with_background(self, background: ArrayLike) -> "Model":
        """The same model with another background. It shares the sensitivities, and the subsets, of this one."""
        other = copy.copy(self)
        other.background = background  # type: ignore[assignment]
        return other

    def for_events(self, events: Events) -> "Model":
        """The same model for a list of events, when this one is for a sinogram of span 1."""
        projector = self.projector
        if not isinstance(projector, SinogramProjector) or not isinstance(projector.geometry, SinogramLayout):
            raise PetlabError("Only the model of a scanner's sinogram can be turned into one for events.")
        layout = projector.geometry
        if projector.data_shape != layout.shape or layout.n_planes != layout.pairs_per_plane.sum():
            raise PetlabError("for_events needs a sinogram with every view, and span=1.")
        if layout.max_ring_difference != events.scanner.max_ring_difference:
            raise PetlabError(
                "for_events needs a sinogram with all the ring differences of the events' scanner."
            )
        flat_shape = layout.without_tof().shape
        if self.factors.ndim > len(flat_shape):
            raise PetlabError("for_events needs factors without a TOF axis.")
        if layout.tof and events.scanner.tof and events.scanner.tof.n_bins > layout.tof.n_bins:
            events = events.mash_tof(events.scanner.tof.n_bins // layout.tof.n_bins)
        factors = np.broadcast_to(self.factors, flat_shape)
        linear = self._linear.changed(
            projector=EventProjector(events, projector.grid, tof=layout.tof is not None),
            factors=events.lookup(factors, layout),
            line_factors=lambda views: factors[views],
        )
        return _model(linear, events.lookup(np.broadcast_to(self.background, layout.shape), layout))


_NEEDS_LINE_FACTORS = (
    "Factors for each event also need line_factors, since lines without events count in the sensitivity. "
    "Or build the model on a sinogram, and call its for_events method."
)


def _model(linear: _Linear, background: np.ndarray) -> Model:
    return object.__new__(Model)._become(linear, background)


def frozen(model: Model) -> Model:
    """A copy that refuses assignment, and that later changes to the model do not reach."""
    other = copy.copy(model)
    other._is_frozen = True
    return other


def of_patient(model: Model, patient: PatientFrame) -> Model:
    """The same model, knowing how the patient lies in its gantry."""
    return _model(model._linear.changed(patient=patient), model.background)


def sensitive_as(model: Model, other: Model, share: float) -> Model:
    """The same model of events, whose lines' factors are a share of another's. It takes its sensitivities from that."""
    return _model(model._linear.changed(like=(other._linear, share)), model.background)


def making_sensitivities(model: Model, subsets: int, ready: Ready) -> Iterator[None]:
    """Steps that each add a subset's to `ready`. They start from the last, so as to meet a solver halfway."""
    for part, _ in reversed(model.subsets(subsets)):
        assert isinstance(part.projector, EventProjector)
        begun, image = Future[np.ndarray | None](), None
        if ready.setdefault(part.projector.views.tobytes(), begun) is begun:
            try:
                image = _backproject_every_line(part._linear, part.projector)
            finally:  # after an error the solver tries again, and so meets it itself
                begun.set_result(image)
        yield


def taking_sensitivities(model: Model, ready: Ready) -> Model:
    """The same model of events, which takes what `making_sensitivities` has made for its lines."""
    return _model(model._linear.changed(ready=ready), model.background)


def relative_sensitivities(models: Sequence[Model]) -> np.ndarray | None:
    """Each model's sensitivity over the first's, where they are known to differ by no more than a factor."""
    origins, shares = set(), []
    for model in models:
        linear, operators = model._linear, list[int]()
        while step := linear.step:
            linear, operators = step[0], [*operators, id(step[1])]
        if not linear.like:
            return None
        origins.add((id(linear.like[0]), *operators))
        shares.append(linear.like[1])
    return np.array(shares) / shares[0] if len(origins) == 1 else None


def patient_of(model: Model) -> PatientFrame | None:
    """How the patient lies, if the model came from a scan."""
    return model._linear.patient


def warn_of_frames(model: Model, guided: Any) -> None:
    """Warn of a kernel or a prior that laid an image of the patient on the gantry's grid, where the two differ."""
    grid, patient = getattr(guided, "guide_placed_on", None), patient_of(model)
    if grid and patient and grid == model.projector.grid and not np.allclose(patient.affine, np.eye(4)):  # type: ignore[attr-defined]
        warn(
            f"The guide is in patient coordinates, but was laid on a grid in the gantry, and the two differ "
            f"({patient.position}, centre at {list(patient.centre_mm)} mm). It is probably mirrored or shifted. "
            "Use a Problem's grid, or corrections.patient.to_patient(grid)."
        )


def passing_sensitivity(model: Model) -> np.ndarray:
    """The sensitivity, without keeping it."""
    return model._linear.sensitivity(keep=False)


def lists_events(model: Model) -> bool:
    """Whether the data leave out the bins that counted nothing."""
    return model.projector.lists_events or model._linear.given_sensitivity is not None


def within_support(model: Model, image: ArrayLike) -> np.ndarray:
    """An image of the model's shape, without what lies outside its support."""
    if np.shape(image) != model.image_shape:
        raise PetlabError(f"The image has shape {np.shape(image)}, but this model needs {model.image_shape}.")
    return np.asarray(image) * model.support


def _backproject_every_line(model: _Linear, projector: EventProjector) -> np.ndarray:
    layout = every_line(projector)
    of_bundles, scanner = getattr(model.line_factors, "of_bundles", None), layout.scanner
    is_bundled = scanner.in_rings and (of_bundles if model.line_factors else has_too_many_lines(scanner))
    if is_bundled:
        layout = Bundles(scanner, projector.grid.voxel_mm[2], bool(projector.tof))
    n_bins = len(projector.views) * layout.n_planes * scanner.n_radial
    pieces = min(-(-n_bins // _BINS_AT_ONCE), len(projector.views))

    def backprojected(views: np.ndarray) -> np.ndarray:
        lines = SinogramProjector(layout, projector.grid, views=views)
        if is_bundled and of_bundles:
            return lines.adjoint(of_bundles(layout, views).reshape(lines.data_shape))
        return lines.adjoint(factors_of_lines(model, lines))

    total = reduce(iadd, map(backprojected, np.array_split(projector.views, pieces)))
    total *= model.support
    return total


def every_line(projector: EventProjector) -> SinogramLayout:
    """All the lines on which events could lie, with one TOF bin as wide as the coincidence window."""
    tof = projector.tof
    return SinogramLayout(
        projector.events.scanner, span=1, tof=bool(tof), tof_mashing=tof.n_bins if tof else 1
    )


def factors_of_lines(model: Model | _Linear, lines: SinogramProjector) -> np.ndarray:
    """A model of events' factors for some views of `every_line`."""
    assert isinstance(lines.geometry, SinogramLayout)
    if model.line_factors:
        factors = model.line_factors(lines.views)
    elif model.factors.ndim:
        raise PetlabError(_NEEDS_LINE_FACTORS)
    else:
        factors = share_with_crystals(lines.geometry, lines.views) * model.factors
    return non_negative("line_factors", factors, lines.data_shape, broadcast=True)


def checked_counts(model: Model, counts: ArrayLike | None) -> np.ndarray:
    """Counts that fit the model. Each event counts once unless `counts` says otherwise."""
    projector, shape = model.projector, model.projector.data_shape
    if counts is None and lists_events(model):
        listed = projector.events.counts if isinstance(projector, EventProjector) else None
        return np.ones((), np.float32) if listed is None else non_negative("counts", listed, shape)
    if counts is None or np.shape(counts) != shape:
        given = "none" if counts is None else f"shape {np.shape(counts)}"
        raise PetlabError(f"This model needs counts of shape {shape}, but got {given}.")
    counts = non_negative("counts", counts, shape)
    # Where many lines count once, Poisson noise leaves some empty.
    if (
        isinstance(projector, LineProjector)
        and not lists_events(model)
        and counts.min(initial=1) > 0
        and (counts == 1).sum() > 30
    ):
        warn(
            "No line is empty, so these seem to be events. The sensitivity then lacks the lines that counted "
            "nothing, and the image will be wrong. Give Model the sensitivity of all lines, or use EventProjector."
        )
    return counts


def part_of(array: np.ndarray, model: Model | _Linear, index: Any) -> np.ndarray:
    """A subset's part of an array that broadcasts against the model's data."""
    return np.broadcast_to(array, model.projector.data_shape)[index] if array.ndim else array


def _like(array: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Keeps a float32 sinogram from doubling in size when it meets a float64 number."""
    return array.astype(np.float32) if other.dtype == np.float32 and not array.ndim else array
