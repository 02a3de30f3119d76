"""A breathing signal."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from petlab.errors import PetlabError
from petlab.io.atomic import staged
from petlab.io.files import PathLike

_SMOOTHING_S = 0.47  # well below half a breath, and above a sensor's ripple


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """How deeply the patient has breathed in, over time.

    Attributes
    ----------
    time_s : ndarray
        Increasing times, in s since the start of the scan.
    amplitude : ndarray
        In any unit. It grows on breathing in.
    name : str
        What to call it in messages and records.
    """

    time_s: np.ndarray
    amplitude: np.ndarray
    name: str = "the trace"

    def __post_init__(self) -> None:
        time_s, amplitude = np.array(self.time_s, float), np.array(self.amplitude, float)
        if time_s.ndim != 1 or time_s.shape != amplitude.shape or len(time_s) < 2:
            raise PetlabError(
                f"A trace needs two or more times, and an amplitude for each, not {time_s.shape} and "
                f"{amplitude.shape}."
            )
        if not (np.isfinite([time_s, amplitude]).all() and (np.diff(time_s) > 0).all()):
            raise PetlabError("A trace needs finite values, and times that increase.")
        object.__setattr__(self, "time_s", time_s)
        object.__setattr__(self, "amplitude", amplitude)

    def at(self, time_s: ArrayLike) -> np.ndarray:
        """The amplitude at these times, by linear interpolation."""
        return np.interp(np.asarray(time_s, float), self.time_s, self.amplitude)

    def inhaling(self, time_s: ArrayLike) -> np.ndarray:
        """Whether the amplitude, once smoothed, is rising at these times."""
        even = self.smooth(_SMOOTHING_S)
        return np.interp(np.asarray(time_s, float), even.time_s, np.gradient(even.amplitude)) > 0

    def smooth(self, fwhm_s: float) -> "Trace":
        """The trace at even times, after a Gaussian filter whose FWHM is `fwhm_s`, in s."""
        from scipy.ndimage import gaussian_filter1d  # slow to import

        if not 0 < fwhm_s < np.inf:
            raise PetlabError(f"The filter's FWHM must be a positive time, not {fwhm_s} s.")
        sigma_s = fwhm_s / np.sqrt(8 * np.log(2))
        time_s, step_s = np.linspace(self.time_s[0], self.time_s[-1], len(self.time_s), retstep=True)
        return Trace(time_s, gaussian_filter1d(self.at(time_s), sigma_s / step_s, mode="nearest"), self.name)

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns ``time_s,amplitude``."""
        with staged(path) as scratch:
            rows = np.column_stack([self.time_s, self.amplitude])
            np.savetxt(scratch, rows, "%.10g", ",", header="time_s,amplitude", comments="")

    def __repr__(self) -> str:
        return (
            f"<Trace of {len(self.time_s):,} samples from {self.time_s[0]:g} to {self.time_s[-1]:g} s, "
            f"amplitude {self.amplitude.min():.4g} to {self.amplitude.max():.4g}>"
        )
