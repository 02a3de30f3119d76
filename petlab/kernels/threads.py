"""Sharing work between threads. The caller works too, and does whatever no other thread is free for."""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import pairwise
from typing import TypeVar

import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_PRIVATE_BYTES = 2**30  # all threads' own arrays together
_LEAST_OPERATIONS = 500_000  # for each share: several times as long as it takes to hand one over
_IS_SHARED = contextvars.ContextVar("is_shared", default=False)


def in_threads(
    work: Callable[[int, int], Result],
    cost: int | np.ndarray,
    private_bytes: int = 0,
    operations: float = math.inf,
    shares_each: int = 1,
) -> list[Result]:
    """Call ``work(start, stop)`` on shares of a range, `shares_each` for each thread, and list the results.

    `cost` is the number of equal items, or the cumulative cost before each item and after the last.
    Fewer threads run where each needs many `private_bytes`, or where there are few `operations` in all.
    ``numba.set_num_threads`` sets the most. Work that is already in a thread is not shared again.
    """
    n_items = len(cost) - 1 if isinstance(cost, np.ndarray) else cost
    # A private array takes about an operation for each four bytes, to clear it and to add it to the others.
    most = min(n_items, operations / _LEAST_OPERATIONS, max(2, 4 * operations / max(private_bytes, 1)))
    n_threads = _threads(most, private_bytes)
    if n_threads == 1:
        return [work(0, n_items)]
    n_shares = n_threads * int(min(shares_each, most / n_threads))
    shares = np.arange(1, n_shares) / n_shares
    cuts = np.searchsorted(cost, shares * cost[-1]) if isinstance(cost, np.ndarray) else shares * n_items
    edges = [0, *map(int, cuts), n_items]
    return list(_shared_out([partial(work, *share) for share in pairwise(edges)], n_threads))


def each_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], private_bytes: int = 0
) -> Iterator[Result]:
    """``map(work, items)``, with whole items in threads. That shares their numpy steps too."""
    n_threads = _threads(len(items), private_bytes)
    if n_threads == 1 or 2 * n_threads < _threads(math.inf, 0):  # then the kernels share their work better
        return map(work, items)
    return _shared_out([partial(work, item) for item in items], n_threads)


@contextmanager
def meanwhile(steps: Iterable[object]) -> Iterator[None]:
    """Lend one thread, if there are several, to go through `steps` until the block ends.

    They are work that may be wanted later. Their errors are dropped, since it is then done again. The block
    does not wait for a step that is under way.
    """
    is_over = threading.Event()

    def go_through() -> None:
        for _ in () if is_over.is_set() else steps:
            if is_over.is_set():
                return

    if _threads(2, 0) > 1:
        _pool(numba.get_num_threads()).submit(_alone(go_through))
    try:
        yield
    finally:
        is_over.set()


def _shared_out(tasks: Sequence[Callable[[], Result]], n_threads: int) -> Iterator[Result]:
    """The tasks' results in their order, whichever thread did each."""
    results = deque(Future[Result]() for _ in tasks)
    waiting = deque(zip(map(_alone, tasks), results, strict=True))

    def do_one() -> bool:
        try:
            task, result = waiting.popleft()
        except IndexError:
            return False
        try:
            result.set_result(task())
        except BaseException as error:
            result.set_exception(error)
            raise
        return True

    pool = _pool(numba.get_num_threads())
    others = [pool.submit(lambda: all(iter(do_one, False))) for _ in range(n_threads - 1)]
    try:
        while results:
            while not results[0].done() and do_one():
                pass
            yield results.popleft().result()
    finally:
        waiting.clear()
        wait([other for other in others if not other.cancel()])


@lru_cache(maxsize=1)
def _pool(n_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads - 1, "petlab")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _threads(most: float, private_bytes: int) -> int:
    if _IS_SHARED.get() or most < 2:
        return 1
    return max(1, int(min(numba.get_num_threads(), most, _PRIVATE_BYTES // max(private_bytes, 1))))


def _alone(work: Callable[[], Result]) -> Callable[[], Result]:
    context = contextvars.copy_context()
    context.run(_IS_SHARED.set, True)
    return partial(context.run, work)
