"""Compton scatter of 511 keV photons, and how likely a scanner is to accept them."""

import math

import numpy as np

from petlab.geometry import Scanner
from petlab.geometry.tof import FWHM_PER_SIGMA

_ELECTRON_KEV = 511.0


def total_cross_section(energy: np.ndarray | float) -> np.ndarray:
    """The Klein-Nishina cross-section in units of the classical electron radius squared; energy in 511 keV."""
    k = np.asarray(energy, float)
    log = np.log1p(2 * k)
    return (
        2
        * np.pi
        * (
            (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
            + log / (2 * k)
            - (1 + 3 * k) / (1 + 2 * k) ** 2
        )
    )


def accepted_per_steradian(scanner: Scanner, cosine: np.ndarray) -> np.ndarray:
    """The chance per steradian of scattering by this angle and being accepted, relative to no scatter."""
    energy = 1 / (2 - cosine)
    per_steradian = energy**2 * (energy + 1 / energy - 1 + cosine**2) / 2 / total_cross_section(1.0)
    return (
        per_steradian
        * _in_window(scanner, energy * _ELECTRON_KEV)
        / _in_window(scanner, np.array(_ELECTRON_KEV))
    )


def _in_window(scanner: Scanner, energy_kev: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr  # slow to import

    sigma_kev = (
        np.sqrt(energy_kev) * math.sqrt(_ELECTRON_KEV) * scanner.energy_resolution / FWHM_PER_SIGMA + 1e-6
    )
    low, high = scanner.energy_window_kev
    return np.asarray(ndtr((high - energy_kev) / sigma_kev) - ndtr((low - energy_kev) / sigma_kev))
