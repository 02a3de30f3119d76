"""Rezaei (2016), chapter 8: activity, attenuation and motion from gated TOF data alone."""

from functools import cache

import numpy as np

import petlab
from petlab.analysis import Ensemble
from studies.chest import Chest, chest, last
from studies.claims import Finding, claim

_DURATIONS = (0.31, 0.46, 0.23)
_REALISATIONS = 20


@cache
def _gates() -> tuple[Chest, list[np.ndarray], list[np.ndarray]]:
    """The thorax, whose front rises by up to 12 mm and whose heart swings; each gate's activity and mean counts."""
    case = chest(petlab.ParallelBeam(96, 100, 4.0, tof=petlab.TimeOfFlight(580, 312, 13)))
    fine = case.phantom.on(case.beam.grid(2.0))
    x, y = np.broadcast_arrays(*fine.grid.mesh_mm())
    field = np.array([6 * np.exp(-((x - 30) ** 2 + (y + 30) ** 2) / (2 * 60**2)), 12 * (110 - y) / 220])
    truths, expected = [], []
    for depth, duration in zip((0, 0.5, 1), _DURATIONS, strict=True):
        warp = petlab.Warp(fine.grid, depth * field)
        activity, mu = (petlab.Image(warp.forward(image), fine.grid) for image in (fine.activity, fine.mu))
        data = petlab.simulation.acquire(
            activity, case.beam, mu=mu, scale=float(case.model.factors) * duration
        )
        truths.append(activity.resample(case.grid).array)
        expected.append(data.expected)
    return case, truths, expected


@claim(
    15,
    "Gated MLACF with a virtual reference, over MLACF of each gate alone: variance and bias in three "
    "gates. Then whether a specific reference is noisiest in its own gate",
    "Variance 0.27 to 0.54, below 0.65; bias at most 1.1; it is",
)
def gated_noise() -> Finding:
    """Twenty realisations; 10 × 24 updates against 5 × 24."""
    (case, truths, expected), rng = _gates(), np.random.default_rng(15)
    runs = []
    for _ in range(_REALISATIONS):
        counts = [rng.poisson(mean).astype(np.float32) for mean in expected]
        images = [last(petlab.mlacf(case.model, gate, subsets=24, iterations=5)).activity for gate in counts]
        for reference in (None, 0):
            found = last(
                petlab.gated_mlacf(
                    [case.model] * 3, counts, reference_gate=reference, subsets=24, iterations=10
                )
            )
            images += [warp.forward(found.activity) for warp in found.warp]
        runs.append(
            [image * (truth.sum() / image.sum()) for image, truth in zip(images, truths * 3, strict=True)]
        )
    ensembles = [
        Ensemble(each, truth) for each, truth in zip(np.swapaxes(runs, 0, 1), truths * 3, strict=True)
    ]
    alone, virtual, specific = np.reshape([(e.noise[case.body] ** 2).mean() for e in ensembles], (3, 3))
    bias = np.reshape([abs(e.bias[case.body]).mean() for e in ensembles], (3, 3))
    variances, biases, is_noisiest = virtual / alone, bias[1] / bias[0], specific.argmax() == 0
    value = "; ".join(", ".join(f"{ratio:.2f}" for ratio in ratios) for ratios in (variances, biases))
    holds = variances.max() < 0.65 and biases.max() <= 1.1 and is_noisiest
    return Finding(f"{value}; it is{'' if is_noisiest else ' not'}", bool(holds))
