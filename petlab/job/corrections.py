"""From a scan to the model of its counts."""

import copy
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from petlab.algorithms.objective import Objective, Term
from petlab.base.display import progress_bar, showing_progress
from petlab.base.errors import PetlabError, warn
from petlab.corrections.attenuation import LineFactors
from petlab.corrections.count_rates import DeadTime, mean_decay, randoms_from_delayeds, randoms_from_singles
from petlab.corrections.scatter import Scatter, share_of
from petlab.corrections.scatter_estimation import METHODS, ScatterEstimate, require_method, some_events
from petlab.data.crystals import PairFactors
from petlab.data.image import Image
from petlab.data.scan import Scan
from petlab.geometry import Events, Grid, Scanner, SinogramLayout
from petlab.job import defaults
from petlab.job.maps import Maps
from petlab.job.settings import Correcting, ImageSource, Settings, is_off, listed, names_in, plain
from petlab.job.sharing import Ahead, SharedWork, without_events
from petlab.job.sources import Rebinnable, Source
from petlab.kernels.threads import each_in_threads
from petlab.operators import EventProjector, Model, SinogramProjector
from petlab.operators.events import sorted_events
from petlab.operators.model import checked_counts, of_patient, sensitive_as, taking_sensitivities

_EVENTS_AT_ONCE = 2**20
_LEAN_EVENTS = 150_000_000
_OFF, _TRUES_ONLY = "switched off", "the scan holds only trues"
_FOUND = ("geometry", "recorded_pairs", "tof_ps")  # details that a reader worked out, or was told


class Corrections(Source):
    """Every correction that a scan has the inputs for, and the `Model` that they make.

    `reconstruct` and `Problem.from_scan` take the same keywords. Except for dead time, None means off, as False does.

    Parameters
    ----------
    scan : Scan
    attenuation : bool, Image or path
        True uses the scan's own map, and False none. Otherwise a μ-map or a CT, in patient coordinates.
    attenuation_units : {"1/mm", "1/cm", "HU", "classes"}, optional
        Of the map that is given, where neither its file nor its values make them plain. If none is, they are
        for the scan's own map or the hardware, whichever states none.
    hardware : Image, path, or a list of them
        Maps of the bed or coils, added to the body's.
    offset : 3 or 6 floats, optional
        From the PET's patient coordinates to those of the MR or CT: a shift in mm along x, y, z, then
        rotations in degrees about those axes through the scanner's centre. The image lands on the MR. Maps
        that are given are taken to lie there; the scan's own stays where it is in the scanner.
    normalisation : bool or PairFactors
        True uses the scan's own.
    decay : bool
    randoms : bool, "singles", "delayeds" or PairFactors
        True prefers singles. `PairFactors` are the randoms that this scan expects.
    scatter : bool, "tail", "ml", "total" or Scatter
        How the simulated scatter is scaled: see `scatter_scale`. True means "tail".
    dead_time : DeadTime or False, optional
        By default the scan's own, where its files give one.
    calibration : float, optional
        Bq/mL for each unit of the uncalibrated image, as `calibrate` finds it.
    progress : bool
        Show progress bars for long work.

    Attributes
    ----------
    applied, not_applied : dict
        How each correction is made, or why it is not.
    settings : dict
        The keywords, ready for JSON.
    units : str
        Of the reconstructed image: "Bq/mL" with a calibration, else "a.u.".
    patient : PatientFrame
        The scan's, with the offset.
    mu : Image or None
        The attenuation map in gantry coordinates, in 1/mm.
    efficiency : PairFactors
        Counts for each unit of line integral, before attenuation: normalisation, time, decay and so on.
    randoms : PairFactors
        Expected randoms, over all TOF bins.
    """

    takes, title = names_in(Correcting), "A scan"
    lines: Scanner
    _work: SharedWork | None = None
    _ahead: Ahead | None = None

    def __init__(
        self,
        scan: Scan,
        *,
        attenuation: bool | ImageSource | None = True,
        attenuation_units: str | None = None,
        hardware: Sequence[ImageSource] | ImageSource = (),
        offset: Sequence[float] | None = None,
        normalisation: bool | PairFactors | None = True,
        randoms: bool | str | PairFactors | None = True,
        scatter: bool | str | Scatter | None = True,
        decay: bool = True,
        dead_time: DeadTime | None = None,
        calibration: float | None = None,
        progress: bool = True,
    ) -> None:
        asked = Settings.of(
            attenuation=attenuation, attenuation_units=attenuation_units, hardware=hardware, offset=offset, decay=decay,
            normalisation=normalisation, randoms=randoms, scatter=scatter, dead_time=dead_time, calibration=calibration,
        ).correcting  # fmt: skip
        self.scan = self.data = scan
        self.lines, self._progress, self.applied, self.not_applied = scan.scanner, progress, {}, {}
        self._singles = scan.singles and scan.singles.between(scan.start_s, scan.start_s + scan.duration_s)
        if (
            replace(scan.sample.scanner, tof=scan.scanner.tof, tof_mashing=scan.scanner.tof_mashing)
            != scan.scanner
        ):
            warn(
                "The events are on another scanner than the scan's. To change it, use replace(scan, scanner=...)."
            )

        # What the files give ready-made is not made a second time.
        ready = ["randoms", "scatter"] * self.is_ready_made + ["attenuation", "normalisation"] * bool(
            scan.given_factors
        )
        if scan.given_factors and (
            listed(hardware) or any(getattr(asked, name) is not True for name in ready)
        ):
            raise PetlabError("This scan's corrections are ready-made, so they cannot be changed one by one.")
        if any(getattr(asked, name) is not True and not is_off(getattr(asked, name)) for name in ready):
            raise PetlabError(
                "This scan's events bring their own randoms and scatter, so leave those settings out."
            )
        self._asked = asked = replace(asked, **dict.fromkeys(ready, False))  # type: ignore[arg-type]
        efficiency = self._normalisation(asked.normalisation)
        self._read_maps(
            asked, scan.attenuation, "the scan has no attenuation map" if attenuation is True else _OFF
        )
        self.randoms = self._randoms(asked.randoms)
        for name in ready:
            self._note(name, "ready-made, from " + scan.files.get("corrections", "the scan"))
        per_pair = scan.duration_s * scan.kept_fraction * self._decay(asked.decay) * self._branching()
        live = self._dead_time(asked.dead_time)
        self.efficiency = efficiency.scaled(per_pair / self._calibration(asked.calibration), live)
        self.units = "a.u." if calibration is None else "Bq/mL"
        self._given = scan.given_factors() if scan.given_factors else None
        for doubt in self.doubts():
            warn(doubt)

    @classmethod
    def of(cls, data: Scan, settings: Settings) -> Self:
        """:meta private:"""
        asked, file = vars(settings.correcting), settings.correcting.normalisation
        if isinstance(file, str | os.PathLike) and Path(data.files.get("normalisation", "")) == Path(file):
            asked = asked | {"normalisation": True}  # the scan was opened with it
        return cls(data, **asked)

    @property
    def prompts(self) -> float:
        """The number of prompts."""
        return self.events.total

    @property
    def has_tof(self) -> bool:
        """:meta private:"""
        return self.scan.sample.tof_bin is not None

    @property
    def is_ready_made(self) -> bool:
        """Whether the files hold the factors or the background.

        :meta private:
        """
        return bool(self.scan.given_factors) or self.scan.sample.background is not None

    @property
    def _factors(self) -> LineFactors:
        return LineFactors(self.efficiency, self.mu, self._given)

    def doubts(self) -> list[str]:
        """:meta private:"""
        doubts = super().doubts()
        missing = [
            name
            for name in ("normalisation", "attenuation", "randoms", "scatter")
            if name in self.not_applied
        ]
        if missing and self.units == "Bq/mL":
            doubts.append(f"The image is in Bq/mL, but not quantitative without {', '.join(missing)}.")
        if self._asked.scatter in METHODS and "scatter" in missing:
            doubts.append(
                f"The scatter fit '{self._asked.scatter}' is not used: {self.not_applied['scatter']}."
            )
        return doubts

    def summary(self) -> dict[str, Any]:
        """The scan, and its measured and estimated counts."""
        scan, scatter = self.scan, self.scatter
        labelled = scan.details.get("labelled", {})  # by a simulation, and of all its prompts
        is_whole = abs(scan.details.get("coincidences", 0) - self.prompts) < 1e-3 * self.prompts
        return {
            "scanner": scan.scanner.name,
            "patient_position": self.patient.position,
            "start_s": scan.start_s,
            "duration_s": scan.duration_s,
            "kept_fraction": scan.kept_fraction,
            "nuclide": scan.nuclide,
            "half_life_s": scan.half_life_s,
            "counts": {
                "prompts": round(self.prompts),
                "randoms": round(self.randoms.total()) if self.randoms.per_crystal.any() else None,
                "scatter": round(scatter.total) if scatter else None,
                **{f"labelled {kind}": count for kind, count in labelled.items() if is_whole},
            },
            **(
                {"found": found}
                if (found := {k: scan.details[k] for k in _FOUND if k in scan.details})
                else {}
            ),
        }

    @cached_property
    def events(self) -> Events:
        """The prompts, sorted by line, without their times."""
        with showing_progress(self._progress):
            return sorted_events(self.scan.stream)

    @cached_property
    def scatter(self) -> Scatter | None:
        """The estimated scatter, or None where it is not corrected. The first use takes seconds."""
        if not isinstance(self._scatter, str):
            return self._scatter
        with showing_progress(self._progress):
            if (work := self._shared) and work.scatter:
                return work.scatter.of_frame(
                    self.events, self.efficiency, self.randoms, work.share(self.efficiency)[0]
                )
            return self._estimate(self._scatter).scatter

    def rough_scatter(self) -> Scatter | None:
        """The same in less time, for a map that is only a first guess.

        :meta private:
        """
        return (
            self._estimate(self._scatter, is_rough=True).scatter
            if isinstance(self._scatter, str)
            else self._scatter
        )

    def _estimate(self, method: str, is_rough: bool = False) -> ScatterEstimate:
        return ScatterEstimate(self.events, replace(self._factors, is_rough=is_rough), self.randoms, method)

    def model(self, grid: Grid | None = None, *, tof: bool = True) -> Model:
        """The model of the `events`, for an image on `grid` in gantry coordinates."""
        return self._model(grid, tof, is_lean=False)

    def _model(self, grid: Grid | None, tof: bool, is_lean: bool) -> Model:
        """A lean model divides each event's mean by its factor. That saves an array, and moves no maximum."""
        events, scatter = self.events, self.scatter
        projector = EventProjector(events, grid, tof=tof)
        if events.background is not None and events.tof_bin is not None and not tof:
            raise PetlabError("This scan's ready-made background is for its TOF bins, so TOF must be used.")
        background = np.empty(len(events), np.float32)
        factors = np.ones((), np.float32) if is_lean else np.empty_like(background)

        def fill(start: int) -> None:
            some = np.s_[start : start + _EVENTS_AT_ONCE]
            piece = events[some]
            background[some] = self.randoms.at(piece) / (projector.tof.n_bins if projector.tof else 1)
            efficiency = self.efficiency.at(piece)
            if scatter:
                own = efficiency if scatter.efficiency is self.efficiency else scatter.efficiency.at(piece)
                background[some] += scatter.before_efficiency(piece, tof) * own
            if piece.background is not None:
                background[some] += piece.background * np.float32(self.scan.kept_fraction)
            own = self._factors.at(piece, efficiency)
            if not is_lean:
                factors[some] = own
                return
            # An event that no activity could cause is all background.
            background[some] = np.divide(background[some], own, out=np.full_like(own, 1e30), where=own > 0)

        starts = range(0, len(events), _EVENTS_AT_ONCE)
        with progress_bar("Corrections", len(starts), self._progress) as bar:
            for _ in each_in_threads(fill, starts, 32 * _EVENTS_AT_ONCE):
                bar.update()
        support = events.scanner.field_of_view(projector.grid)
        model = Model(projector, factors, background, line_factors=self._factors, support=support)
        if (work := self._shared) and (share := work.share(self.efficiency))[1]:
            whole = without_events(events, work.factors, projector.grid, tof)
            model = sensitive_as(model, work.models.setdefault((projector.grid, tof), whole), share[0])
        elif self._ahead and self._ahead.is_for(self._factors, projector.grid, tof):
            model = taking_sensitivities(model, self._ahead.ready)
        return of_patient(model, self.patient)

    def work_ahead(self, grid: Grid, tof: bool, subsets: Callable[[float], int]) -> Iterator[None]:
        """Steps towards the sensitivities of a `term`, for the `subsets` that a number of prompts will get.

        :meta private:
        """
        if not (self._ahead and self._ahead.is_for(self._factors, grid, tof)):
            self._ahead = Ahead(self._factors, grid, tof, {})
        ahead, sample = self._ahead, self.scan.sample

        def steps() -> Iterator[None]:
            # While the events are being read, they are taken to be many.
            for _ in () if "events" in vars(self) else ahead.steps(sample, subsets(math.inf)):
                if "events" in vars(self):
                    break
                yield
            if "events" in vars(self) and not self._is_dense(tof):
                yield from ahead.steps(sample, subsets(self.prompts))

        return iter(()) if self._shared else steps()

    def _is_dense(self, tof: bool) -> bool:
        """Whether a sinogram is quicker than the list."""
        n_lines = math.prod(SinogramLayout(self.lines, span=1, tof=False).shape)
        is_dense = len(self.events) > defaults.DENSE_EVENTS_PER_LINE * n_lines
        return is_dense and not (tof and self.has_tof) and not self.is_ready_made

    def sinogram_model(self, layout: SinogramLayout, grid: Grid | None = None) -> Model:
        """The model of ``events.histogram(layout)``. Its arrays are dense, so choose a small layout."""
        if self.is_ready_made:
            raise PetlabError(
                "This scan's ready-made background is known only at its events. Use OSEM on those."
            )
        projector = SinogramProjector(layout, grid)
        background = self.randoms.sinogram(layout) / (layout.tof.n_bins if layout.tof else 1)
        if self.scatter:
            background = background + self.scatter.sinogram(layout)
        support = layout.scanner.field_of_view(projector.grid)
        return of_patient(
            Model(projector, self._factors.sinogram(layout), background, support=support), self.patient
        )

    def term(self, grid: Grid, tof: bool) -> Term:
        """The events; or without TOF their sinogram, where that is quicker.

        :meta private:
        """
        if self._is_dense(tof):
            lines = SinogramLayout(self.lines, span=1, tof=False)
            return Term(self.sinogram_model(lines, grid), self.events.histogram(lines))
        is_lean = len(self.events) > _LEAN_EVENTS
        model = self._model(grid, tof, is_lean) if is_lean else self.model(grid, tof=tof)
        return Term(model, checked_counts(model, None))

    def rebinnable(self, grid: Grid) -> Rebinnable:
        """:meta private:"""
        most = defaults.rebinned_ring_difference(self.lines)
        layout = SinogramLayout(self.lines, span=2 * most + 1, max_ring_difference=most, tof=False)
        model, counts = self.sinogram_model(layout, grid), self.events.histogram(layout)
        return Rebinnable(counts, layout, model.factors, model.background, {"max_ring_difference": most})

    def quick_parts(self, grid: Grid) -> list[Objective]:
        """:meta private:"""
        projector, kept = some_events(self.events, grid)
        events, factors = projector.events, LineFactors(self.efficiency.scaled(kept), None, is_rough=True)
        randoms = self.randoms.at(events) * (kept / (projector.tof.n_bins if projector.tof else 1))
        support = self.lines.field_of_view(grid)
        model = Model(projector, factors.at(events), randoms, line_factors=factors, support=support)
        return Objective(model).subsets(min(4, len(projector.views)))

    def with_tof_reversed(self) -> Self:
        """:meta private:"""
        other, events = copy.copy(self), self.events
        assert events.scanner.tof
        assert events.tof_bin is not None
        other.events = replace(events, tof_bin=events.scanner.tof.n_bins - 1 - events.tof_bin)
        return other

    def with_map(self, body: Image | None, how: str | None) -> Self:
        """The events are shared, and the scatter is estimated afresh.

        :meta private:
        """
        self.events  # noqa: B018
        other = super().with_map(body, how)
        vars(other).pop("scatter", None)
        return other

    def shared_work(self) -> SharedWork:
        """What this scan's frames need not repeat.

        :meta private:
        """
        is_shared = self._scatter == "tail"  # the other fits settle too slowly to start from the scan's
        return SharedWork(self._factors, self._estimate("tail") if is_shared else None, {})

    def sharing(self, work: SharedWork) -> Self:
        """These corrections of a frame, with the work that was done for its scan and the same map.

        :meta private:
        """
        other = copy.copy(self)
        other._work, other.mu = work, work.factors.mu
        return other

    @property
    def _shared(self) -> SharedWork | None:
        return self._work if self._work and self._work.factors.mu is self.mu else None

    def of_gate(self, scan: Scan, body: Image | None = None) -> "Corrections":
        """These corrections for one gate of the scan, and for any map of its own. Its scatter is a share of ours.

        :meta private:
        """
        share, scatter = scan.kept_fraction / self.scan.kept_fraction, self.scatter
        part = self.with_map(body, "moved") if body else copy.copy(self)
        if scan is not self.scan:
            vars(part).pop("events", None)
        part.scan = part.data = scan
        part.efficiency, part.randoms = self.efficiency.scaled(share), self.randoms.scaled(share)
        part.scatter = scatter and share_of(
            scatter,
            part.efficiency if scatter.efficiency is self.efficiency else scatter.efficiency.scaled(share),
        )
        part.maps = Maps(None, self.maps.hardware)  # mu is smaller, but a moved body needs the hardware again
        return part

    def _take_maps(self, maps: Maps, how: str | None, why_not: str) -> None:
        super()._take_maps(maps, how, why_not)
        wanted = self._asked.scatter
        if isinstance(wanted, Scatter):
            self._scatter: str | Scatter | None = wanted
            self._note("scatter", "as given")
            return
        method = "tail" if wanted is True or is_off(wanted) else plain(wanted)
        require_method(method)
        why_not = _OFF if is_off(wanted) else "" if maps.body and self.mu else "it needs an attenuation map"
        why_not = _TRUES_ONLY if self.scan.details.get("trues_only") else why_not
        why_not = why_not or "it needs several rings" * (self.lines.n_rings == 1)
        how = f"single scatter simulation, scaled by the '{method}' fit"
        self._scatter = str(method) if self._note("scatter", None if why_not else how, why_not) else None

    def _normalisation(self, wanted: object) -> PairFactors:
        scan = self.scan
        if not scan.scanner.has_crystal.all():
            self._note("gaps", "lines that end in a gap have no sensitivity")
        if isinstance(wanted, PairFactors):
            self._note("normalisation", "as given")
            return wanted.on(scan.scanner)
        if wanted is not True and not is_off(wanted):
            raise PetlabError(
                f"The normalisation must be True, False or PairFactors, not {plain(wanted)}. "
                "For a file, open the scan with open_scan(path, norm=FILE)."
            )
        if wanted is True and scan.normalisation:
            origin = "solid angles, for equal crystals" if "recorded_pairs" in scan.details else "the scan"
            self._note("normalisation", "from " + scan.files.get("normalisation", origin))
            return scan.normalisation
        self._note("normalisation", None, "the scan has no normalisation file" if wanted is True else _OFF)
        return self._where_recorded(PairFactors(scan.scanner))

    def _where_recorded(self, factors: PairFactors) -> PairFactors:
        return (self.scan.normalisation or factors).where_recorded(factors)

    def _randoms(self, wanted: object) -> PairFactors:
        scan, wanted = self.scan, False if is_off(wanted) else wanted
        if isinstance(wanted, PairFactors):
            self._note("randoms", "as given")
            return wanted.on(scan.scanner)
        if not isinstance(wanted, bool | str):
            raise PetlabError(
                f"Randoms are True, False, 'singles', 'delayeds' or PairFactors, not {plain(wanted)}."
            )
        available = [
            name for name, data in (("singles", scan.singles), ("delayeds", scan.delayed_stream)) if data
        ]
        if isinstance(wanted, str) and wanted not in available:
            has = " and ".join(available) or "neither singles nor delayeds"
            raise PetlabError(f"Randoms cannot come from '{wanted}': this scan has {has}.")
        source = wanted if isinstance(wanted, str) else available[0] if wanted and available else None
        why_not = _TRUES_ONLY if scan.details.get("trues_only") else "the scan has no singles or delayeds"
        self._note("randoms", source and f"from {source}", why_not if wanted else _OFF)
        if source == "singles" and self._singles:
            randoms = randoms_from_singles(scan.scanner, self._singles, scan.half_life_s)
            return self._where_recorded(randoms.scaled(scan.kept_fraction))
        if source == "delayeds" and scan.delayed_stream:
            return randoms_from_delayeds(scan.scanner, scan.delayed_stream(), scan.normalisation)
        return PairFactors(scan.scanner, 0.0)

    def _decay(self, wanted: bool) -> float:
        scan = self.scan
        if wanted and scan.half_life_s:
            self._note("decay", f"to the start of the scan, half-life {scan.half_life_s:g} s")
            return mean_decay(scan.half_life_s, scan.start_s, scan.duration_s)
        self._note("decay", None, "the scan gives no half-life" if wanted else _OFF)
        return 1.0

    def _branching(self) -> float:
        ratio = self.scan.branching_ratio
        self._note("branching ratio", f"{ratio:.4g}" if ratio else None, "the scan gives none")
        return ratio or 1.0

    def _dead_time(self, dead_time: DeadTime | None) -> np.ndarray | float:
        scan = self.scan
        if dead_time in (None, True) and scan.dead_time:
            live = scan.dead_time.per_crystal(scan.start_s, scan.start_s + scan.duration_s)
            self._note("dead time", f"the scanner's own, mean live fraction of a pair {live.mean() ** 2:.3f}")
            return live
        if is_off(dead_time) or (dead_time == DeadTime(0) and self._singles is None):
            self._note("dead time", None, _OFF if scan.dead_time else "no constants were given")
            return 1.0
        if not isinstance(dead_time, DeadTime):
            raise PetlabError(f"A dead time is petlab.corrections.DeadTime(tau_ns), not {plain(dead_time)}.")
        if self._singles is None:
            raise PetlabError("Dead time is worked out from singles, and this scan has none. Leave it out.")
        live = dead_time.per_crystal(self._singles)
        self._note("dead time", f"{dead_time}, mean live fraction of a pair {live.mean() ** 2:.3f}")
        return live

    def _calibration(self, calibration: float | None) -> float:
        if calibration is None:
            self._note("calibration", None, "no constant was given, so the units are arbitrary")
            return 1.0
        if not 0 < calibration < math.inf:
            raise PetlabError(f"The calibration must be a positive number, not {calibration}.")
        self._note("calibration", f"{calibration:g} Bq/mL for each unit")
        return calibration
