"""Wadhwa (2020): time of flight and the kernel method. Noisy claims are means over ten realisations."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

import petlab
from petlab.analysis import cov, peak_widths, suvr
from petlab.simulation import acquire, phantom
from studies.claims import Finding, claim
from studies.torso import SUBSETS, TRUE_SUVR, torso

_REALISATIONS, _ITERATIONS = 10, 6
_GUIDES = ("MR", "PET", "smoothed PET")


@claim(
    3,
    "A point's share of the TOF bins 0, 1 and 2; the sum 200 and 300 mm from the middle",
    "0.3907, 0.2420, 0.0573 ± 0.0002; 1 ± 10⁻⁶; 0.957",
    quick=True,
)
def tof_weights() -> Finding:
    """On the plain kernel, in float64."""
    tof, grid = petlab.Scanner.signa().tof.mashed(13), petlab.Grid((3, 801), 1.0)  # type: ignore[union-attr]
    ends = np.tile([0.0, 500.0], (tof.n_bins, 1))
    line = petlab.LineProjector(-ends, ends, grid, tof=tof, tof_bin=np.arange(tof.n_bins))
    middle, near, far = (
        line.forward(np.ones(grid.shape) * (grid.mesh_mm()[1] == at)) for at in (0, 200, 300)
    )
    shares = middle[13:16]
    holds = np.allclose(shares, [0.3907, 0.2420, 0.0573], rtol=0, atol=2e-4) and abs(near.sum() - 1) < 1e-6
    value = f"{', '.join(f'{share:.4f}' for share in shares)}; {near.sum():.6f}; {far.sum():.3f}"
    return Finding(value, bool(holds and abs(far.sum() - 0.957) < 1e-3))


@claim(
    4,
    "Ignoring the SIGNA's view offset turns a point at 100 mm; modelling it does not",
    "5.23 ± 0.2°; under 0.5 mm",
    quick=True,
)
def view_offset() -> Finding:
    """One ring of 448 crystals."""
    grid = petlab.Grid((40, 40), 1.5, (100, 0))
    true, ignoring = (
        petlab.Scanner.cylinder(448, radius_mm=320.3, view_offset_deg=angle) for angle in (-5.23, 0)
    )
    counts = acquire(phantom("points", grid, positions_mm=[(100, 0)], diameter_mm=6), true).counts
    places = []
    for scanner in (ignoring, true):
        *_, image = petlab.mlem(petlab.SinogramProjector(scanner, grid), counts, iterations=15)
        places.append(complex(*peak_widths(petlab.Image(image, grid)).centre_mm))
    angle, error = abs(np.angle(places[0], deg=True)), abs(places[1] - 100)
    return Finding(f"{angle:.2f}°; {error:.2f} mm", bool(abs(angle - 5.23) < 0.2 and error < 0.5))


@claim(
    7,
    "A and K have true transposes; K = I gives OSEM; with one subset the likelihood never falls",
    "10⁻¹⁰",
    quick=True,
)
def kernel_identities() -> Finding:
    """In float64, on random lines."""
    rng, grid = np.random.default_rng(7), petlab.Grid((12, 10, 6), 4.0)
    ends = rng.normal(size=(2, 3000, 3)) * [40, 40, 10]
    projector = petlab.LineProjector(ends[0], ends[1], grid)
    guide, x = rng.random((2, *grid.shape))
    kernel, errors = petlab.KernelMatrix(guide, grid), []
    for operator in (projector, kernel):
        y = rng.random(operator.data_shape)
        errors.append(abs(np.vdot(operator.forward(x), y) / np.vdot(x, operator.adjoint(y)) - 1))
    model = petlab.Model(projector, background=0.5)
    counts = rng.poisson(model.expected(x))
    *_, plain = petlab.osem(model, counts, subsets=3, iterations=3)
    identity = petlab.KernelMatrix(guide, grid, size=1)
    *_, same = petlab.kem(model, counts, kernel=identity, subsets=3, iterations=3)
    errors.append(abs(same - plain).max() / plain.max())
    climb = np.diff(
        [model.log_likelihood(i, counts) for i in petlab.kem(model, counts, kernel=kernel, iterations=20)]
    )
    value = f"Largest error {max(errors):.0e}; {np.sum(climb < 0)} falls in {len(climb)} steps"
    return Finding(value, bool(max(errors) < 1e-10 and (climb >= 0).all()))


@claim(
    8,
    "The FWHM of a 17 mm sphere under a 4.2 mm blur, converged, with TOF and without",
    "16.2 ± 0.7 mm, and within 0.5 mm of each other. The thesis measured 13.4 to 14.4",
)
def sphere_width() -> Finding:
    """Without noise, on the SIGNA's voxels."""
    grid = petlab.Grid((21, 21, 15), (2.34, 2.34, 2.78))
    fine = petlab.Grid((63, 63, 45), np.divide(grid.voxel_mm, 3))
    ball = phantom("points", fine, positions_mm=[(0, 0, 0)], diameter_mm=17)
    beam = petlab.ParallelBeam(56, 25, 2.246, tof=torso().data.geometry.tof, n_planes=15, plane_mm=2.78)
    widths = []
    for geometry in (beam, replace(beam, tof=None)):
        data = acquire(ball, geometry, fwhm_mm=4.2)
        *_, image = petlab.osem(data.model(grid), data.counts, subsets=7, iterations=30)
        widths.append(peak_widths(petlab.Image(image, grid)).fwhm_mm.mean())
    holds = all(abs(width - 16.2) <= 0.7 for width in widths) and np.ptp(widths) <= 0.5
    return Finding(f"{widths[0]:.1f} and {widths[1]:.1f} mm", bool(holds))


@cache
def _measures() -> dict[str, dict[str, np.ndarray]]:
    """For each method, the mean liver CoV, SUVR and lesion uptake at every iteration."""
    case, rng = torso(), np.random.default_rng(2020)
    model, tenth = case.model(), case.model(0.1)
    schedule: dict = {"subsets": SUBSETS, "iterations": _ITERATIONS}
    runs: dict[str, list[list[np.ndarray]]] = {}
    for _ in range(_REALISATIONS):
        counts = case.counts(rng)
        images = {"OSEM": list(petlab.osem(model, counts, **schedule))}
        pet = petlab.Image(images["OSEM"][1], case.grid)
        for name, guide in zip(_GUIDES, (case.phantom.mr, pet, pet.smooth(4)), strict=True):
            images[name] = list(
                petlab.kem(model, counts, kernel=petlab.KernelMatrix(guide, case.grid), **schedule)
            )
        thinned = rng.binomial(counts.astype(int), 0.1).astype(np.float32)
        images["thinned"] = list(petlab.kem(tenth, thinned, kernel=case.kernel, **schedule))
        for name, iterates in images.items():
            runs.setdefault(name, []).append(iterates)
    measures = {
        "cov": lambda image: cov(image, case.liver),
        "suvr": lambda image: suvr(image, case.liver, case.lung),
        "lesion": lambda image: image[case.lesion].mean(),
    }
    return {
        key: {name: np.mean([list(map(measure, run)) for run in each], axis=0) for name, each in runs.items()}
        for key, measure in measures.items()
    }


@claim(9, "MR-guided KEM lowers the liver's CoV at iteration 2", "By 45%; at least 30%")
def kem_is_smoother() -> Finding:
    """Against unfiltered TOF-OSEM."""
    noise = _measures()["cov"]
    gain = 1 - noise["MR"][1] / noise["OSEM"][1]
    return Finding(f"By {gain:.0%}", bool(gain >= 0.3))


@claim(
    10,
    "KEM keeps TOF-OSEM's liver-to-lung ratio at iteration 6, guided by MR, PET or smoothed PET",
    "1.3 to 2.4%; within 3%",
)
def kem_keeps_suvr() -> Finding:
    """For each guide."""
    ratios = _measures()["suvr"]
    changes = [ratios[name][-1] / ratios["OSEM"][-1] - 1 for name in _GUIDES]
    return Finding(", ".join(f"{change:+.1%}" for change in changes), bool(np.abs(changes).max() <= 0.03))


@claim(
    11,
    "CoV at iteration 6: MR guide < PET guide < TOF-OSEM, whose CoV rises at every iteration",
    "That order",
)
def order_of_guides() -> Finding:
    """In the liver."""
    noise = _measures()["cov"]
    last = [noise[name][-1] for name in ("MR", "PET", "OSEM")]
    holds = all(a < b for series in (last, noise["OSEM"]) for a, b in pairwise(series))
    return Finding(", ".join(f"{value:.1%}" for value in last), holds)


@claim(
    13,
    "After 14 updates the liver-to-lung ratio is nearer 20 with TOF than without",
    "Nearer with TOF",
    quick=True,
)
def tof_converges_sooner() -> Finding:
    """Half an iteration."""
    case, rng = torso(), np.random.default_rng(13)
    flat = petlab.SinogramProjector(case.data.geometry, case.grid, tof=False)
    models = case.model(), petlab.Model(flat, case.data.factors, case.data.background.sum(axis=0))
    ratios = np.zeros(2)
    for _ in range(_REALISATIONS):
        counts = case.counts(rng)
        for n, measured in enumerate((counts, counts.sum(axis=0))):
            updates = petlab.osem(models[n], measured, subsets=SUBSETS, each_subset=True)
            *_, image = (next(updates) for _ in range(14))
            ratios[n] += suvr(image, case.liver, case.lung) / _REALISATIONS
    return Finding(f"{ratios[0]:.1f} against {ratios[1]:.1f}", bool(np.diff(abs(ratios - TRUE_SUVR))[0] > 0))


@claim(
    14,
    "KEM on a tenth of the counts, over unfiltered TOF-OSEM on all: CoV at iterations 2 to 6",
    "At most 1.3",
)
def tenth_of_the_counts() -> Finding:
    """Binomial thinning."""
    noise = _measures()["cov"]
    ratios = (noise["thinned"] / noise["OSEM"])[1:]
    return Finding(f"{ratios[0]:.2f} to {ratios[-1]:.2f}", bool(ratios.max() <= 1.3))


@claim(
    15,
    "MR-guided KEM recovers less than TOF-OSEM of a 13 mm lesion that the MR lacks, at iteration 2",
    "Less; the truth is 20",
)
def lesion_absent_from_mr() -> Finding:
    """The mean over the lesion."""
    uptake = _measures()["lesion"]
    return Finding(
        f"{uptake['MR'][1]:.1f} against {uptake['OSEM'][1]:.1f}", bool(uptake["MR"][1] < uptake["OSEM"][1])
    )
