"""Counts of single photons in each crystal."""

from dataclasses import dataclass

import numpy as np

from petlab.errors import PetlabError
from petlab.operators.model import non_negative


@dataclass(frozen=True, eq=False, repr=False)
class Singles:
    """The singles that each crystal counted in consecutive intervals.

    Attributes
    ----------
    counts : array shaped (samples, rings, crystals)
        Counts, not rates.
    edges_s : array of samples + 1 times
        Sample k covers ``edges_s[k]`` to ``edges_s[k + 1]``, in s since the start of the scan.
    window_ps : float
        The full width of the coincidence window ("2τ"), in ps.
    """

    counts: np.ndarray
    edges_s: np.ndarray
    window_ps: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", non_negative("singles", self.counts, np.shape(self.counts)))
        object.__setattr__(self, "edges_s", np.asarray(self.edges_s, float))
        if self.counts.ndim != 3 or not len(self.counts) or self.edges_s.shape != (len(self.counts) + 1,):
            raise PetlabError(
                "Singles are shaped (samples, rings, crystals), with one edge more than samples."
            )
        if not ((np.diff(self.edges_s) > 0).all() and 0 < self.window_ps < np.inf):
            raise PetlabError("Singles need times that increase, and a positive coincidence window.")

    @property
    def duration_s(self) -> float:
        """The time that the samples cover, in s."""
        return float(self.edges_s[-1] - self.edges_s[0])

    def between(self, start_s: float, stop_s: float) -> "Singles":
        """The singles of an interval. The first and last samples are cut, or stretched, at their own rate."""
        inner = self.edges_s[1:-1]
        first, last = np.searchsorted(inner, start_s, "right"), np.searchsorted(inner, stop_s, "left")
        edges = np.array([start_s, *inner[first:last], stop_s])
        share = np.diff(edges) / np.diff(self.edges_s[first : last + 2])
        counts = self.counts[first : last + 1]
        if (share != 1).any():
            counts = counts * share[:, None, None].astype(np.float32)
        return Singles(counts, edges, self.window_ps)

    def __repr__(self) -> str:
        return f"<{self.counts.sum(dtype=float):,.0f} singles in {len(self.counts)} samples over {self.duration_s:g} s>"
