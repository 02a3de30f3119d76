"""Sharing work between threads."""

import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_PRIVATE_BYTES = 2**30  # all threads' own arrays together
_LEAST_OPERATIONS = 500_000  # for each thread: about as long as it takes to start one
_IS_SHARED = contextvars.ContextVar("is_shared", default=False)


def in_threads(
    work: Callable[[int, int], Result],
    cost: int | np.ndarray,
    private_bytes: int = 0,
    operations: float = math.inf,
) -> list[Result]:
    """Call ``work(start, stop)`` on shares of a range, one in each thread, and list the results.

    `cost` is the number of equal items, or the cumulative cost before each item and after the last.
    Fewer threads run where each needs many `private_bytes`, or where there are few `operations` in all.
    ``numba.set_num_threads`` sets the most. Work that is already in a thread is not shared again.
    """
    n_items = len(cost) - 1 if isinstance(cost, np.ndarray) else cost
    n_threads = _threads(min(n_items, operations / _LEAST_OPERATIONS), private_bytes)
    if n_threads == 1:
        return [work(0, n_items)]
    shares = np.arange(1, n_threads) / n_threads
    cuts = np.searchsorted(cost, shares * cost[-1]) if isinstance(cost, np.ndarray) else shares * n_items
    edges = [0, *map(int, cuts), n_items]
    with ThreadPoolExecutor(n_threads - 1) as pool:
        others = [pool.submit(_alone(work), *share) for share in pairwise(edges[1:])]
        return [_alone(work)(0, edges[1]), *(other.result() for other in others)]


def each_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], private_bytes: int = 0
) -> Iterator[Result]:
    """``map(work, items)``, with whole items in threads. That shares their numpy steps too."""
    n_threads = _threads(len(items), private_bytes)
    if n_threads == 1 or 2 * n_threads < _threads(math.inf, 0):  # then the kernels share their work better
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        for future in [pool.submit(_alone(work), item) for item in items]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _threads(most: float, private_bytes: int) -> int:
    if _IS_SHARED.get() or most < 2:
        return 1
    return max(1, int(min(numba.get_num_threads(), most, _PRIVATE_BYTES // max(private_bytes, 1))))


def _alone(work: Callable[..., Result]) -> Callable[..., Result]:
    context = contextvars.copy_context()
    context.run(_IS_SHARED.set, True)
    return lambda *arguments: context.run(work, *arguments)
