"""Sharing a kernel's work between threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba
import numpy as np

Result = TypeVar("Result")

_PRIVATE_BYTES = 2**30  # all threads' own images together


def in_threads(
    work: Callable[[int, int], Result], cost: int | np.ndarray, private_bytes: int = 0
) -> list[Result]:
    """Call ``work(start, stop)`` on shares of a range, one in each thread, and list the results.

    `cost` is the number of equal items, or the cumulative cost before each item and after the last.
    Fewer threads run where each needs many `private_bytes`. ``numba.set_num_threads`` sets the most.
    """
    n_items = len(cost) - 1 if isinstance(cost, np.ndarray) else cost
    n_threads = max(1, min(numba.get_num_threads(), n_items, _PRIVATE_BYTES // max(private_bytes, 1)))
    if n_threads == 1:
        return [work(0, n_items)]
    shares = np.arange(1, n_threads) / n_threads
    cuts = np.searchsorted(cost, shares * cost[-1]) if isinstance(cost, np.ndarray) else shares * n_items
    edges = [0, *map(int, cuts), n_items]
    with ThreadPoolExecutor(n_threads - 1) as pool:
        others = pool.map(work, edges[1:-1], edges[2:])
        return [work(0, edges[1]), *others]
