"""Random numbers inside kernels, several times faster than calls to a NumPy generator.

The state is four uint64, which each draw changes. The algorithm is Doty-Humphrey's SFC64, as in NumPy.
"""

import math

import numpy as np

from petlab.kernels.compiler import inline

_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT = np.array([1, 3, 11, 24, 40], np.uint64)


def seeded_state(rng: np.random.Generator) -> np.ndarray:
    """A fresh state, drawn from the caller's generator."""
    return np.random.SFC64(rng.integers(2**63, size=3)).state["state"]["state"]


@inline
def uniform(state: np.ndarray) -> float:
    """From 0 up to, but not including, 1."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    bits = a + b + counter
    state[0], state[1] = b ^ (b >> _ELEVEN), c + (c << _THREE)
    state[2], state[3] = ((c << _LEFT) | (c >> _RIGHT)) + bits, counter + _ONE
    return float(np.int64(bits >> _ELEVEN)) * 2.0**-53


@inline
def exponential(state: np.ndarray) -> float:
    """With mean 1."""
    return -math.log(1 - uniform(state))


@inline
def in_disc(state: np.ndarray) -> tuple[float, float, float]:
    """A point in the unit disc, and its squared radius. This is faster than a sine and a cosine."""
    while True:
        u, v = 2 * uniform(state) - 1, 2 * uniform(state) - 1
        if 0 < u * u + v * v < 1:
            return u, v, u * u + v * v


@inline
def normal(state: np.ndarray) -> float:
    """With mean 0 and variance 1."""
    u, _, square = in_disc(state)
    return u * math.sqrt(-2 * math.log(square) / square)
