"""Claims 1 to 10 of Polycarpou (2014), and whole jobs on breathing SIGNA scans.

`gated_thorax` says how the thesis's experiment is scaled down, and `breathing_scans` makes the scans.
"""

import os
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import petlab
from petlab import Grid, Image, Model, Warp, analysis, motion, simulation
from studies import breathing_scans
from studies.breathing_scans import RODS, SEMI_AXES_MM, SPHERES, export
from studies.claims import Finding, claim
from studies.gated_thorax import LIVER, LUNG, SUBSETS, VOXEL_MM, GatedThorax, arm
from studies.shared import data_set

_BEAM = petlab.ParallelBeam(24, 72, 8.0)
_BETAS = (0.0, 0.1, 0.2, 0.4)


def _small_gates(amplitude_mm: float) -> tuple[list[Model], list[np.ndarray], list[Warp]]:
    rng = np.random.default_rng(1)
    thorax = simulation.phantom("thorax", Grid((44, 40), 8.0), plane="coronal", lesions=True)
    trace = simulation.breathing_trace("A", 30, 20, rng=rng)
    breathing = simulation.breathe(thorax, motion.Trace(trace.time_s, trace.amplitude * amplitude_mm / 20))
    gating = motion.gate(trace, 4, equal="width")
    gates = simulation.acquire_gated(breathing, gating, _BEAM, counts=1e5, scatter_fraction=0.3, rng=rng)
    return [g.model(thorax.grid) for g in gates], [g.counts for g in gates], breathing.warps(gating)


def _apart(one: np.ndarray, other: np.ndarray) -> float:
    return float(abs(one - other).max() / abs(other).max())


@claim(
    1, "A warp's transpose is its adjoint, and its inverse is not", "10⁻¹⁰, in double precision", quick=True
)
def adjoint() -> Finding:
    """For the deepest gate, with y where the lungs stretch."""
    warp, rng = _small_gates(20)[2][-1], np.random.default_rng(2)
    x, y = rng.random(warp.image_shape), rng.random(warp.image_shape) * (warp.jacobian() < 0.95)
    exact, inverse = (
        abs(np.vdot(x, back) / np.vdot(warp.forward(x), y) - 1)
        for back in (warp.adjoint(y), warp.inverse().forward(y))
    )
    return Finding(f"Transpose {exact:.0e}; inverse {inverse:.2f}", exact < 1e-10 and inverse > 0.01)


@claim(
    2,
    "Without motion, MCIR is OSEM of the summed gates; with it, the likelihood never falls",
    "10⁻⁵",
    quick=True,
)
def mcir_is_em() -> Finding:
    """With gates of unequal duration, and scatter."""
    models, counts, warps = _small_gates(0)
    summed = Model(models[0].projector, sum(m.factors for m in models), sum(m.background for m in models))
    *_, image = petlab.mcir(models, counts, warps, subsets=4, iterations=3)
    *_, expected = petlab.osem(summed, sum(counts), subsets=4, iterations=3)
    models, counts, warps = _small_gates(20)
    likelihoods = [
        sum(m.log_likelihood(w.forward(x), y) for m, y, w in zip(models, counts, warps, strict=True))
        for x in petlab.mcir(models, counts, warps, iterations=30)
    ]
    falls = int(np.sum(np.diff(likelihoods) < 0))
    return Finding(
        f"{_apart(image, expected):.0e}; {falls} falls in 30", _apart(image, expected) < 1e-5 and not falls
    )


@claim(3, "The mean of the gates' FBP images is the FBP of their mean", "10⁻⁵", quick=True)
def fbp_is_linear() -> Finding:
    """So FBP's RTA has no bias from few counts."""
    counts = _small_gates(0)[1]
    mean = np.mean([petlab.fbp(one, _BEAM) for one in counts], axis=0)
    apart = _apart(mean, petlab.fbp(np.mean(counts, axis=0), _BEAM))
    return Finding(f"{apart:.0e}", apart < 1e-5)


def _bias(name: str, moving: bool) -> np.ndarray:
    """Its size in the lung's and the liver's lesions at iteration 20, in %."""
    return np.array([abs(arm(name, moving)["bias"][organ, -1].mean()) for organ in (LUNG, LIVER)])


def _pair(values: np.ndarray) -> str:
    return " / ".join(str(round(value)) for value in values)


@claim(
    4,
    "Without motion, RTA is more biased than MCIR (lung / liver lesions)",
    "RTA 18 / 14% ± 7; MCIR under 10%, and 5 points better",
)
def low_count_bias() -> Finding:
    """Still MCIR is OSEM of the sum, by claim 2."""
    rta, mcir = _bias("rta", False), _bias("summed", False)
    holds = (abs(rta - [18, 14]) <= 7) & (mcir < 10) & (rta - mcir >= 5)
    return Finding(f"RTA {_pair(rta)}%; MCIR {_pair(mcir)}%", bool(holds.all()))


@claim(5, "Warping adds to RTA's bias, and hardly to MCIR's", "RTA 9 / 6 points (3 to 15); MCIR under 4")
def warping_bias() -> Finding:
    """Against claim 4."""
    rta, mcir = _bias("rta", True) - _bias("rta", False), _bias("mcir", True) - _bias("summed", False)
    holds = (rta >= 3) & (rta <= 15) & (abs(mcir) < 4)
    return Finding(f"RTA {_pair(rta)} points; MCIR {_pair(mcir)}", bool(holds.all()))


@claim(
    6,
    "Mean contrast recovery at iteration 20",
    "Uncorrected 44 ± 15%; RTA 73 ± 12%; MCIR 85% or more, and within 6 of still",
)
def recovery() -> Finding:
    """Over the six lesions."""
    arms = (("summed", True), ("rta", True), ("mcir", True), ("summed", False))
    none, rta, mcir, still = (arm(*one)["recovery"][:, -1].mean() for one in arms)
    holds = abs(none - 44) <= 15 and abs(rta - 73) <= 12 and mcir >= 85 and abs(mcir - still) <= 6
    return Finding(f"Uncorrected {none:.0f}%; RTA {rta:.0f}%; MCIR {mcir:.0f}%; still {still:.0f}%", holds)


@claim(
    7,
    "From iteration 10 to 20, MCIR's noise grows more, and it ends with the higher MSE",
    "RTA under 10%, MCIR over 15%; MSE 5 and 32",
)
def noise_growth() -> Finding:
    """In the lesions."""
    runs = [arm(name, True) for name in ("rta", "mcir")]
    rta, mcir = (run["noise"][:, 19].mean() / run["noise"][:, 9].mean() - 1 for run in runs)
    mse = [run["mse"][:, -1].mean() for run in runs]
    holds = rta < 0.1 and mcir > 0.15 and mse[1] > mse[0]
    return Finding(f"RTA {rta:.0%}, MCIR {mcir:.0%}; MSE {mse[0]:.1f} and {mse[1]:.1f}", holds)


@claim(8, "Unfiltered MCIR has its lowest MSE early", "Iteration 1 to 3")
def best_iteration() -> Finding:
    """In the lesions."""
    best = int(arm("mcir", True)["mse"].mean(axis=0).argmin()) + 1
    return Finding(f"Iteration {best}", best <= 3)


@claim(
    9,
    "A 4 mm filter costs MCIR contrast, but it still beats filtered RTA",
    "20 ± 8 points; recovery 77 against 61%, MSE 2 against 5",
)
def filtering() -> Finding:
    """In a slab of 11 slices, at iteration 5, over 5 realisations."""
    case = GatedThorax(5, (VOXEL_MM * np.arange(-5, 6)).tolist())
    gates, blur = (
        case.gates(True, np.random.default_rng(9)),
        petlab.GaussianBlur(Grid(case.truth.shape, VOXEL_MM), 4.0),
    )
    figures = []
    for method in (petlab.rta, petlab.mcir):
        images = case.kept(method(*gates, subsets=SUBSETS, iterations=5))[:, -1]
        figures.append(case.figures(np.array([[image, blur.forward(image)] for image in images])))
    (_, rta), (sharp, mcir) = (one["recovery"].mean(axis=0) for one in figures)
    rta_mse, mse = (one["mse"][:, 1].mean() for one in figures)
    return Finding(
        f"{sharp - mcir:.0f} points; recovery {mcir:.0f} against {rta:.0f}%, MSE {mse:.1f} against {rta_mse:.1f}",
        abs(sharp - mcir - 20) <= 8 and mcir > rta and mse < rta_mse,
    )


@claim(
    10,
    "The median root prior lowers noise, and MCIR needs the larger β for the same noise",
    "β = 2 for RTA is like 10 for MCIR",
)
def median_root() -> Finding:
    """In one slice, at iteration 10, over 4 realisations. β is of the multiplicative form."""
    case, rng = GatedThorax(1), np.random.default_rng(10)
    scans, noise = [case.gates(True, rng) for _ in range(4)], []
    for method in (petlab.rta, petlab.mcir):
        runs = [
            [case.kept(method(*gates, subsets=SUBSETS, iterations=10, beta=beta))[0, -1] for beta in _BETAS]
            for gates in scans
        ]
        noise.append(case.figures(np.array(runs))["noise"].mean(axis=0))
    rta, mcir = (", ".join(f"{value:.2f}" for value in values) for values in noise)
    holds = (np.diff(noise) < 0).all() and (noise[1] > noise[0]).all()
    return Finding(f"Noise at β = {', '.join(map(str, _BETAS))}: RTA {rta}; MCIR {mcir}", bool(holds))


class _Job(NamedTuple):
    image: Image
    cpu_s: float
    memory_gb: float


@cache
def _job(name: str, algorithm: str) -> _Job:
    """`petlab recon` in a process of its own, with no option but the algorithm and the trace."""
    folder = export(name)
    output = Path(f"{folder}-{algorithm}.nii.gz")
    gated = [] if algorithm == "osem" else ["--trace", folder / "trace.csv"]
    words = ["-m", "petlab", "recon", folder, "-o", output, "--quiet", "--algorithm", algorithm, *gated]
    _, status, usage = os.wait4(
        os.posix_spawn(sys.executable, [sys.executable, *map(str, words)], os.environ), 0
    )
    assert status == 0
    memory_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return _Job(petlab.read_image(output), usage.ru_utime + usage.ru_stime, memory_gb)


def _spheres(name: str, algorithm: str) -> tuple[list[float], float, float]:
    """The hot spheres' distances in mm from the lowest gate's, the smallest's contrast, and the noise."""
    image, lowest_mm = _job(name, algorithm).image, 0.0
    if name == "moving-spheres":
        lowest_mm = motion.gate(motion.read_trace(export(name) / "trace.csv")).amplitudes.min()
    grid, values, (x, y, z) = image.grid, image.array, image.grid.mesh_mm()
    background = (np.hypot(x / SEMI_AXES_MM[0], y / SEMI_AXES_MM[1]) < 0.88) & (abs(z) < 75)
    for diameter_mm, (x0, y0, _) in RODS:
        background &= np.hypot(x - x0, y - y0) > diameter_mm / 2 + 10
    for diameter_mm, centre_mm in SPHERES:
        background &= analysis.sphere(grid, centre_mm, diameter_mm + 60) == 0
    level, errors_mm = values[background].mean(), []
    for diameter_mm, centre_mm in SPHERES[:3]:
        centre = np.subtract(centre_mm, (0, 0, lowest_mm))
        excess = (image.smooth(8).array - 1.5 * level).clip(0) * analysis.sphere(
            grid, centre, diameter_mm + 30
        )
        found = [np.sum(excess * axis) / excess.sum() for axis in (x, y, z)]
        errors_mm.append(float(np.linalg.norm(found - centre)))
    contrast = analysis.contrast_recovery(values, analysis.sphere(grid, centre, diameter_mm), background, 4)
    return errors_mm, contrast, analysis.cov(values, background)


@claim(
    "a",
    "Spheres of 50, 28 and 22 mm that move 20 mm: distance from their place in the lowest gate",
    "3 mm at most",
)
def positions() -> Finding:
    """Ten million prompts, six gates, and fields from the PET."""
    errors = {name: _spheres("moving-spheres", name)[0] for name in ("rta", "mcir", "osem")}
    rta, mcir, osem = (", ".join(f"{mm:.1f}" for mm in values) for values in errors.values())
    return Finding(f"RTA {rta}; MCIR {mcir}; uncorrected {osem}", max(errors["rta"] + errors["mcir"]) <= 3)


@claim(
    "b",
    "The 22 mm sphere's contrast, and the background's noise, over those of a still scan",
    "MCIR: 85% or more, at 1.3 times or less",
)
def against_still() -> Finding:
    """The region is the whole sphere."""
    still = np.array(_spheres("still-spheres", "osem")[1:])
    ratios = {name: _spheres("moving-spheres", name)[1:] / still for name in ("mcir", "rta", "osem")}
    mcir, rta, osem = (f"{contrast:.0%} at {noise:.2f}" for contrast, noise in ratios.values())
    return Finding(
        f"MCIR {mcir}; RTA {rta}; uncorrected {osem}", ratios["mcir"][0] >= 0.85 and ratios["mcir"][1] <= 1.3
    )


@claim("c", "The cost of that MCIR job, registration included", "6 times the default OSEM job, and 6 GB")
def cost() -> Finding:
    """In processor time."""
    osem, mcir, rta = (_job("moving-spheres", name) for name in ("osem", "mcir", "rta"))
    return Finding(
        f"{mcir.cpu_s / osem.cpu_s:.1f} times ({mcir.cpu_s:.0f} CPU-seconds), {mcir.memory_gb:.1f} GB; "
        f"RTA {rta.cpu_s / osem.cpu_s:.1f} times, {rta.memory_gb:.1f} GB",
        mcir.cpu_s <= 6 * osem.cpu_s and mcir.memory_gb <= 6,
    )


def _opened(folder: Path) -> petlab.Scan:
    scan = petlab.open_scan(folder)
    assert isinstance(scan, petlab.Scan)
    return scan


@claim(
    "d",
    "The signal found in the events of a thorax that breathes irregularly for 60 s: correlation with the trace",
    "Above 0.8",
)
def signal() -> Finding:
    """With all 4 million prompts, and with a quarter of them."""
    scan, trace = _opened(export("breathing-thorax")), breathing_scans.thorax().trace
    found = [motion.find_breathing(one) for one in (scan, scan.thin(0.25, np.random.default_rng(0)))]
    full, quarter = (np.corrcoef(s.amplitude, trace.at(s.time_s))[0, 1] if s else 0 for s in found)
    return Finding(f"{full:.2f} with 4 million prompts; {quarter:.2f} with 1 million", full > 0.8)


@claim("e", "Breathing found in the still spheres, and in `signa-phantom`", "None")
def no_signal() -> Finding:
    """The second comes from another simulator."""
    found = [
        motion.find_breathing(_opened(f))
        for f in (data_set("signa-phantom") / "scan", export("still-spheres"))
    ]
    return Finding(f"In {sum(map(bool, found))} of 2", not any(found))
