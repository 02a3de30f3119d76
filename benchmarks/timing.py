"""Timing one piece of work."""

import time
from collections.abc import Callable

import numpy as np


def best_time(work: Callable[[], np.ndarray], runs: int = 9) -> tuple[float, np.ndarray]:
    """The shortest of some runs, stopping once they have taken 8 s, and the result."""
    seconds: list[float] = []
    while len(seconds) < runs and sum(seconds) < 8:
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result
