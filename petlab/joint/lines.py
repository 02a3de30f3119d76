"""The data grouped by line of response, as the joint methods need them, and what those methods yield."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from petlab.algorithms.objective import Counts, Models, divide, measurements, multiplied, split
from petlab.base.errors import PetlabError
from petlab.geometry import Grid, SinogramLayout
from petlab.kernels.joint import weigh_bins
from petlab.kernels.threads import each_in_threads, in_threads
from petlab.operators import EventProjector, Model, Operator, SinogramProjector, Warp
from petlab.operators.model import every_line, factors_of_lines, part_of


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Activity, and what a joint method has found of the attenuation.

    Attributes
    ----------
    activity : ndarray
    scale : str
        How the common factor of activity and attenuation was fixed, if it was.
    mu : ndarray or None
        In 1/mm. `mlacf` has one only when soft tissue fixes its scale.
    factors : ndarray, list of them, or None
        From `mlacf`: each line's attenuation factor, without a TOF axis. A list of models gives a list.
        For events the layout is ``SinogramLayout(scanner, span=1, tof=False)``.
    warp : Warp, list of them, or None
        From `mlrr`, what takes the given map to `mu`. From `gated_mlacf`, what takes `activity` to each gate.
    """

    activity: np.ndarray
    scale: str
    mu: np.ndarray | None = None
    factors: np.ndarray | list[np.ndarray] | None = None
    warp: Warp | list[Warp] | None = None

    def __repr__(self) -> str:
        found = [name for name in ("activity", "mu", "factors", "warp") if getattr(self, name) is not None]
        return f"<Estimate of {', '.join(found)}; scale {self.scale}>"


class Blank(NamedTuple):
    """The trues expected without attenuation: in each bin or event, and on each whole line."""

    bins: np.ndarray
    lines: np.ndarray


class Lines:
    """A model without attenuation and its counts. The first axis of a dense TOF array is its TOF bin."""

    def __init__(self, model: Model, counts: np.ndarray) -> None:
        self.model, self.counts, projector = model, counts, model.projector
        self.source: np.ndarray | None = None  # the blank of an external source
        self._window: SinogramProjector | None = None
        self._has_tof_axis = getattr(projector, "tof", True) is not None
        shape = projector.data_shape
        if isinstance(projector, EventProjector):
            self._window = SinogramProjector(every_line(projector), projector.grid, views=projector.views)
            shape = self._window.data_shape
        self.shape = shape[self._has_tof_axis :]

    def blank(self, activity: np.ndarray) -> Blank:
        """The blank scan that an activity makes, with any external source."""
        model = self.model
        if isinstance(model.projector, SinogramProjector) and self._has_tof_axis and self.source is None:
            bins = model.projector.forward(model.to_projector(activity))
            return Blank(bins, _scale(bins, model.factors))
        bins = model.trues(activity)
        if self._window is None:
            bins = bins if self.source is None else bins + self.source
            return Blank(bins, self.line_sums(bins))
        lines = self._window.forward(self.model.to_projector(activity)) * factors_of_lines(
            self.model, self._window
        )
        return Blank(bins, lines.reshape(self.shape))

    def at_bins(self, values: np.ndarray) -> np.ndarray:
        """A value for each line, as it multiplies the data."""
        return values if self._window is None else values.ravel()[self._line_of_event]

    def line_sums(self, values: np.ndarray) -> np.ndarray:
        """Values at the data, summed on each line."""
        if self._window is None:
            return values.sum(axis=0) if self._has_tof_axis else values
        sums = np.bincount(self._line_of_event, values, np.prod(self.shape))
        return sums.astype(np.float32).reshape(self.shape)

    def explained(self, blank: Blank, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On each line, the counts Σ ψy/ȳ that its trues ψ explain, and the curvature Σ ψ²/ȳ."""
        if self._window is None:
            first, second = self._weighed(blank, survival, as_ratios=False).reshape(2, *self.shape)
            return first, second
        trues = blank.bins * self.at_bins(survival)
        # ψ bounds ψ²/ȳ, whose sum would need the background of bins without events.
        return self.line_sums(trues * self._ratio(trues)), blank.lines * survival

    def em_terms(self, blank: Blank, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀ(y / ȳ) and Aᵀ1 of an EM step, where A includes the survival on each line."""
        model, at_bins = self.model, self.at_bins(survival)
        if self._window is not None:
            top = model.backproject(self._ratio(blank.bins * at_bins) * at_bins)
            bottom = self._window.adjoint(factors_of_lines(model, self._window) * survival)
            return top, model.from_projector(bottom) * model.support
        ratios = self._weighed(blank, survival, as_ratios=True).reshape(model.projector.data_shape)
        factors, whole = (model.factors * survival).astype(ratios.dtype, copy=False), self._whole_window
        ratios *= factors
        top, bottom = (
            model.projector.adjoint(ratios),
            whole.adjoint(np.broadcast_to(factors, whole.data_shape)),
        )
        return model.from_projector(top), model.from_projector(bottom) * model.support

    def derivatives(self, blank: Blank, survival: np.ndarray, exact: bool) -> tuple[np.ndarray, np.ndarray]:
        """∂L/∂μ, and the curvature of MLTR's separable surrogate."""
        slope, bend = self.slopes(blank, survival, exact)
        return self.spread(slope), self.spread(bend * self._lengths)

    def slopes(self, blank: Blank, survival: np.ndarray, exact: bool) -> tuple[np.ndarray, np.ndarray]:
        """The same with respect to each line's ∫μ dl. Unless `exact`, TOF bins are summed first."""
        on_line = blank.lines * survival
        if exact:
            explained, bend = self.explained(blank, survival)
            return on_line - explained, bend
        if self._window is not None:
            raise PetlabError("The background of events is known only in their TOF bins, so keep exact=True.")
        background = np.broadcast_to(self.model.background, blank.bins.shape)
        share = divide(on_line, on_line + self.line_sums(background).astype(on_line.dtype), otherwise=0)
        return on_line - share * self.line_sums(self.counts), share * on_line

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The adjoint of `integrals`."""
        return self._paths.adjoint(values / self._pairs)

    def _ratio(self, trues: np.ndarray) -> np.ndarray:
        return divide(self.counts, trues + self.model.background.astype(trues.dtype, copy=False), otherwise=0)

    def _weighed(self, blank: Blank, survival: np.ndarray, as_ratios: bool) -> np.ndarray:
        """What `weigh_bins` gives for dense data."""
        counts, background = self._dense
        dtype, shape = counts.dtype, counts.shape
        bins, passed = (np.require(a, dtype, ["C", "W"]) for a in (blank.bins, survival))
        sums = np.zeros((2, *shape[1:]), dtype)
        ratios = np.empty(shape if as_ratios else (0, 0, 0), dtype)
        arrays = (bins.reshape(shape), passed.reshape(shape[1:]), counts, background, sums, ratios)
        in_threads(lambda start, stop: weigh_bins(*(*arrays, start, stop)), shape[1], operations=counts.size)
        return ratios if as_ratios else sums

    @cached_property
    def _dense(self) -> list[np.ndarray]:
        """The counts and the background as [TOF bin, view, line], without a copy where they allow it."""
        shape = self.model.projector.data_shape
        dtype = np.float32 if isinstance(self.model.projector, SinogramProjector) else float
        folded = (shape[0] if self._has_tof_axis else 1, self.shape[0] if self.shape[1:] else 1, -1)
        arrays = (np.asarray(array, dtype) for array in (self.counts, self.model.background))
        return [np.broadcast_to(array, shape).reshape(folded) for array in arrays]

    @cached_property
    def _whole_window(self) -> Operator:
        """The projector with its TOF bins merged into one, if the factors are the same in all."""
        projector = self.model.projector
        layout = getattr(projector, "geometry", None)
        if not (isinstance(layout, SinogramLayout) and layout.tof) or self.model.factors.ndim > len(
            self.shape
        ):
            return projector
        assert isinstance(projector, SinogramProjector)
        assert layout.scanner.tof
        span, most, n_bins = layout.span, layout.max_ring_difference, layout.scanner.tof.n_bins
        merged = SinogramLayout(layout.scanner, span=span, max_ring_difference=most, tof_mashing=n_bins)
        return SinogramProjector(merged, projector.grid, views=projector.views)

    def survival(self, mu: np.ndarray) -> np.ndarray:
        """exp(-∫μ dl) on each line."""
        return np.exp(-self.integrals(mu))

    def integrals(self, mu: np.ndarray) -> np.ndarray:
        """∫μ dl on each line."""
        return self._paths.forward(mu) / self._pairs

    @property
    def grid(self) -> Grid:
        """The grid of μ, which is the projector's."""
        return self._paths.grid

    def without_tof(self, blank: np.ndarray, counts: np.ndarray) -> "Lines":
        """The same lines as a transmission scan, with a blank and counts on each."""
        return Lines(Model(self._paths, blank, support=self.model.support), counts)

    @cached_property
    def _paths(self) -> SinogramProjector:
        projector = self._window or self.model.projector
        if not isinstance(projector, SinogramProjector):
            raise PetlabError(f"To estimate μ needs a sinogram or events, not a {type(projector).__name__}.")
        return SinogramProjector(projector.geometry, projector.grid, tof=False, views=projector.views)

    @cached_property
    def _pairs(self) -> np.ndarray:
        """A plane that merges ring pairs sums their integrals, and attenuation wants the mean."""
        layout = self._paths.geometry
        merges = isinstance(layout, SinogramLayout) and layout.pairs_per_plane.max() > 1
        return np.asarray(layout.pairs_per_plane[:, None] if merges else 1, np.float32)  # type: ignore[union-attr]

    @cached_property
    def _lengths(self) -> np.ndarray:
        return self.integrals(np.broadcast_to(self.model.support, self.grid.shape))

    @cached_property
    def _line_of_event(self) -> np.ndarray:
        projector = self.model.projector
        assert isinstance(projector, EventProjector)
        events, layout = projector.events, every_line(projector)
        row = np.searchsorted(projector.views, events.view) * layout.n_planes
        return (
            row + layout.plane_of_rings[events.ring_a, events.ring_b]
        ) * events.scanner.n_radial + events.radial


def _scale(bins: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply a TOF sinogram in place, since fresh memory costs more than the product; and sum its TOF bins."""
    sums, factors = np.empty_like(bins[0]), np.broadcast_to(factors, bins.shape)

    def of_views(start: int, stop: int) -> None:
        for view in range(start, stop):  # which is then still in the cache
            bins[:, view] *= factors[:, view]
            bins[:, view].sum(axis=0, out=sums[view])

    in_threads(of_views, len(sums), operations=bins.size)
    return sums


def lines_by_subset(
    model: Models, counts: Counts, subsets: int, source: np.ndarray | None = None
) -> list[list[Lines]]:
    """For each subset, the lines of every measurement. `source` is the blank of an external source."""
    (whole, _), *others = measurements(model, counts)
    is_sinogram = isinstance(whole.projector, SinogramProjector)
    if subsets != 1 and not (is_sinogram or isinstance(whole.projector, EventProjector)):
        raise PetlabError("Only a sinogram or events can be split by lines. Use subsets=1.")
    parts = [[Lines(*term) for term in part.terms] for part in split(model, counts, subsets)]
    if source is not None:
        if others or not is_sinogram or source.shape != whole.projector.data_shape:
            raise PetlabError(
                f"An external source needs one sinogram, and a blank of its shape, not {source.shape}."
            )
        for (lines,), (_, index) in zip(parts, whole.subsets(subsets), strict=True):
            lines.source = part_of(source, whole, index)
    return parts


def with_blanks(
    parts: Iterable[list[Lines]], activity: np.ndarray
) -> Iterator[tuple[list[Lines], list[Blank]]]:
    """Each subset with its blanks. Other threads make the next ones while the caller works on this."""
    listed = list(parts)
    held_bytes = sum(4 * math.prod(lines.model.projector.data_shape) for part in listed for lines in part)
    return each_in_threads(lambda part: (part, [lines.blank(activity) for lines in part]), listed, held_bytes)


def activity_step(
    activity: np.ndarray, part: Sequence[Lines], blanks: Sequence[Blank], survivals: Sequence[np.ndarray]
) -> np.ndarray:
    """One EM step with the attenuation held fixed."""
    top, bottom = summed([*map(Lines.em_terms, part, blanks, survivals)])
    return multiplied(activity, top, bottom)


def summed(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the first and of the second arrays."""
    (first, second), *others = pairs
    return sum((pair[0] for pair in others), first), sum((pair[1] for pair in others), second)
