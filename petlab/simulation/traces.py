"""Made-up breathing, in the three patterns of Liu et al. (2009)."""

import math
from typing import NamedTuple

import numpy as np

from petlab.errors import PetlabError
from petlab.motion import Trace
from petlab.simulation.objects import require_positive

_STEP_S = 0.1
_BREATHS_PER_DRIFT = 5


class _Pattern(NamedTuple):
    power: int  # of the sine: a higher one rests for longer when breathed out
    period_spread: float
    depth_spread: float
    drift: float  # of the baseline, in usual depths


PATTERNS = {
    "A": _Pattern(6, 0.08, 0.08, 0.0),
    "B": _Pattern(2, 0.05, 0.04, 0.0),
    "C": _Pattern(2, 0.2, 0.3, 0.25),
}


def breathing_trace(
    kind: str,
    duration_s: float = 180.0,
    amplitude_mm: float = 20.0,
    *,
    rng: np.random.Generator,
    period_s: float = 4.0,
) -> Trace:
    """How far the diaphragm has moved towards the feet, in mm, every 0.1 s.

    Parameters
    ----------
    kind : {"A", "B", "C"}
        A rests for long when breathed out. B is regular, and spends as long in as out. C is irregular in
        depth and period, and its baseline drifts.
    duration_s : float
    amplitude_mm : float
        The trace runs from 0 to this.
    rng : numpy.random.Generator
    period_s : float
        The usual length of a breath.

    Examples
    --------
    >>> breathing_trace("B", 60, 15, rng=np.random.default_rng(0))
    <Trace of 601 samples from 0 to 60 s, amplitude 0 to 15>
    """
    if kind not in PATTERNS:
        raise PetlabError(f"There is no breathing of type '{kind}'. Use one of {', '.join(PATTERNS)}.")
    require_positive(duration_s=duration_s, amplitude_mm=amplitude_mm, period_s=period_s)
    pattern, n_breaths = PATTERNS[kind], math.ceil(2 * duration_s / period_s) + 2
    periods_s = period_s * rng.lognormal(0, pattern.period_spread, n_breaths).clip(0.5, 2)
    depths = rng.lognormal(0, pattern.depth_spread, n_breaths)
    baselines = pattern.drift * rng.standard_normal(n_breaths)

    time_s = np.linspace(0, duration_s, max(round(duration_s / _STEP_S), 1) + 1)
    breaths = np.interp(time_s, np.cumsum([0, *periods_s]), np.arange(n_breaths + 1))
    depth = depths[breaths.astype(int)] * np.sin(np.pi * breaths) ** pattern.power
    depth += np.interp(breaths / _BREATHS_PER_DRIFT, np.arange(n_breaths), baselines)
    depth -= depth.min()
    return Trace(time_s, depth / (depth.max() or 1) * amplitude_mm, f"the simulated trace of type {kind}")
