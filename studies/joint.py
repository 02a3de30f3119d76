"""Rezaei (2016): activity and attenuation from TOF data alone."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import xlogy

import petlab
from petlab import joint
from petlab.joint.lines import Lines
from petlab.joint.mlacf import factor_step
from studies.chest import Chest, chest, last, timing
from studies.claims import Finding, claim

_LONG_RUN = 100_000


class _Dense(petlab.Operator):
    """A small TOF projector as a float64 matrix."""

    def __init__(self, projector: petlab.Operator) -> None:
        self.image_shape, self.data_shape = projector.image_shape, projector.data_shape
        units = np.eye(int(np.prod(self.image_shape)), dtype=np.float32).reshape(-1, *self.image_shape)
        self._transpose = sparse.vstack(
            [sparse.csr_array(projector.forward(u).reshape(1, -1)) for u in units]
        ).astype(float)
        self._matrix = self._transpose.T.tocsr()

    def forward(self, image: ArrayLike) -> np.ndarray:
        return (self._matrix @ np.ravel(image)).reshape(self.data_shape)

    def adjoint(self, data: ArrayLike) -> np.ndarray:
        return (self._transpose @ np.ravel(data)).reshape(self.image_shape)


@cache
def _small(size: int) -> tuple[Chest, _Dense, np.ndarray]:
    """Eight TOF bins of 64 mm at 80 mm FWHM: the case, its float64 projector and matched data with a peak of 300."""
    case = Chest(petlab.ParallelBeam(size, size, 400 / size, tof=timing(80, 64, 8)), finer=1)
    projector = _Dense(case.projector)
    trues = projector.forward(case.activity) * case.survival
    return case, projector, trues * (300 / trues.max())


def _reduced_likelihood(projector: petlab.Operator, activity: np.ndarray, counts: np.ndarray) -> float:
    projection = projector.forward(activity)
    return float(xlogy(counts, projection).sum() - xlogy(counts.sum(axis=0), projection.sum(axis=0)).sum())


def _gaussian_data(beam: petlab.ParallelBeam, width_mm: float, at_mm: complex = 0) -> np.ndarray:
    """The TOF sinogram of a Gaussian, in closed form."""
    assert beam.tof
    place = at_mm * np.exp(-1j * np.radians(beam.angles_deg))[:, None]
    along = np.hypot(width_mm, beam.tof.sigma_mm)
    exponent = ((beam.radial_mm - place.real) / width_mm) ** 2 + (
        (beam.tof.centres_mm[:, None, None] - place.imag) / along
    ) ** 2
    return np.exp(-exponent / 2) * width_mm / along


@claim(
    1,
    "The analytic gradient of a smooth object, without noise, on interior lines: radial and angular error",
    "Within 5% RMS",
    quick=True,
)
def analytic_gradient() -> Finding:
    """Gaussian activity and attenuation, whose projections are closed forms."""
    beam = petlab.ParallelBeam(128, 128, 3.125, tof=timing(75, 5, 128))
    place = (30 - 20j) * np.exp(-1j * np.radians(beam.angles_deg))[:, None]
    offset = beam.radial_mm - place.real
    integral = 0.0096 * np.sqrt(2 * np.pi) * 60 * np.exp(-(offset**2) / (2 * 60**2))
    radial = -offset / 60**2 * integral
    found = joint.attenuation_gradient(_gaussian_data(beam, 65, 10j) * np.exp(-integral), beam, smooth=False)
    inner = abs(beam.radial_mm) < 120
    errors = [
        np.linalg.norm((ours - true)[:, inner]) / np.linalg.norm(true[:, inner])
        for ours, true in ((found.radial, radial), (found.angular, -radial * place.imag))
    ]
    return Finding(f"{errors[0]:.1%} and {errors[1]:.1%}", bool(max(errors) < 0.05))


@claim(
    2,
    "For a Gaussian four times as wide as the TOF kernel, the radial gradient's variance over its limit "
    "at perfect timing",
    "1.095 ± 0.005",
    quick=True,
)
def gradient_variance() -> Finding:
    """On the central line."""
    variances = []
    for sigma_mm in (15.0, 0.01):
        beam = petlab.ParallelBeam(8, 9, 2.0, tof=timing(2.3548 * sigma_mm, 1, 801))
        variances.append(
            joint.attenuation_gradient(_gaussian_data(beam, 60), beam, smooth=False).radial_variance[0, 4]
        )
    ratio = variances[0] / variances[1]
    return Finding(f"{ratio:.3f}", bool(abs(ratio - 1.095) <= 0.005))


@claim(
    3,
    "The share of the information on μ at the centre of a disc that survives an unknown activity, without TOF and with",
    "Below 0.01; above 0.5",
    quick=True,
)
def cross_talk() -> Finding:
    """16 × 16 pixels over 400 mm, at 25 mm FWHM."""
    beam, shares = petlab.ParallelBeam(16, 16, 25.0, tof=timing(25, 12.5, 40)), []
    radius = np.hypot(*beam.grid().mesh_mm())
    disc = 1.0 * (radius < 160)
    middle = radius[disc > 0].argmin()
    for tof in (False, True):
        model = petlab.Model(petlab.SinogramProjector(beam, tof=tof))
        alone, jointly = joint.attenuation_information(model, disc, 0.0096 * disc)
        shares.append(jointly[middle, middle] / alone[middle, middle])
    return Finding(f"{shares[0]:.4f}; {shares[1]:.2f}", bool(shares[0] < 0.01 and shares[1] > 0.5))


@claim(
    4,
    "MLAA's error without noise at 40, 20 and 10 cm FWHM, after 50 × 32 updates",
    "Falling, and at 10 cm under half that at 40",
)
def timing_resolution() -> Finding:
    """With a matched projector, and a free scale."""
    errors = []
    for fwhm_mm in (400, 200, 100):
        tof = timing(fwhm_mm, fwhm_mm / 3, 2 * round(600 / fwhm_mm) + 7)
        case = Chest(petlab.ParallelBeam(128, 128, 3.125, tof=tof), finer=1)
        found = last(
            petlab.mlaa(
                case.model, case.expected, scale=None, body=case.body, mu_steps=1, subsets=32, iterations=50
            )
        )
        errors.append(case.rmse(found.activity))
    holds = all(a > b for a, b in pairwise(errors)) and errors[2] < errors[0] / 2
    return Finding(", ".join(f"{error:.3f}" for error in errors), holds)


@claim(
    5,
    "MLAA from 0.5, 1 and 2 times tissue's μ finds different scales, but one activity",
    "Rescaled, within 5%",
)
def starting_map() -> Finding:
    """42 subsets, each with 5 steps of μ. The claim is for 3 iterations."""
    case = chest()
    schedule: dict = {"scale": None, "body": case.body, "mu_steps": 5, "subsets": 42, "iterations": 15}
    runs = [
        petlab.mlaa(case.model, case.expected, initial_mu=0.0096 * k * case.body, **schedule)
        for k in (0.5, 1, 2)
    ]
    images = np.array([[found.activity.ravel() for found in run] for run in runs])
    scales, shapes = (
        images[:, 2].sum(axis=1) / case.activity.sum(),
        images / images.sum(axis=2, keepdims=True),
    )
    worst = np.linalg.norm(shapes - shapes[1], axis=2).max(axis=0) / np.linalg.norm(shapes[1], axis=1)
    value = f"Scales {', '.join(f'{s:.2f}' for s in scales)}; "
    value += f"{worst[2]:.1%} after 3 iterations, {worst[-1]:.1%} after 15"
    return Finding(value, bool(worst[2] < 0.05 and np.ptp(scales) > 0.1))


@claim(
    6,
    "The correlation of MLAA's noise with OSEM's and with MLTR's, "
    "at a peak of 10 counts; "
    "then MLACF's with OSEM's",
    "0.86 and 0.92, ± 0.08; lower",
)
def noise_correlation() -> Finding:
    """Means over five realisations. Like MLTR, MLAA has no prior here."""
    case, rng = chest(peak=10.0), np.random.default_rng(6)
    schedule: dict = {"subsets": 42, "iterations": 3}

    water = 0.0096 * case.body

    def images(counts: np.ndarray) -> np.ndarray:
        both = last(
            petlab.mlaa(
                case.model, counts, scale=case.total, body=case.body, air_weight=0, mu_steps=5, **schedule
            )
        )
        return np.array([
            last(petlab.osem(case.with_mu(case.mu), counts, **schedule)),
            both.activity,
            last(petlab.mlacf(case.model, counts, scale=case.total, **schedule)).activity,
            last(petlab.mltr(case.model, counts, activity=case.activity, subsets=42, iterations=15, initial=water)),
            both.mu,
        ])[:, case.body]  # fmt: skip

    clean = images(case.expected)
    table = np.mean(
        [np.corrcoef(images(rng.poisson(case.expected).astype(np.float32)) - clean) for _ in range(5)], axis=0
    )
    activity, mu, factors = table[0, 1], table[3, 4], table[0, 2]
    holds = abs(activity - 0.86) <= 0.08 and abs(mu - 0.92) <= 0.08 and factors < activity
    return Finding(f"{activity:.3f} and {mu:.3f}; {factors:.2f}", bool(holds))


@claim(
    7,
    "MLACF never lowers the reduced likelihood, scales with its start, and does nothing with one TOF bin",
    "10⁻¹⁰",
    quick=True,
)
def mlacf_identities() -> Finding:
    """In float64, without background."""
    (case, projector, trues), rng = _small(16), np.random.default_rng(7)
    counts, start = rng.poisson(trues), rng.uniform(0.1, 1, case.grid.shape)
    iterates = [found.activity for found in petlab.mlacf(projector, counts, initial=start, iterations=50)]
    climb = np.diff([_reduced_likelihood(projector, image, counts) for image in iterates])
    tripled = last(petlab.mlacf(projector, counts, initial=3 * start, iterations=50)).activity
    one_bin = _Dense(petlab.SinogramProjector(replace(case.beam, tof=timing(80, 2000, 1))))
    still = last(
        petlab.mlacf(one_bin, counts.sum(axis=0, keepdims=True) + 1, initial=start, iterations=5)
    ).activity
    error = max(abs(tripled / 3 - iterates[-1]).max() / iterates[-1].max(), abs(still - start).max())
    return Finding(
        f"{np.sum(climb < 0)} falls in {len(climb)} steps; error {error:.0e}",
        bool(error < 1e-10 and climb.min() >= 0),
    )


@claim(
    8,
    "MLACF's error without noise after 1,000 and 100,000 iterations, on 32 × 32 pixels",
    "Below 0.05 and 0.001",
)
def mlacf_convergence() -> Finding:
    """With a matched projector."""
    case, projector, trues = _small(32)
    early = last(petlab.mlacf(projector, trues, factor_steps=1, iterations=1000)).activity
    late = last(
        petlab.mlacf(projector, trues, factor_steps=1, iterations=_LONG_RUN - 1000, initial=early)
    ).activity
    errors = case.rmse(early), case.rmse(late)
    return Finding(f"{errors[0]:.3f} and {errors[1]:.1e}", errors[0] < 0.05 and errors[1] < 1e-3)


@claim(
    9,
    "Three starts reach one reduced likelihood in 100,000 iterations, on 16 × 16 pixels; and a higher "
    "likelihood than MLEM's",
    "Spread below 10⁻⁸; higher",
)
def mlacf_starts() -> Finding:
    """At a peak of 300 counts."""
    (case, projector, trues), rng = _small(16), np.random.default_rng(9)
    counts = rng.poisson(trues)
    starts = [np.ones(case.grid.shape), *rng.uniform(0.1, 1, (2, *case.grid.shape))]
    found = [
        last(petlab.mlacf(projector, counts, factor_steps=1, initial=s, iterations=_LONG_RUN)) for s in starts
    ]
    reduced = [_reduced_likelihood(projector, each.activity, counts) for each in found]
    spread, known = np.ptp(reduced) / abs(reduced[0]), petlab.Model(projector, case.survival)
    gain = petlab.Model(projector, found[0].factors).log_likelihood(found[0].activity, counts)
    gain -= known.log_likelihood(last(petlab.mlem(known, counts, iterations=_LONG_RUN)), counts)
    return Finding(f"{spread:.0e}; higher by {gain:.0f}", bool(spread < 1e-8 and gain > 0))


@claim(
    10,
    "Each update shrinks a factor's error by the background's share of the counts, here 0.3; one is exact "
    "without background",
    "± 1%",
    quick=True,
)
def factor_convergence() -> Finding:
    """With the activity fixed, and background in proportion to its projection."""
    case, projector, trues = _small(16)
    lit, errors = trues.sum(axis=0) > 1, []
    truth = case.survival * trues.sum() / (projector.forward(case.activity) * case.survival).sum()
    for share in (0.3, 0.0):
        lines = Lines(petlab.Model(projector, background=trues * share / (1 - share)), trues / (1 - share))
        blank, factors = lines.blank(case.activity), [np.ones(lines.shape)]
        for _ in range(10):
            factors.append(factor_step(lines, blank, factors[-1]))
        errors.append([abs(each / truth - 1)[lit].max() for each in factors])
    ratio = errors[0][-1] / errors[0][-2]
    return Finding(
        f"{ratio:.4f}; error {errors[1][1]:.0e}", bool(abs(ratio / 0.3 - 1) < 0.01 and errors[1][1] < 1e-6)
    )


@claim(
    11,
    "Leaving the efficiencies out of the model changes MLACF's factors by them, and not its activity",
    "10⁻¹⁰",
    quick=True,
)
def self_normalisation() -> Finding:
    """In float64, without background."""
    (case, projector, trues), rng = _small(16), np.random.default_rng(11)
    efficiency = rng.uniform(0.5, 1.5, case.survival.shape)
    counts = rng.poisson(trues * efficiency)
    told, untold = (
        last(petlab.mlacf(petlab.Model(projector, factors), counts, initial=1.0, iterations=30))
        for factors in (efficiency, 1.0)
    )
    lit = counts.sum(axis=0) > 0
    change = abs(untold.activity - told.activity).max() / told.activity.max()
    error = max(change, abs(untold.factors[lit] / (told.factors * efficiency)[lit] - 1).max())
    return Finding(f"{error:.0e}", bool(error < 1e-10))


@claim(
    12,
    "The mean absolute error of MLRR, MLAA and OSEM, given a map that is deformed, turned by 30° and shifted by 65 mm",
    "28.9, 26.5, 42.8%; MLRR within 5 points of MLAA, both 8 below OSEM",
)
def mismatched_map() -> Finding:
    """5 × 24 updates at a peak of 50 counts; means over five realisations."""
    case, rng, errors = chest(), np.random.default_rng(12), []
    schedule: dict = {"subsets": 24, "iterations": 5}
    for _ in range(5):
        counts = rng.poisson(case.expected).astype(np.float32)
        images = (
            last(petlab.mlrr(case.model, counts, mu=case.misplaced(), **schedule)).activity,
            last(petlab.mlaa(case.model, counts, scale=case.total, **schedule)).activity,
            last(petlab.osem(case.with_mu(case.misplaced()), counts, **schedule)),
        )
        errors.append([case.mad(image) for image in images])
    mlrr, mlaa, osem = 100 * np.mean(errors, axis=0)
    return Finding(
        f"{mlrr:.1f}, {mlaa:.1f}, {osem:.1f}%", bool(abs(mlrr - mlaa) <= 5 and max(mlrr, mlaa) <= osem - 8)
    )


@claim(
    13,
    "What is left of the error in μ after 252 non-rigid updates, with momentum and without",
    "Less with momentum",
)
def momentum() -> Finding:
    """From enlarged lungs, without noise."""
    case, given = chest(), chest().breathed_in()
    schedule: dict = {"mu": given, "rigid_iterations": 0, "subsets": 21, "iterations": 4}
    left = [
        np.linalg.norm(last(petlab.mlrr(case.model, case.expected, momentum=on, **schedule)).mu - case.mu)
        / np.linalg.norm(given - case.mu)
        for on in (True, False)
    ]
    return Finding(f"{left[0]:.2f} against {left[1]:.2f}", bool(left[0] < left[1]))
