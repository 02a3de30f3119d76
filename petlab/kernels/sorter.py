"""The electronics after the crystals: dead time and the coincidence sorter. Singles come in time order."""

import numpy as np

from petlab.kernels.compiler import kernel


@kernel
def survive_dead_time(time_ps: np.ndarray, block: np.ndarray, tau_ps: float, paralysable: bool) -> np.ndarray:
    """Which singles find their block idle."""
    is_live = np.empty(len(time_ps), np.bool_)
    busy_until = np.full(block.max() + 1 if len(block) else 0, -np.inf)
    for single, time in enumerate(time_ps):
        is_live[single] = time >= busy_until[block[single]]
        if is_live[single] or paralysable:
            busy_until[block[single]] = time + tau_ps
    return is_live


@kernel
def find_pairs(time_ps: np.ndarray, start: int, stop: int, least_ps: float, most_ps: float) -> np.ndarray:
    """Pair each single from `start` to `stop` with every one that came from `least_ps` to `most_ps` before.

    The result is [earlier or later, pair].
    """
    pairs = np.empty((2, 0), np.int32)
    for is_writing in (False, True):
        found = oldest = 0
        for later in range(start, stop):
            while time_ps[later] - time_ps[oldest] >= most_ps:
                oldest += 1
            earlier = oldest
            while earlier < later and time_ps[later] - time_ps[earlier] >= least_ps:
                if is_writing:
                    pairs[0, found], pairs[1, found] = earlier, later
                found, earlier = found + 1, earlier + 1
        if not is_writing:
            pairs = np.empty((2, found), np.int32)
    return pairs
