"""Expected random coincidences, from singles or from the delayed window."""

import math
from collections.abc import Iterable

import numpy as np

from petlab.corrections.fan_sums import fan_sums, solve_fan_sums
from petlab.corrections.pairs import PairFactors
from petlab.corrections.singles import Singles
from petlab.geometry import Events, Scanner

_PRIOR_COUNTS = 25  # crystals are taken to differ from their ring's and column's mean by about 1/√25


def randoms_from_singles(scanner: Scanner, singles: Singles, half_life_s: float | None = None) -> PairFactors:
    """Randoms in each pair of crystals over the whole coincidence window: 2τ ∫ s_i s_j dt.

    All crystals' rates are taken to follow one time course, which the samples measure. Within a sample
    they decay with `half_life_s`. Randoms are flat in TOF, and already include the efficiencies.
    """
    seconds, totals = np.diff(singles.edges_s), singles.counts.sum(axis=(1, 2), dtype=float)
    mean_square = 1 / seconds
    if half_life_s:
        decay_per_s = math.log(2) / half_life_s
        mean_square = decay_per_s / 2 / np.tanh(decay_per_s * seconds / 2)
    per_s = (totals / (totals.sum() or 1)) ** 2 @ mean_square
    return PairFactors(
        scanner, singles.counts.sum(axis=0, dtype=float) * math.sqrt(singles.window_ps * 1e-12 * per_s)
    )


def randoms_from_delayeds(scanner: Scanner, delayeds: Iterable[Events]) -> PairFactors:
    """Randoms in each pair of crystals, with far less noise than the delayed counts themselves.

    Randoms factorise as s_i s_j, so one number for each crystal is fitted to its sum over all partners.
    Where those sums are small they are drawn towards the product of a ring's and a column's mean.
    """
    counts = fan_sums(scanner, delayeds)
    if not counts.any():
        return PairFactors(scanner, 0.0)
    separable = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    trust = separable / (separable + _PRIOR_COUNTS)
    counts = trust * counts + (1 - trust) * separable
    rings = np.arange(scanner.n_rings)
    axial = abs(rings[:, None] - rings) <= scanner.max_ring_difference
    around = np.zeros((scanner.n_crystals,) * 2)
    around[tuple(np.moveaxis(scanner.line_crystals, -1, 0))] = 1
    return PairFactors(scanner, solve_fan_sums(counts, axial, around + around.T))
