"""Which effects a Monte Carlo includes, and the constants that they need."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from petlab.corrections.dead_time import DeadTime
from petlab.errors import PetlabError
from petlab.kernels.photons import ELECTRON_KEV

ACOLLINEARITY_FWHM_DEG = 0.5

# In water at 511 keV, the share of μ that is photoelectric; and how fast it grows as the energy falls.
_PHOTOELECTRIC_SHARE, _PHOTOELECTRIC_POWER = 1.9e-4, 3.1


class Nuclide(NamedTuple):
    """A positron emitter. The range is the mean distance from decay to annihilation in water."""

    half_life_s: float
    branching_ratio: float
    range_mm: float


NUCLIDES = {
    "F-18": Nuclide(6586.2, 0.9686, 0.6),
    "C-11": Nuclide(1221.8, 0.9975, 1.1),
    "N-13": Nuclide(597.9, 0.9982, 1.5),
    "O-15": Nuclide(122.24, 0.9990, 2.5),
    "Ga-68": Nuclide(4062.6, 0.8891, 2.9),
    "Rb-82": Nuclide(75.45, 0.9543, 5.9),
}


@dataclass(frozen=True, kw_only=True)
class Physics:
    """The effects in a Monte Carlo. Set any switch to False to see the data without it.

    The energy window, and the energy and timing resolutions, are fields of the `Scanner`.

    Parameters
    ----------
    nuclide : str
        "F-18", "C-11", "N-13", "O-15", "Ga-68" or "Rb-82".
    decay, positron_range, non_collinearity, energy_resolution, timing_resolution : bool
    attenuation : bool
        Without it, photons never interact in the body, so there is no scatter either.
    scatter : bool
        Without it, a photon that interacts in the body is lost.
    randoms : bool
        Without them, only photons from one decay are paired, and the scan has no singles or delayeds.
    absorption : float
        The chance that the most efficient crystal stops a photon that reaches it.
    dead_time : DeadTime, optional
        Singles within the energy window make their block busy.
    window_ps : float
        Full width of the coincidence window of a scanner without TOF. With TOF it is all the TOF bins.
    """

    nuclide: str = "F-18"
    decay: bool = True
    positron_range: bool = True
    non_collinearity: bool = True
    attenuation: bool = True
    scatter: bool = True
    energy_resolution: bool = True
    timing_resolution: bool = True
    randoms: bool = True
    absorption: float = 0.85
    dead_time: DeadTime | None = None
    window_ps: float = 6000.0

    def __post_init__(self) -> None:
        if self.nuclide not in NUCLIDES:
            raise PetlabError(f"Unknown nuclide '{self.nuclide}'. Use one of {', '.join(NUCLIDES)}.")
        if not 0 < self.absorption <= 1:
            raise PetlabError(f"absorption must be above 0 and at most 1, not {self.absorption}.")
        if not 0 < self.window_ps < math.inf:
            raise PetlabError(f"window_ps must be a positive number, not {self.window_ps}.")


def interaction_tables(cutoff_kev: float) -> tuple[np.ndarray, np.ndarray]:
    """For each whole keV up to 511: μ over its value at 511 keV, and the chance of a scatter.

    That is the share of all interactions that are Compton scatters and leave more than `cutoff_kev`.
    """
    energy = np.arange(ELECTRON_KEV + 1).clip(1)
    compton = _cross_section(energy, 2.0)
    per_electron = (1 - _PHOTOELECTRIC_SHARE) / compton[-1]
    mu = per_electron * compton + _PHOTOELECTRIC_SHARE * (ELECTRON_KEV / energy) ** _PHOTOELECTRIC_POWER
    widest = np.clip(ELECTRON_KEV / cutoff_kev - ELECTRON_KEV / energy, 0, 2)
    return mu, per_electron * _cross_section(energy, widest) / mu


def _cross_section(energy_kev: np.ndarray, widest: np.ndarray | float) -> np.ndarray:
    """The Klein-Nishina formula, integrated over 1 - cos θ from 0 to `widest`, in units of π r_e²."""
    turn = (np.arange(512)[:, None] + 0.5) / 512 * widest
    kept = 1 / (1 + energy_kev / ELECTRON_KEV * turn)
    return np.mean(kept**2 * (kept + 1 / kept - turn * (2 - turn)), axis=0) * widest
