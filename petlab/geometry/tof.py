"""Timing resolution and time-of-flight bins."""

import math
from dataclasses import dataclass

import numpy as np

from petlab.errors import PetlabError

MM_PER_PS = 0.299792458 / 2  # a time difference moves the annihilation by half the light path
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class TimeOfFlight:
    """Timing resolution and the bins of the time difference.

    The bins lie symmetrically about the middle of a line. Their index grows from end A to end B.

    Parameters
    ----------
    fwhm_ps : float
        Coincidence timing resolution, in ps.
    bin_ps : float
        Width of one bin, in ps.
    n_bins : int
        Number of bins. Together they make the coincidence window.
    """

    fwhm_ps: float
    bin_ps: float
    n_bins: int

    def __post_init__(self) -> None:
        if not (0 < self.fwhm_ps < math.inf and 0 < self.bin_ps < math.inf and 1 <= self.n_bins < 2**15):
            raise PetlabError(f"{self} is not usable: give positive widths and from 1 to 32,767 bins.")

    @classmethod
    def covering(cls, length_mm: float, fwhm_ps: float) -> "TimeOfFlight":
        """Bins of half the FWHM that hold every count from an object `length_mm` across."""
        bin_ps = fwhm_ps / 2
        if not bin_ps > 0:
            raise PetlabError(f"The timing resolution must be positive, not {fwhm_ps} ps.")
        reach_ps = length_mm / 2 / MM_PER_PS + 1.5 * fwhm_ps
        return cls(fwhm_ps, bin_ps, 2 * math.ceil(reach_ps / bin_ps - 0.5) + 1)

    @property
    def sigma_mm(self) -> float:
        """Standard deviation of the measured position along the line, in mm."""
        return self.fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA

    @property
    def bin_mm(self) -> float:
        """Length of line that one bin covers, in mm."""
        return self.bin_ps * MM_PER_PS

    @property
    def centres_mm(self) -> np.ndarray:
        """Distance of each bin's centre from the middle of the line towards end B, in mm."""
        return (np.arange(self.n_bins) - (self.n_bins - 1) / 2) * self.bin_mm

    def mashed(self, factor: int) -> "TimeOfFlight":
        """The same window with every `factor` neighbouring bins merged."""
        if factor < 1 or self.n_bins % factor:
            divisors = [n for n in range(1, self.n_bins + 1) if self.n_bins % n == 0]
            raise PetlabError(f"{self.n_bins} TOF bins cannot be mashed by {factor}. Use one of {divisors}.")
        return TimeOfFlight(self.fwhm_ps, self.bin_ps * factor, self.n_bins // factor)
