"""The stage that finds the image: each solver with a job's settings and defaults."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from petlab import algorithms
from petlab.algorithms import priors
from petlab.algorithms.gated import median_root_em
from petlab.algorithms.objective import last, total_sensitivity
from petlab.algorithms.penalised import chosen_form, require_penalty
from petlab.algorithms.variance_reduced import usual_subsets
from petlab.base.display import showing_progress
from petlab.base.errors import PetlabError, holding_warnings, non_negative, warn
from petlab.data.image import Image
from petlab.geometry import Grid
from petlab.job import defaults
from petlab.job.batch import run_many
from petlab.job.corrections import Corrections
from petlab.job.settings import Solving, listed, plain, takes
from petlab.job.sources import EasypetSource
from petlab.job.study import Bed, Gate, Study, placed
from petlab.operators import GaussianBlur, KernelMatrix
from petlab.problem import Problem

PET_GUIDES = {"pet": 0.0, "smoothed-pet": 4.0}  # the filter on the scan's own OSEM image, in mm
_BSREM_ITERATIONS = 6
_SVRG_PASSES, _SVRG_UPDATES = 10, 200  # whichever is more
_START_FWHM_MM, _SVRG_START_VOXELS = 8.0, 1.9
_BETAS = {"osl": 0.05, "bsrem": 0.1, "svrg": 0.3}
_EPSILON = 1e-3  # of the OSEM image's maximum, as in PETRIC
_MOST_ITERATES = 1000  # of a user's solver that was told no end

Guides = list[np.ndarray | str]  # on the grid, or the name of one that is yet to be made
Solved = tuple[np.ndarray, dict[str, Any]]  # the image, and what to record


class Schedule(NamedTuple):
    """The passes and subsets of a solver. `usual` passes are OSEM's default."""

    iterations: int
    subsets: int
    usual: int


def read_guides(study: Study) -> Guides:
    """The solver's guides. Whatever is wrong with its settings is refused here, before the work."""
    asked = study.settings.solving
    if callable(asked.algorithm):
        return []
    patient = study.source.patient
    grid = patient.to_patient(study.grid)
    guides: Guides = [one if is_pet_guide(one) else placed(one, grid, patient) for one in listed(asked.guide)]
    is_kernel = asked.algorithm in ("kem", "hkem")
    if not guides and (is_kernel or asked.prior == "bowsher"):
        user = "The kernel method" if is_kernel else "The Bowsher prior"
        raise PetlabError(f"{user} needs a guide: an MR or CT image, or one of {', '.join(PET_GUIDES)}.")
    tiny = Grid([3] * study.grid.ndim, 1.0)
    if is_kernel:
        kernel_of(asked, [np.zeros(tiny.shape)], tiny)
        if not asked.hybrid_sigma > 0:
            raise PetlabError(f"hybrid_sigma must be positive, not {asked.hybrid_sigma}.")
    elif asked.algorithm in _BETAS:
        if asked.kappa is not None:
            non_negative("kappa", placed(asked.kappa, grid, patient, "kappa"), grid.shape)
        _prior(asked, [np.zeros(tiny.shape)] * len(guides), tiny)
    elif asked.algorithm == "fbp" and (asked.iterations or asked.subsets):
        warn("FBP has no iterations or subsets, so they are ignored.")
    return guides


def is_pet_guide(guide: Any) -> bool:
    """Whether a guide is to be made from the scan itself."""
    return isinstance(guide, str) and guide in PET_GUIDES


def work_ahead(study: Study) -> Iterable[None]:
    """Steps towards the solver's sensitivities. A thread can take them while other stages leave it idle."""
    settings, source = study.settings, study.source
    is_foreseen = (
        settings.motion.motion is None and settings.solving.algorithm != "fbp" and not study.beds[1:]
    )
    if not (is_foreseen and isinstance(source, Corrections)) or callable(settings.solving.algorithm):
        return ()

    def subsets(prompts: float) -> int:
        return settings.solving.subsets or defaults.subsets(source.lines, prompts)

    return source.work_ahead(study.grid, bool(settings.sampling.tof), subsets)


def solve(study: Study, guides: Guides) -> tuple[Study, np.ndarray]:
    """The image on the study's grid, and the study with a note of how it was found."""
    # FBP is linear, so the mean of its images of a head's poses is as good as one image of them all.
    is_apart = study.settings.motion.motion == "rta" or study.settings.solving.algorithm == "fbp"
    is_averaged = bool(study.gates) and is_apart
    schedule = _schedule(
        study, min(part.source.prompts for part in (study.gates if is_averaged else study.beds))
    )
    image, found = (_averaged if is_averaged else _solved)(study, guides, schedule)
    return study.noting(**found), image


def _schedule(study: Study, prompts: float) -> Schedule:
    """What was asked for, or what is usual. The poorest bed, or RTA's poorest gate, limits the subsets."""
    asked, is_small = study.settings.solving, isinstance(study.source, EasypetSource)
    subsets = asked.subsets or (1 if is_small else defaults.subsets(study.source.lines, prompts))
    if (
        0 < prompts / subsets < defaults.PROMPTS_PER_SUBSET / 5
        and subsets > 1
        and not is_small
        and asked.algorithm != "fbp"
    ):
        warn(f"With {prompts / subsets:,.0f} prompts in a subset, OSEM may leave holes. Use fewer subsets.")
    usual = (
        math.ceil(defaults.EASYPET_UPDATES / subsets)
        if is_small
        else defaults.iterations(subsets, study.uses_tof)
    )
    return Schedule(
        asked.iterations or max(usual, _BSREM_ITERATIONS * (asked.algorithm == "bsrem")), subsets, usual
    )


def _solved(study: Study, guides: Guides, schedule: Schedule) -> Solved:
    asked = study.settings.solving
    if asked.algorithm == "fbp":
        counts, geometry, factors, background, found = study.source.rebinnable(study.grid)
        image = algorithms.fbp(
            counts, geometry, study.grid, window=asked.window, factors=factors, background=background
        )
        return image, {"tof": False, "iterations": None, "subsets": None, **found}
    if callable(asked.algorithm):
        return _own(asked.algorithm, Problem.of_study(study), study, schedule)
    # Nothing lies outside the box, so it alone is solved for; but a guide is scaled by its values everywhere.
    cut = None if guides else study.cut
    problem = Problem.of_study(replace(study, beds=(Bed(study.source, cut.box),), cut=None) if cut else study)
    problem, damped = _damped(problem, study, schedule.subsets)
    if any(map(is_pet_guide, guides)):
        pet = last(algorithms.osem(problem, subsets=schedule.subsets, iterations=schedule.usual))
        guides = [
            GaussianBlur(problem.grid, PET_GUIDES[g]).forward(pet) if isinstance(g, str) else g
            for g in guides
        ]
    loop = {"iterations": schedule.iterations, "subsets": schedule.subsets}
    if asked.algorithm in _BETAS:
        iterates, found = _penalised(problem, asked, guides, schedule, study.source.osem_image)
    else:
        iterates, found = (_osem if asked.algorithm == "osem" else _with_kernel)(problem, asked, guides, loop)
    image = cut.adjoint(last(iterates)) if cut else last(iterates)
    return image, loop | found | {"damped_planes": damped} | (
        {"guide": listed(asked.guide)} if guides else {}
    )


def _damped(problem: Problem, study: Study, subsets: int) -> tuple[Problem, int]:
    """The problem with shorter steps in planes that are poor in counts, and their number. Exact data need none."""
    counts, prompts = problem.terms[0].counts, sum(bed.source.prompts for bed in study.beds)
    is_counted = prompts and not (counts.flat[:: counts.size // 1009 + 1] % 1).any()
    if subsets == 1 or study.grid.ndim == 2 or not is_counted:
        return problem, 0
    per_plane = total_sensitivity(problem.subsets(subsets)).sum(axis=(0, 1), dtype=float)
    damping = defaults.damping(per_plane + 1e-300, prompts, subsets, study.grid.shape[0], study.uses_tof)
    return (problem.damped(subsets, damping) if damping.min() < 1 else problem), int((damping < 1).sum())


def _averaged(study: Study, guides: Guides, schedule: Schedule) -> Solved:
    """RTA, one gate at a time, since each has sensitivities of its own. No worker is sent the whole scan."""
    bare = replace(study, beds=(), gates=(), companions={}, settings=study.settings.changed(scheduler=None))
    shared = {"study": bare, "guides": guides, "schedule": schedule}
    results = run_many(_one_gate, study.gates, shared=shared, scheduler=study.settings.output.scheduler)
    for message in (message for *_, warned in results for message in warned):
        warn(message)
    average = np.average(
        [image for image, *_ in results], axis=0, weights=[gate.share for gate in study.gates]
    )
    return average.astype(np.float32), results[0][1]


def _one_gate(
    gate: Gate, study: Study, guides: Guides, schedule: Schedule
) -> tuple[np.ndarray, dict[str, Any], list[str]]:
    moved: Guides = [guide if isinstance(guide, str) else gate.warp.forward(guide) for guide in guides]
    with showing_progress(False), holding_warnings() as warned:
        image, found = _solved(replace(study, beds=(Bed(gate.source, gate.warp.grid),)), moved, schedule)
    return gate.warp.inverse().forward(image), found, warned


def _own(solver: Callable[..., Any], problem: Problem, study: Study, schedule: Schedule) -> Solved:
    """A user's solver. One that has no `iterations` is stopped after so many iterates."""
    loop = {name: getattr(schedule, name) for name in ("iterations", "subsets") if takes(solver, name)}
    result, limit = solver(problem, **(loop | dict(study.settings.own))), study.settings.solving.iterations
    limit = None if "iterations" in loop else limit or _MOST_ITERATES
    iterates = (
        [result] if result is None or isinstance(result, np.ndarray) else itertools.islice(result, limit)
    )
    count, image = last(itertools.chain([(0, None)], enumerate(iterates, 1)))
    if image is None or np.shape(image) != problem.image_shape:
        raise PetlabError(
            f"The solver {study.settings.name} must yield arrays of shape {problem.image_shape}."
        )
    if count == limit and not study.settings.solving.iterations:
        warn(
            f"The solver {study.settings.name} was stopped after {count} iterates. Say how many with iterations."
        )
    return np.asarray(image), {"iterations": count, "subsets": None} | loop


def _osem(
    problem: Problem, asked: Solving, _: Guides, loop: dict[str, Any]
) -> tuple[Iterator[np.ndarray], dict]:
    if asked.beta:  # with motion, as Polycarpou (2014) has it
        return median_root_em(problem, None, asked.beta, None, **loop), {}
    smoothing = None if asked.smoothing_mm is None else GaussianBlur(problem.grid, asked.smoothing_mm)
    return algorithms.osem(problem, smoothing=smoothing, **loop), {}


def _with_kernel(
    problem: Problem, asked: Solving, guides: Guides, loop: dict[str, Any]
) -> tuple[Iterator[np.ndarray], dict]:
    kernel, found = kernel_of(asked, guides, problem.grid)
    if asked.algorithm == "kem":
        return algorithms.kem(problem, kernel=kernel, **loop), found
    widths: dict[str, Any] = {"sigma": asked.hybrid_sigma, "distance_voxels": asked.kernel_distance_voxels}
    return algorithms.hkem(problem, kernel=kernel, **widths, **loop), found


def kernel_of(asked: Solving, guides: list[Any], grid: Grid) -> tuple[KernelMatrix, dict[str, Any]]:
    """The kernel that the settings ask for, and what to record of it."""
    shape = {name: getattr(asked, f"kernel_{name}") for name in ("size", "sigma", "distance_voxels", "patch")}
    shape["neighbours"] = asked.neighbours
    return KernelMatrix(guides, grid, **shape), {"kernel": shape}


def _penalised(
    problem: Problem, asked: Solving, guides: Guides, schedule: Schedule, own_osem: Image | None
) -> tuple[Iterator[np.ndarray], dict]:
    """OSL, BSREM or SVRG, from an image of OSEM's."""
    grid, subsets = problem.grid, schedule.subsets
    early, is_petric = max(1, 8 // subsets), _prior_of(asked) == "petric"
    passes = schedule.usual if asked.algorithm == "svrg" or (is_petric and asked.epsilon is None) else early
    osem = (
        iter([problem.place(own_osem).clip(0)])
        if own_osem
        else algorithms.osem(problem, subsets=subsets, iterations=max(passes, early))
    )
    first = last(itertools.islice(osem, early))
    usual = last(itertools.chain([first], osem))
    rough = GaussianBlur(grid, _START_FWHM_MM).forward(first)
    if is_petric and asked.epsilon is None:
        asked = replace(asked, epsilon=_EPSILON * float(usual.max()))
    kappa = None if asked.kappa is None else problem.place(asked.kappa)
    if kappa is not None and rough[kappa == 0].sum() > 0.02 * rough.sum():
        warn("kappa is zero, or absent, in part of the object. The prior does not smooth that part.")
    prior, found = _prior(asked, guides, grid, kappa)
    form = chosen_form(asked.form, isinstance(prior, priors.MedianRoot))
    sensitivity = total_sensitivity(problem.subsets(subsets))
    found |= _betas(asked, prior, rough, sensitivity if form == "additive" else None)
    given = {"prior": prior, "beta": found["absolute_beta"]}
    if asked.algorithm == "svrg":
        subsets = asked.subsets or usual_subsets(problem)
        iterations = asked.iterations or max(_SVRG_PASSES, math.ceil(_SVRG_UPDATES / subsets))
        loop: dict[str, Any] = {"iterations": iterations, "subsets": subsets}
        return algorithms.svrg(problem, initial=svrg_start(usual, grid), **given, **loop), found | loop
    given |= {"initial": rough, "iterations": schedule.iterations, "subsets": subsets}
    if asked.algorithm == "osl":
        return algorithms.osl(problem, form=form, **given), found | {"form": form}
    return algorithms.bsrem(problem, **given), found


def svrg_start(osem: np.ndarray, grid: Grid) -> np.ndarray:
    """An OSEM image without its finest noise, which would spoil the first snapshot."""
    return GaussianBlur(grid, _SVRG_START_VOXELS * np.array(grid.voxel_mm)).forward(osem)


def _betas(
    asked: Solving, prior: priors.Prior, rough: np.ndarray, sensitivity: np.ndarray | None
) -> dict[str, float | None]:
    """A job's β, which has no units, and the β of L - βU.

    It is scaled so that β∇U is about β s (x - neighbours' mean) / x, for the object's typical sensitivity s and
    activity x. It then smooths alike whatever the scanner, the dose and the prior.
    """
    if asked.absolute_beta is not None:
        return {"beta": None, "absolute_beta": asked.absolute_beta}
    is_median = isinstance(prior, priors.MedianRoot)
    beta = unitless = (
        asked.beta if asked.beta is not None else 0.3 if is_median else _BETAS[str(asked.algorithm)]
    )
    if rough.any():
        if sensitivity is not None:
            beta *= float(np.average(sensitivity, weights=rough))
        if not is_median:
            beta /= priors.stiffness(prior, rough.shape, float(np.average(rough, weights=rough)), rough) or 1
    return {"beta": unitless, "absolute_beta": beta}


def _prior_of(asked: Solving) -> str | priors.Prior:
    if asked.prior is not None:
        return asked.prior
    if asked.kappa is not None or asked.epsilon is not None:
        return "petric"
    return "median-root" if asked.algorithm == "osl" else "relative-difference"


def _prior(
    asked: Solving, guides: list[Any], grid: Grid, kappa: np.ndarray | None = None
) -> tuple[priors.Prior, dict[str, Any]]:
    prior, gamma = _prior_of(asked), asked.gamma
    name = prior if isinstance(prior, str) else type(prior).__name__
    if prior != "bowsher" and (guides or asked.neighbours is not None):
        raise PetlabError(f"The {name} prior takes no guide or neighbours. Use the bowsher prior.")
    if prior != "petric" and (asked.kappa is not None or asked.epsilon is not None):
        raise PetlabError(f"The {name} prior takes no kappa or epsilon. Use the petric prior.")
    if prior in ("relative-difference", "petric"):
        gamma = 2.0 if gamma is None else gamma
    elif prior != "bowsher" and gamma is not None:
        raise PetlabError(f"The {name} prior has no gamma. Leave it out.")
    if len(guides) > 1:
        raise PetlabError(f"The Bowsher prior takes one guide, not {len(guides)}.")
    if isinstance(prior, str):
        makers: dict[str, Callable[[], priors.Prior]] = {
            "median-root": priors.MedianRoot,
            "quadratic": lambda: priors.Quadratic(grid),
            "relative-difference": lambda: priors.RelativeDifference(grid, gamma or 0.0),
            "petric": lambda: priors.Petric(grid, asked.epsilon or 0.0, kappa, gamma or 0.0),
            "bowsher": lambda: priors.Bowsher(guides[0], grid, asked.neighbours, gamma),
        }
        prior = makers[prior]()
    priors.require_prior(prior)
    if asked.algorithm != "osl":
        require_penalty(prior, str(asked.algorithm).upper())
    return prior, {"prior": name, "gamma": gamma, "kappa": plain(asked.kappa), "epsilon": asked.epsilon}
