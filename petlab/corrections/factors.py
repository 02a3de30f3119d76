"""Everything that multiplies a line integral."""

from dataclasses import dataclass

import numpy as np

from petlab.corrections.attenuation import event_survival, sinogram_survival
from petlab.corrections.pairs import PairFactors
from petlab.geometry import Events, SinogramLayout
from petlab.image import Image


@dataclass(frozen=True)
class LineFactors:
    """Efficiency times survival. The efficiency includes time and decay; μ is in the gantry, in 1/mm."""

    efficiency: PairFactors
    mu: Image | None
    given: np.ndarray | None = None  # further factors from a file, as a sinogram of span 1

    def at(self, events: Events) -> np.ndarray:
        """The factor of each event."""
        factors = self.efficiency.at(events)
        if self.mu is not None:
            factors *= event_survival(self.mu, events)
        if self.given is not None:
            factors *= events.lookup(self.given, self._every_line)
        return factors

    def sinogram(self, layout: SinogramLayout, views: np.ndarray | None = None) -> np.ndarray:
        """The factor of each bin: the mean over its ring pairs."""
        factors = self.efficiency.sinogram(layout, views)
        if layout.pairs_per_plane.max() > 1:
            factors /= layout.pairs_per_plane[:, None].astype(np.float32)
        if self.mu is not None:
            factors *= sinogram_survival(self.mu, layout, views)
        return factors

    def of_views(self, views: np.ndarray) -> np.ndarray:
        """The factor of every line in some views, as `Model` wants for events."""
        factors = self.sinogram(self._every_line, views)
        return factors if self.given is None else factors * self.given[views]

    @property
    def _every_line(self) -> SinogramLayout:
        return SinogramLayout(self.efficiency.scanner, span=1, tof=False)
