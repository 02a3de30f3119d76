"""A scan in time: frames that share their work, and Patlak's parameters straight from their events."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from petlab.algorithms.em import nested_em
from petlab.algorithms.objective import Objective, Term, last
from petlab.base.errors import PetlabError, holding_warnings, require_memory, warn
from petlab.corrections import PairFactors, Scatter
from petlab.data.image import Image
from petlab.data.scan import Scan
from petlab.geometry.events import MOST_HELD
from petlab.job import defaults
from petlab.job.batch import run_many
from petlab.job.corrections import Corrections
from petlab.job.map_checks import Fit, examine_maps, mend_maps
from petlab.job.settings import (
    Correcting,
    Joint,
    Kinetics,
    Motion,
    Sampling,
    Settings,
    listed,
    names_in,
    takes,
)
from petlab.job.sharing import SharedWork
from petlab.job.solvers import PET_GUIDES, is_pet_guide, kernel_of, read_guides
from petlab.job.stages import prepared
from petlab.job.study import Data, Study, correct, placed
from petlab.kinetics import Curve, read_blood, region_curve
from petlab.kinetics.blood import matched, require_level
from petlab.kinetics.models import body_of, is_mask, late_frames, patlak_basis, warn_if_bent
from petlab.operators.model import passing_sensitivity

_MOST_FRAMES = 10_000
_COMPOSITES = 3
_PATLAK_UPDATES = 56

Interval = tuple[float, float]


class Whole(NamedTuple):
    """What frames take from their scan: how its map fits, since one frame may show too little of the body; and work."""

    fits: Sequence[Fit | None] = ()
    work: SharedWork | None = None

    def mended(self, study: Study) -> Study:
        """A frame's study, with the scan's map and work."""
        study = mend_maps(study, self.fits)
        return (
            study.with_sources([cast(Corrections, study.source).sharing(self.work)]) if self.work else study
        )


class _Frame(NamedTuple):
    """What a direct fit keeps of a frame. Its scatter's tables are too large to keep."""

    terms: list[Term]
    counts: dict[str, Any]
    level: float  # of all the activity in view

    @classmethod
    def of(cls, study: Study) -> "_Frame":
        source = cast(Corrections, study.source)
        terms, counts = study.terms(), source.summary()["counts"]
        trues = source.prompts - (counts["randoms"] or 0) - (counts["scatter"] or 0)
        return cls(terms, counts, trues / float(source.efficiency.per_crystal.mean(dtype=float)) ** 2)


Job = Callable[[Sequence[Data], Settings, Whole], Image]


def dynamic(beds: Sequence[Data], settings: Settings, job: Job) -> list[Image] | Image:
    """The frames, or the image of their kinetics. `job` reconstructs one interval."""
    scan, asked = beds[0], settings.correcting
    if beds[1:] or not isinstance(scan, Scan):
        raise PetlabError("Frames need the events of one bed position, not a sinogram or several.")
    if isinstance(asked.randoms, PairFactors) or isinstance(asked.scatter, Scatter):
        raise PetlabError(
            "Ready-made randoms or scatter belong to the whole scan, not to its frames. Leave them out."
        )
    times = intervals(settings.output.frames, scan.start_s)
    for interval in times:
        scan.frame(*interval)  # which refuses one outside the scan
    if settings.kinetics.kinetics:
        return _patlak(scan, times, settings, job)
    scan, whole = _shared(scan, times, settings)
    if not settings.own and any(map(is_pet_guide, guides := listed(settings.solving.guide))):
        posed = [Motion] * (settings.motion.motion == "head")  # the guide must lie as the frames will
        pet = job([scan], _plain(settings, *posed), whole._replace(work=None))
        settings = settings.changed(
            guide=[pet.smooth(PET_GUIDES[g]) if is_pet_guide(g) else g for g in guides]
        )
    return _frames(scan, times, settings, whole, job)


def _shared(scan: Scan, times: list[Interval], settings: Settings) -> tuple[Scan, Whole]:
    with holding_warnings():  # each frame gives them again
        study = correct([scan], settings)
        read_guides(study)
        fits = examine_maps(study)
        is_still = settings.joint.attenuation_from == "map" and not settings.motion.motion
        work = (
            cast(Corrections, mend_maps(study, fits).source).shared_work() if is_still and times[1:] else None
        )
    is_held = settings.output.scheduler or (times[1:] and scan.prompts < MOST_HELD)
    return scan.in_memory() if is_held else scan, Whole(fits, work)


def _plain(settings: Settings, *groups: Any) -> Settings:
    """Unfiltered OSEM, with the same model."""
    names = {name for group in (Sampling, Correcting, Joint, *groups) for name in names_in(group)}
    return Settings.of(filter_mm=0, **{name: settings.given[name] for name in names & settings.given.keys()})


def _frames(scan: Scan, times: list[Interval], settings: Settings, whole: Whole, job: Job) -> list[Image]:
    """Frames can be compared only if they are equally converged, equally smooth and guided alike."""
    solving, frames = settings.solving, [scan.frame(*interval) for interval in times]
    alike: dict[str, Any] = {"frames": None, "scheduler": None}
    if settings.output.filter_mm is None and not solving.preset:
        alike["filter_mm"] = 0.0
    has_subsets = (
        takes(solving.algorithm, "subsets") if callable(solving.algorithm) else solving.algorithm != "fbp"
    )
    if solving.subsets is None and has_subsets:
        alike["subsets"] = min(defaults.subsets(scan.scanner, frame.prompts) for frame in frames)
    main = _longest(times)  # the one that a report shows, and that a preset chooses the filter by
    tasks = [(interval, number == main) for number, interval in enumerate(times)]

    def run(some: list[tuple[Interval, bool]]) -> list[Image]:
        keywords = {"scan": scan, "settings": settings.changed(**alike), "whole": whole, "job": job}
        return run_many(_frame, some, shared=keywords, scheduler=settings.output.scheduler)

    if settings.output.filter_mm is not None or not solving.preset:
        return run(tasks)
    (first,) = run([tasks.pop(main)])
    alike["filter_mm"] = (first.record or {})["settings"]["filter_mm"]
    images = run(tasks)
    return [*images[:main], first, *images[main:]]


def _frame(task: tuple[Interval, bool], scan: Scan, settings: Settings, whole: Whole, job: Job) -> Image:
    interval, is_reported = task
    return job([scan.frame(*interval)], settings if is_reported else settings.changed(report=None), whole)


def _longest(times: list[Interval]) -> int:
    return max(range(len(times)), key=lambda n: (round(times[n][1] - times[n][0], 6), times[n][0]))


def blood_of(asked: Kinetics) -> Any:
    """The input as a curve, or the mask of the region that is to give it."""
    named = {
        "units": "blood_units",
        "time_unit": "blood_time_unit",
        "zero_s": "blood_zero_s",
        "delay_s": "blood_delay_s",
        "parent_fraction": "parent_fraction",
    }
    given = {key: value for key, name in named.items() if (value := getattr(asked, name)) is not None}
    if isinstance(asked.blood, str | os.PathLike) and not is_mask(asked.blood):
        return read_blood(asked.blood, **given)
    if given:
        raise PetlabError(
            f"{named[min(given)]} is only for a table of blood. Leave it out; in Python, see Curve.as_input."
        )
    return asked.blood


def _patlak(scan: Scan, times: list[Interval], settings: Settings, job: Job) -> Image:
    """The frames are the terms of one problem, whose unknowns are each voxel's slope and intercept."""
    if settings.sampling.psf_mm is None:  # without one, a small lesion's slope is about a fifth too low
        settings = settings.changed(psf_mm=defaults.clinical_psf_mm(scan.scanner))
    asked, solving = settings.kinetics, settings.solving
    with holding_warnings() as warned:
        timing = _timing(scan, times, settings)
        if isinstance(blood := blood_of(asked), Curve):
            late_frames(matched(blood, timing), timing, asked.start_s)  # to refuse before the work
        scan, whole = _shared(scan, times, settings)
        if not isinstance(blood, Curve):
            blood = region_curve(_frames(scan, times, _plain(settings, Motion), whole, job), blood)
        plasma = matched(blood, timing)
        late = late_frames(plasma, timing, asked.start_s)
        used, basis = [times[k] for k in np.flatnonzero(late)], patlak_basis(plasma, timing)[late]
        main = _longest(used)
        study = _corrected(scan.frame(*used[main]), settings, whole)
        guides = _guides(scan, times, study, whole, job)
        kernel, found = (
            kernel_of(solving, guides, study.source.patient.to_patient(study.grid)) if guides else (None, {})
        )

        def corrected(number: int) -> _Frame:
            own = study if number == main else _corrected(scan.frame(*used[number]), settings, whole)
            # One PSF lets the frames share their sensitivities; but a box has a PSF of its own.
            return _Frame.of(own if own.cut or study.cut else replace(own, psf=study.psf))

        frames = run_many(corrected, range(len(used)))
        problem, loop = _pooled(frames, study)
        mixing = _mixing(basis)
        rows = np.repeat((basis @ mixing).clip(0), [len(frame.terms) for frame in frames], axis=0)
        unfiltered = last(
            nested_em(problem, rows, kernel=kernel, iterations=loop["iterations"], subsets=loop["subsets"])
        )
        unfiltered = np.tensordot(mixing.astype(np.float32), unfiltered, 1)
        body = body_of(Image(np.tensordot(basis.mean(axis=0, dtype=np.float32), unfiltered, 1), study.grid))
        mean = patlak_basis(plasma, timing) @ unfiltered[:, body].mean(axis=1, dtype=float)
        require_level(plasma, replace(timing, values=mean), is_body=True)
        warn_if_bent("Patlak", basis[:, 0] / basis[:, 1], [frame.level for frame in frames] / basis[:, 1])
        filter_mm = 0.0 if settings.output.filter_mm is None else settings.output.filter_mm
        slope, intercept = (Image(one, study.grid).smooth(filter_mm).array for one in unfiltered)
        page = None
        if settings.output.report is not None:
            from petlab.job import report  # which loads matplotlib

            activity = np.tensordot(np.float32(basis[main]), unfiltered, 1)
            page = report.panels(
                correct([scan], settings),
                study,
                activity,
                Image(activity, study.grid).smooth(filter_mm).array,
            )
    found |= vars(asked) | loop | {"blood": blood.name, "start_s": used[0][0], "frames": used}
    image = study.noting(**found, filter_mm=np.asarray(filter_mm, float)).image(slope, warned)
    counts = [frame.counts for frame in frames]
    spanned = {"start_s": used[0][0], "duration_s": used[-1][1] - used[0][0], "units": "1/min"}
    spanned["counts"] = {
        name: n and sum(one[name] or 0 for one in counts) for name, n in counts[main].items()
    }
    companions = {**image.companions, "intercept": study.in_patient(intercept, "ratio")}
    return replace(
        image, units="1/min", record=(image.record or {}) | spanned, companions=companions, report=page
    )


def _timing(scan: Scan, times: list[Interval], settings: Settings) -> Curve:
    """What the input must match: the frames' times, units and decay correction."""
    if not scan.half_life_s:
        warn("Decay in the scan cannot be corrected without the nuclide. The tracer is taken not to decay.")
    (starts_s, ends_s), units = np.transpose(times), "Bq/mL" if settings.correcting.calibration else "a.u."
    return Curve(
        (starts_s + ends_s) / 2, np.ones(len(times)), units, duration_s=ends_s - starts_s, name="the scan",
        half_life_s=scan.half_life_s, injection_s=scan.details.get("injection_s"),
    )  # fmt: skip


def _mixing(basis: np.ndarray) -> np.ndarray:
    """Slope and intercept of the two lines on the Patlak plot that are zero in its first frame and in its last.

    EM keeps their weights positive, and so only the activity. Positive slopes and intercepts would turn noise into
    bias, and are so alike that they converge slowly.
    """
    stretched_min = basis[:, 0] / basis[:, 1]
    return np.array([[1, -1 / stretched_min.max()], [-stretched_min.min(), 1]])


def _corrected(frame: Scan, settings: Settings, whole: Whole) -> Study:
    return prepared(correct([frame], settings), whole.mended)


def _guides(scan: Scan, times: list[Interval], study: Study, whole: Whole, job: Job) -> list[np.ndarray]:
    """A guide from the scan itself is a few long frames, since tissues differ in their course (Wang and Qi, 2015)."""
    guides, patient = read_guides(study), study.source.patient
    widths = [PET_GUIDES[guide] for guide in guides if isinstance(guide, str)]
    composites = list(pairwise(np.linspace(times[0][0], times[-1][1], _COMPOSITES + 1).tolist()))
    images = _frames(scan, composites, _plain(study.settings, Motion), whole, job) if widths else []
    own = [placed(one.smooth(mm), patient.to_patient(study.grid), patient) for mm in widths for one in images]
    return own + [guide for guide in guides if not isinstance(guide, str)]


def _pooled(frames: list[_Frame], first: Study) -> tuple[Objective, dict[str, Any]]:
    """All frames as one problem, with its passes and subsets."""
    asked, prompts = first.settings.solving, sum(frame.counts["prompts"] for frame in frames)
    subsets = asked.subsets or defaults.subsets(first.source.lines, prompts)
    models, counts = zip(*(term for frame in frames for term in frame.terms), strict=True)
    needed = 4 * float(np.prod(first.grid.shape)) * (3 * subsets + len(models) + 20)
    require_memory(
        needed, f"Patlak's fit to {len(frames)} frames", "Use larger voxels, or fewer subsets or frames."
    )
    problem = Objective(models, [one if np.ndim(one) else None for one in counts])
    damping = np.ones(1)
    if subsets > 1 and first.grid.ndim == 3 and not (counts[0].flat[:1009] % 1).any():
        seen = (passing_sensitivity(part.terms[0].model) for part in problem.subsets(subsets)[:4])
        per_plane = sum(one.sum(axis=(0, 1), dtype=float) for one in seen) + np.full(1, 1e-300)
        damping = defaults.damping(per_plane, prompts or 1, subsets, first.grid.shape[0], first.uses_tof)
        problem = problem.damped(subsets, damping)
    iterations = asked.iterations or -(-_PATLAK_UPDATES * (1 if first.uses_tof else 2) // subsets)
    loop = {"iterations": iterations, "subsets": subsets, "damped_planes": int((damping < 1).sum())}
    return problem, loop


def intervals(frames: Any, start_s: float) -> list[Interval]:
    """Each frame's start and end in s, from durations or intervals: as a list, or as text."""
    times: list[Interval] = []
    number = r"(\d+\.?\d*|\.\d+)"
    for item in (
        frames.lower().replace(" ", "").split(",")
        if isinstance(frames, str)
        else np.atleast_1d(np.array(frames, object))
    ):
        now = times[-1][1] if times else start_s
        text = (
            item
            if isinstance(item, str)
            else "-".join(map(np.format_float_positional, np.ravel(item).astype(float)))
        )
        run = re.fullmatch(rf"(?:(\d+)x)?{number}", text)
        if interval := re.fullmatch(f"{number}-{number}", text):
            times.append((float(interval[1]), float(interval[2])))
        elif run and float(run[2]) and 0 < int(run[1] or 1) < _MOST_FRAMES:
            times += [
                (now + k * float(run[2]), now + (k + 1) * float(run[2])) for k in range(int(run[1] or 1))
            ]
        else:
            raise PetlabError(
                f"--frames has '{text}'. Give durations in s (30,60 or 4x15) or intervals (0-10,50-60)."
            )
    if not times:
        raise PetlabError("The list of frames is empty. Give durations or intervals in s.")
    return times
