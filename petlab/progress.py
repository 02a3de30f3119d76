"""Progress bars for long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_IS_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Show or hide all the bars within. Once hidden, they stay so."""
    token = _IS_WANTED.set(wanted and _IS_WANTED.get() is not False)
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def is_asked_for() -> bool:
    """Whether a job shows its progress. An algorithm called alone shows none, since its caller owns the loop."""
    return bool(_IS_WANTED.get())


def announce(message: str) -> None:
    """Explain a wait on standard error, unless progress is hidden."""
    if _IS_WANTED.get() is not False:
        print(message, file=sys.stderr, flush=True)


def progress_bar(description: str, total: int, enabled: bool = True) -> Any:
    """A tqdm bar on standard error that appears after a second and leaves nothing behind."""
    from tqdm import tqdm

    return tqdm(
        desc=description,
        total=total,
        disable=not enabled or _IS_WANTED.get() is False,
        delay=1,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        bar_format="{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} to go",
    )
