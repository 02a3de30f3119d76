"""Estimating a scan's scatter: reconstruct coarsely, simulate, scale, and repeat."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from petlab.algorithms.em import osem
from petlab.algorithms.objective import Objective, last, total_sensitivity
from petlab.base.display import progress_bar, showing_progress
from petlab.base.errors import PetlabError, warn
from petlab.corrections.attenuation import LineFactors, event_survival
from petlab.corrections.scatter import Scatter
from petlab.corrections.scatter_simulation import ScatterSimulation, quasi_random
from petlab.data.crystals import PairFactors
from petlab.data.image import Image
from petlab.geometry import Events, Grid, Scanner, SinogramLayout
from petlab.operators import EventProjector, Model
from petlab.operators.events import sorted_events

METHODS = ("tail", "ml", "total")
_ML_STEPS = 8
_ENOUGH_EVENTS = 1_500_000
_LEAST_VIEWS = 32
_SAMPLE_LINES = 250_000
_SUBSETS, _EVENTS_PER_SUBSET = 8, 20_000
_ROUNDS, _FEW_ROUNDS = 4, 2
_BEYOND_MM = 40.0  # between a phantom that ends just outside the rings, and a patient who goes on
_COUNTS_PER_SCALE = 200_000  # neighbouring slices are pooled until this many prompts decide each factor
_TAIL_SURVIVAL = 0.9  # lines that attenuate less than this miss the body, though they may cross a bed
_TAIL_MARGIN_MM = 12.0  # the map is blurred by this, to keep trues from the skin out of the tails
_TAIL_FLOOR = 0.03  # of the most scatter in any tail
_PLAUSIBLE_SCALES, _MOST_SCALE = (0.5, 1.75), 3.0


class Terms(NamedTuple):
    """The model's terms at some bins, with each bin's slice and whether it is in the tails."""

    trues: np.ndarray
    scatter: np.ndarray
    randoms: np.ndarray
    slice: np.ndarray
    is_tail: np.ndarray


def scatter_scale(
    counts: ArrayLike,
    scatter: ArrayLike,
    *,
    method: str = "tail",
    trues: ArrayLike = 0.0,
    randoms: ArrayLike = 0.0,
    tails: ArrayLike = True,
    slices: ArrayLike = 0,
    initial: ArrayLike = 1.0,
) -> np.ndarray:
    """The factor α of each slice for which ``counts ≈ trues + α scatter + randoms``, on a sinogram.

    Parameters
    ----------
    counts, scatter, trues, randoms : arrays that broadcast together
        Measured prompts, the unscaled scatter, the present image's trues, and the randoms.
    method : {"tail", "ml", "total"}
        "tail" matches the sum in the `tails`, and needs no image. "ml" raises the Poisson likelihood
        of all bins (Rezaei, 2016). "total" matches the sum of all bins, with one α for all slices.
    tails : boolean array
        The bins whose lines miss the body.
    slices : array of ints
        The slice of each bin.
    initial : float or one for each slice
        Where "ml" starts.
    """
    counts, *arrays = (a.ravel() for a in np.broadcast_arrays(counts, trues, scatter, randoms, slices, tails))
    terms = Terms(*arrays)
    start = np.broadcast_to(np.asarray(initial, float), terms.slice.max() + 1)
    return fit_scale(method, counts, terms, terms, start, np.eye(len(start)))


def fit_scale(
    method: str,
    counts: np.ndarray,
    measured: Terms,
    everywhere: Terms,
    scale: np.ndarray,
    pooling: np.ndarray,
) -> np.ndarray:
    """As `scatter_scale`, for events too.

    `measured` holds the terms where the `counts` are. `everywhere` holds terms that sum to those of all
    bins. Row k of `pooling` weighs the slices whose sums decide slice k.
    """

    def by_slice(terms: Terms, values: np.ndarray) -> np.ndarray:
        return pooling @ np.bincount(terms.slice, values, len(scale))

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(np.maximum(top, 0), bottom, out=np.ones(len(scale)), where=bottom > 0)

    if method == "tail":
        randoms = by_slice(everywhere, everywhere.randoms * everywhere.is_tail)
        net = by_slice(measured, counts * measured.is_tail) - randoms
        return ratio(net, by_slice(everywhere, everywhere.scatter * everywhere.is_tail))
    if method == "total":
        net = (
            counts.sum(dtype=float) - everywhere.trues.sum(dtype=float) - everywhere.randoms.sum(dtype=float)
        )
        return ratio(net, everywhere.scatter.sum(dtype=float))
    require_method(method)
    total, others = by_slice(everywhere, everywhere.scatter), measured.trues + measured.randoms
    for _ in range(_ML_STEPS):
        scatter = measured.scatter * scale.astype(np.float32)[measured.slice]
        share = np.divide(scatter, others + scatter, out=np.zeros_like(scatter), where=scatter > 0)
        scale = ratio(by_slice(measured, counts * share), total)
    return scale


def require_method(method: str) -> None:
    """Refuse an unknown way of scaling."""
    if method not in METHODS:
        raise PetlabError(f"Unknown scatter scaling '{method}'. Use one of {', '.join(METHODS)}.")


class ScatterEstimate:
    """The `scatter` among a scan's prompts, scaled slice by slice with `method`.

    Scatter is smooth, so a coarse image from a part of the views and events is enough. That image is
    confined to the μ-map's matter: activity in the air could mimic the scatter, and so hide it.
    With `factors` that are rough, as for a guess at the map, the fit to the tails takes two rough rounds.
    """

    def __init__(self, events: Events, factors: LineFactors, randoms: PairFactors, method: str) -> None:
        assert factors.mu is not None
        is_rough = factors.is_rough and method == "tail"  # the other fits settle slowly
        rounds = _FEW_ROUNDS if is_rough else _ROUNDS
        with progress_bar("Scatter", rounds + 1) as bar, showing_progress(False):
            simulation = ScatterSimulation(factors.mu, factors.efficiency, _BEYOND_MM, build_up=True)
            scanner, grid = events.scanner, simulation.grid
            projector, kept = some_events(events, grid)
            events, n_tof_bins = projector.events, projector.tof.n_bins if projector.tof else 1
            counts = np.ones(len(events), np.float32) if events.counts is None else events.counts
            lines, lines_each = _sample_lines(scanner, projector.views)
            lines_each *= kept

            thinned = replace(factors, efficiency=factors.efficiency.scaled(kept), is_rough=True)
            per_event, per_line = thinned.efficiency.at(events), factors.efficiency.at(lines) * lines_each
            model = Model(
                projector, thinned.at(events, per_event), line_factors=thinned, support=simulation.matter
            )
            line_projector, line_factors = EventProjector(lines, grid), factors.at(lines, per_line)
            measured = _fixed_terms(events, randoms.at(events) * (kept / n_tof_bins))
            everywhere = _fixed_terms(lines, randoms.at(lines) * lines_each)
            subsets = int(np.clip(events.total // _EVENTS_PER_SUBSET, 1, min(_SUBSETS, len(projector.views))))
            passes = -(-_SUBSETS // subsets) * (1 if projector.tof else 2)  # EM converges faster with TOF
            pooling, scale = _pooling(scanner, events.total), np.ones(2 * scanner.n_rings - 1)
            image, background = None, measured.randoms
            bar.update()

            for round_ in range(rounds):
                *_, image = osem(
                    model.with_background(background), subsets=subsets, iterations=passes, initial=image
                )
                shape = simulation.run(Image(image, grid), rough=is_rough or round_ < rounds - 1)
                trues, scatter = (
                    line_projector.forward(image) * line_factors,
                    shape.before_efficiency(lines) * per_line,
                )
                if round_ == 0:
                    # The first image explains the scatter as well as the trues: share its counts between them.
                    share = float(trues.sum() / (trues.sum() + scatter.sum() or 1))
                    image, trues, scatter = image * share, trues * share, scatter * share
                    if method == "tail":
                        event_tails, line_tails = _tails(
                            shape, simulation.mu.smooth(_TAIL_MARGIN_MM), events, lines
                        )
                        measured, everywhere = (
                            measured._replace(is_tail=event_tails),
                            everywhere._replace(is_tail=line_tails),
                        )
                    shape = replace(shape, scale=shape.scale * share)
                measured = measured._replace(scatter=shape.before_efficiency(events) * per_event)
                if method == "ml":
                    measured = measured._replace(trues=model.expected(image))
                everywhere = everywhere._replace(trues=trues, scatter=scatter)
                scale = np.minimum(
                    fit_scale(method, counts, measured, everywhere, scale, pooling), _MOST_SCALE
                )
                background = measured.randoms + measured.scatter * scale.astype(np.float32)[measured.slice]
                bar.update()
        if scatter.any():
            _warn_if_implausible(float(np.average(scale[everywhere.slice], weights=scatter)))
        self.scatter = replace(shape, scale=shape.scale * scale)
        self._simulation, self._image, self._views = (
            simulation,
            Image(np.asarray(image), grid),
            projector.views,
        )
        self._sensitivity = total_sensitivity(Objective(model).subsets(subsets)) / kept

    @cached_property
    def _for_frames(self) -> tuple[np.ndarray, float, Events, float]:
        """What the other points add to a rough table, and that table's sum; and a sample of the lines of all views."""
        rough, scanner = self._simulation.run(self._image, rough=True)._table, self.scatter.efficiency.scanner
        lines = _sample_lines(scanner, np.arange(scanner.n_views))
        return self.scatter._table - rough, float(rough.sum(dtype=float)) or 1, *lines

    def of_frame(
        self, events: Events, efficiency: PairFactors, randoms: PairFactors, share: float
    ) -> Scatter:
        """The scatter of a frame whose efficiency is `share` of the scan's: its own shape, scaled to its own tails.

        It starts from the scan's image and scatter, so two rounds are enough. Rough simulations are too,
        since what they miss is known from the scan's.
        """
        simulation, grid, scanner = self._simulation, self._image.grid, events.scanner
        refinement, rough_total, lines, lines_each = self._for_frames
        step = max(len(events) // _ENOUGH_EVENTS, 1)
        events, efficiency, randoms = events[::step], efficiency.scaled(1 / step), randoms.scaled(1 / step)
        projector, index = EventProjector(events, grid).subset(0, int(self._views[1]))
        counts = np.ones(len(events), np.float32) if events.counts is None else events.counts
        measured = _fixed_terms(events, randoms.at(events) / (projector.tof.n_bins if projector.tof else 1))
        everywhere = _fixed_terms(lines, randoms.at(lines) * lines_each)
        factors = LineFactors(efficiency, simulation.mu).at(projector.events)
        model = Model(projector, factors, sensitivity=self._sensitivity * (share / step))
        subsets = int(
            np.clip(projector.events.total // _EVENTS_PER_SUBSET, 1, min(_SUBSETS, len(self._views)))
        )
        loop = {"subsets": subsets, "iterations": -(-_SUBSETS // subsets) * (1 if projector.tof else 2)}

        # The first guess is the scan's own activity, as bright as the frame's counts say, and nowhere zero.
        shape, scale = replace(self.scatter, efficiency=efficiency), np.ones(len(self.scatter.scale))
        trues = np.sum(model.sensitivity * self._image.array) * scanner.n_views / len(self._views)
        expected = float(trues + shape.at(lines).sum(dtype=float) * lines_each)
        level = max(events.total - float(everywhere.randoms.sum(dtype=float)), 1) / (expected or 1)
        image = self._image.smooth(2 * grid.voxel_mm[0]).array * level
        image, background = image + image.mean(), measured.randoms + shape.at(events) * level
        for round_ in range(_FEW_ROUNDS):
            with showing_progress(False):
                image = last(osem(model.with_background(background[index]), initial=image, **loop))  # type: ignore[arg-type]
            table = simulation.run(Image(image, grid), rough=True)._table
            table += refinement * np.float32(table.sum(dtype=float) / rough_total)
            shape = replace(shape, scale=np.ones(len(scale)), _table=np.maximum(table, 0, out=table))
            if round_ == 0:
                event_tails, line_tails = _tails(shape, simulation.mu.smooth(_TAIL_MARGIN_MM), events, lines)
                measured, everywhere = (
                    measured._replace(is_tail=event_tails),
                    everywhere._replace(is_tail=line_tails),
                )
            everywhere = everywhere._replace(scatter=shape.at(lines) * lines_each)
            scale = fit_scale("tail", counts, measured, everywhere, scale, _pooling(scanner, events.total))
            shape = replace(shape, scale=np.minimum(scale, _MOST_SCALE))
            if round_ < _FEW_ROUNDS - 1:
                background = measured.randoms + shape.at(events)
        if everywhere.scatter.any():
            _warn_if_implausible(float(np.average(shape.scale[everywhere.slice], weights=everywhere.scatter)))
        return replace(shape, efficiency=efficiency.scaled(step))


def _warn_if_implausible(scale: float) -> None:
    """The simulation is absolute, so only multiple scatter and activity beyond the rings should need scaling."""
    if not _PLAUSIBLE_SCALES[0] < scale < _PLAUSIBLE_SCALES[1]:
        warn(
            f"The simulated single scatter had to be scaled by {scale:.2f}, where 1 to 1.5 is usual. Check that the "
            "attenuation map covers the body and lies on it, and that randoms are corrected."
        )


def _tails(shape: Scatter, mu: Image, events: Events, lines: Events) -> tuple[np.ndarray, np.ndarray]:
    """Which events and lines miss the body, but pass near enough to see scatter and not only randoms."""
    in_gaps = PairFactors(events.scanner)
    at_events, at_lines = (
        shape.before_efficiency(e, tof=False) * in_gaps.at(e) * (event_survival(mu, e) > _TAIL_SURVIVAL)
        for e in (events, lines)
    )
    least = _TAIL_FLOOR * at_lines.max()
    return at_events > least, at_lines > least


def some_events(events: Events, grid: Grid) -> tuple[EventProjector, float]:
    """A projector for about enough events from evenly spread views, and the share kept of those views' events."""
    surplus = max(len(events) // _ENOUGH_EVENTS, 1)
    view_step = min(surplus, max(events.scanner.n_views // _LEAST_VIEWS, 1))
    event_step = surplus // view_step
    return EventProjector(events[::event_step], grid).subset(0, view_step)[0], 1 / event_step


def _fixed_terms(events: Events, randoms: np.ndarray) -> Terms:
    nothing = np.zeros(len(events), np.float32)
    return Terms(nothing, nothing, randoms, (events.ring_a + events.ring_b).astype(np.intp), nothing > 0)


def _sample_lines(scanner: Scanner, views: np.ndarray) -> tuple[Events, float]:
    """An even sample of all the lines in these views, and how many lines each stands for."""
    ring_a, ring_b, _ = SinogramLayout(scanner, span=1).ring_pairs
    sizes = (len(views), scanner.n_radial, len(ring_a))
    view, radial, pair = (quasi_random(_SAMPLE_LINES, 3) * sizes).astype(int).T
    lines = Events(scanner, views[view], radial, ring_a[pair], ring_b[pair])
    return sorted_events(lambda: [lines]), float(np.prod(sizes)) / _SAMPLE_LINES


def _pooling(scanner: Scanner, prompts: float) -> np.ndarray:
    """Gaussian weights between slices, as wide as the counts require."""
    slices = np.arange(2 * scanner.n_rings - 1)
    sigma = max(len(slices) * _COUNTS_PER_SCALE / max(prompts, 1) / np.sqrt(2 * np.pi), 0.1)
    return np.exp(-(((slices[:, None] - slices) / sigma) ** 2) / 2)
