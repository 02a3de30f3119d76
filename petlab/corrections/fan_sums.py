"""Fan sums: each crystal's coincidences with all its partners."""

from collections.abc import Iterable

import numpy as np

from petlab.geometry import Events, Scanner

_ITERATIONS = 300  # a narrow source tells a crystal only slowly from those that face it


def fan_sums(scanner: Scanner, pieces: Iterable[Events]) -> np.ndarray:
    """The coincidences in which each crystal took part, shaped (rings, crystals)."""
    sums = np.zeros(scanner.n_rings * scanner.n_crystals)
    for events in pieces:
        for ring, crystal in zip((events.ring_a, events.ring_b), events.crystals, strict=True):
            sums += np.bincount(ring.astype(np.intp) * scanner.n_crystals + crystal, events.counts, len(sums))
    return sums.reshape(scanner.n_rings, scanner.n_crystals)


def solve_fan_sums(sums: np.ndarray, axial: np.ndarray, around: np.ndarray) -> np.ndarray:
    """The e for which ``sums = e * (axial @ e @ around)``: the Poisson maximum-likelihood factors.

    `axial` [ring, ring] and `around` [crystal, crystal] weigh each partner, and are symmetric.
    """
    factors = (sums > 0).astype(float)
    for _ in range(_ITERATIONS):
        partners = axial @ factors @ around
        # The plain update swings to and fro in scale; the geometric mean damps it.
        factors = np.sqrt(factors * np.divide(sums, partners, out=np.zeros_like(factors), where=partners > 0))
    return factors
