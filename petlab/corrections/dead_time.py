"""Counts lost while a detector block is busy."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from petlab.corrections.singles import Singles
from petlab.errors import PetlabError


@dataclass(frozen=True)
class DeadTime:
    """The textbook dead-time models, with constants of your own. This is not any vendor's formula.

    Parameters
    ----------
    tau_ns : float
        How long a block is busy after a single, in ns.
    paralysable : bool
        Whether a single that arrives while the block is busy prolongs that time.
    block : pair of ints
        The rings and the crystals in a ring that are busy together.
    """

    tau_ns: float
    _: KW_ONLY
    paralysable: bool = False
    block: tuple[int, int] = (1, 1)

    def __post_init__(self) -> None:
        if not 0 <= self.tau_ns < math.inf or len(self.block) != 2 or min(self.block) < 1:
            raise PetlabError(
                f"{self} is not usable: give a time of 0 ns or more, and a block of (rings, crystals)."
            )

    def live_fraction(self, observed_per_s: ArrayLike) -> np.ndarray:
        """Observed over true rate, for a block that observes so many singles per second."""
        from scipy.special import lambertw  # slow to import

        busy = np.asarray(observed_per_s, float) * self.tau_ns * 1e-9
        most = 1 / math.e if self.paralysable else 1.0
        if busy.max() >= most:
            raise PetlabError(
                f"A block counted {np.max(observed_per_s):,.0f} singles per second, but a dead time of "
                f"{self.tau_ns:g} ns allows fewer than {most / self.tau_ns * 1e9:,.0f}. Check the time and the block."
            )
        return np.exp(lambertw(-busy).real) if self.paralysable else 1 - busy

    def per_crystal(self, singles: Singles) -> np.ndarray:
        """Each crystal's live fraction, shaped (rings, crystals). A pair's is the product of two.

        It is a root mean square over time, weighted by the true rate, so that the product is right
        while the rate changes.
        """
        samples, rings, crystals = singles.counts.shape
        along, around = self.block
        if rings % along or crystals % around:
            raise PetlabError(
                f"Blocks of {along} × {around} do not tile {rings} rings of {crystals} crystals."
            )
        counts = singles.counts.reshape(samples, rings // along, along, -1, around).sum(
            axis=(2, 4), dtype=float
        )
        live = self.live_fraction(counts / np.diff(singles.edges_s)[:, None, None])
        weights = (counts / live).sum(axis=(1, 2)) + np.finfo(float).tiny
        return np.sqrt(np.average(live**2, axis=0, weights=weights)).repeat(along, 0).repeat(around, 1)
