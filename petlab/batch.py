"""Many independent pieces of work, in this process or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from petlab.errors import PetlabError
from petlab.extras import require_extra
from petlab.io.pieces import Pieces
from petlab.progress import announce, progress_bar, showing_progress

_CONNECTING_S = 15
_ATTEMPTS = 3


def run_many(
    work: Callable[..., Any],
    tasks: Iterable[Any],
    *,
    shared: Mapping[str, Any] | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Any]:
    """List ``work(task, **shared)`` for each task: noise realisations, settings to sweep, frames or gates.

    Parameters
    ----------
    work : function
    tasks : iterable
    shared : dict, optional
        Keywords for every call, such as a scan or a model. They are sent to each worker once.
    seed : int, optional
        Adds the keyword `rng`: a generator that depends only on the seed and on the task's place in the list.
    scheduler : dask.distributed.Client or str, optional
        A client, or a scheduler's address. The default is this process. A worker that dies loses only its
        current task, which another takes.
    folder : path, optional
        Keeps each result as it is finished, so that the same call goes on where it stopped. Results must then
        be Images or arrays of numbers. Another seed, function name or task is noticed, as far as the task's repr
        shows it. A change to the function's code or to `shared` is not: use a new folder then.
    progress : bool

    Examples
    --------
    >>> run_many(lambda mean, rng: rng.poisson(mean) > 50, [10, 100], seed=0)
    [False, True]
    """
    listed, keywords = list(tasks), dict(shared or {})
    if seed is not None and seed < 0:
        raise PetlabError(f"The seed must be 0 or more, not {seed}.")
    pieces = None if folder is None else Pieces(folder, work, listed, seed)
    results = pieces.finished() if pieces else {}
    left = {number: task for number, task in enumerate(listed) if number not in results}
    with ExitStack() as stack:
        stack.enter_context(showing_progress(progress))
        bar = stack.enter_context(progress_bar("Tasks", len(left)))
        runs: Iterable[tuple[int, Any]] = (
            (n, _run(work, task, keywords, seed, n)) for n, task in left.items()
        )
        if scheduler is not None and left:
            client = stack.enter_context(_connected(scheduler)) if isinstance(scheduler, str) else scheduler
            runs = _on_cluster(client, work, left, keywords, seed)
        for number, result in runs:
            results[number] = pieces.keep(number, result) if pieces else result
            bar.update()
    return [results[number] for number in range(len(listed))]


def _run(work: Callable[..., Any], task: Any, shared: dict[str, Any], seed: int | None, number: int) -> Any:
    return work(task, **shared, **({} if seed is None else {"rng": np.random.default_rng([seed, number])}))


def _connected(address: str) -> Any:
    distributed = require_extra("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECTING_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PetlabError(
            f"No Dask scheduler answers at {address}: {error}. Start one with 'dask scheduler'."
        ) from None
    return client


def _on_cluster(
    client: Any, work: Callable[..., Any], tasks: dict[int, Any], shared: dict[str, Any], seed: int | None
) -> Iterator[tuple[int, Any]]:
    distributed, left = require_extra("distributed", "cluster", "A scheduler"), dict(tasks)
    for _ in range(_ATTEMPTS):
        if not client.nthreads():
            announce("The scheduler has no workers yet. Waiting for one; Ctrl-C gives up.")
            client.wait_for_workers(1)
        (sent,) = client.scatter([_Parcel(shared)], broadcast=True, hash=False)
        futures = {
            client.submit(_open, work, _Parcel(task), sent, seed, n, pure=False): n
            for n, task in left.items()
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                # A task is cancelled when every worker that held the shared data has died.
                if not future.cancelled():
                    yield futures[future], future.result()
                    del left[futures[future]]
        except distributed.KilledWorker:
            raise PetlabError(
                "One task killed every worker that tried it. They may lack the memory."
            ) from None
        finally:
            client.cancel([*futures, sent])
        if not left:
            return
    raise PetlabError(f"Workers kept dying, and {len(left)} tasks are unfinished. See the cluster's logs.")


class _Parcel:
    """Keeps Dask from looking inside."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


def _open(work: Callable[..., Any], task: _Parcel, shared: _Parcel, seed: int | None, number: int) -> Any:
    with showing_progress(False):
        return _run(work, task.contents, shared.contents, seed, number)
