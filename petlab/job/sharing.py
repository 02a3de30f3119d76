"""Slow work that a scan's corrections find done: for the whole scan before its frames, or by an idle thread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from petlab.corrections.attenuation import LineFactors
from petlab.corrections.scatter_estimation import ScatterEstimate
from petlab.data.crystals import PairFactors
from petlab.geometry import Events, Grid
from petlab.operators import EventProjector, Model
from petlab.operators.model import Ready, making_sensitivities

_EVEN_LOSSES = 0.005  # a frame whose dead time sets any crystal further apart needs its own sensitivities


class SharedWork(NamedTuple):
    """What the frames of a scan need not repeat. `models` have no events, and keep a grid's sensitivities."""

    factors: LineFactors
    scatter: ScatterEstimate | None
    models: dict[tuple[Grid, bool], Model]

    def share(self, efficiency: PairFactors) -> tuple[float, bool]:
        """A frame's efficiency over the scan's, and whether it is alike for all crystals."""
        whole = self.factors.efficiency.per_crystal
        ratios = efficiency.per_crystal[whole > 0] / whole[whole > 0]
        mean = float(ratios.mean(dtype=float)) if ratios.size else 1.0
        return mean**2, bool((abs(ratios - mean) <= _EVEN_LOSSES * mean).all())


class Ahead(NamedTuple):
    """Sensitivities that are made before their model, since they need neither the events nor the scatter."""

    factors: LineFactors
    grid: Grid
    tof: bool
    ready: Ready

    def is_for(self, factors: LineFactors, grid: Grid, tof: bool) -> bool:
        """They are not, once the map has been mended, or for a gate."""
        is_same = factors.mu is self.factors.mu and factors.efficiency is self.factors.efficiency
        return is_same and (grid, tof) == (self.grid, self.tof)

    def steps(self, like: Events, subsets: int) -> Iterator[None]:
        """One for each subset."""
        return making_sensitivities(
            without_events(like, self.factors, self.grid, self.tof), subsets, self.ready
        )


def without_events(like: Events, factors: LineFactors, grid: Grid, tof: bool) -> Model:
    """A model that has only the sensitivities of one with such events."""
    projector = EventProjector(like[np.arange(0)], grid, tof=tof)
    return Model(projector, line_factors=factors, support=like.scanner.field_of_view(grid))
