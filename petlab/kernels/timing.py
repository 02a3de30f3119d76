"""The TOF profile of the sheet kernels, without a call to exp or erf."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from petlab.kernels.compiler import inline
from petlab.kernels.lanes import maximum, minimum, splat

CUT_SIGMAS = 3.5  # leaves out 0.05% of the Gaussian, which the rest makes up


class Timing(NamedTuple):
    """TOF bins along a line, symmetric about its middle. `sigma_mm` is 0 without TOF."""

    sigma_mm: float = 0.0
    bin_mm: float = 0.0
    n_bins: int = 1


def _fit_cumulative() -> tuple[float, ...]:
    """The cut Gaussian's integral from 0 to x, x in cuts, as coefficients of x¹⁵, x¹³, ... x."""
    erf = np.vectorize(math.erf)
    series = chebyshev.chebinterpolate(lambda x: erf(x * CUT_SIGMAS / math.sqrt(2)), 15)
    odd = chebyshev.cheb2poly(series)[1::2]
    return tuple((odd / odd.sum() / 2)[::-1].tolist())


_C15, _C13, _C11, _C9, _C7, _C5, _C3, _C1 = _fit_cumulative()


@inline
def cumulative(distance: Any) -> Any:
    """The share of a point's counts up to a distance from it, less a half."""
    x = minimum(maximum(distance, splat(-1)), splat(1))
    y = x * x
    return x * (_C1 + y * (_C3 + y * (_C5 + y * (_C7 + y * (_C9 + y * (_C11 + y * (_C13 + y * _C15)))))))


@inline
def bin_share(to_centre: Any, half_width: Any) -> Any:
    """The share of a point's counts in a bin, for distances in units of `cut_mm`.

    It is a difference of one cumulative curve, so the bins add up to 1 whatever their width.
    """
    return maximum(cumulative(to_centre + half_width) - cumulative(to_centre - half_width), splat(0))


@inline
def cut_mm(timing: Timing, node_mm: float) -> float:
    """Where to cut the Gaussian. Sharing steps between nodes blurs too, so that variance is taken off."""
    variance = timing.sigma_mm**2
    return CUT_SIGMAS * math.sqrt(max(variance - node_mm**2 / 6, variance / 4))
