"""Progress bars for long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_IS_WANTED = ContextVar("progress", default=True)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Hide, unless `wanted`, the bars of readers, which are too deep to be told."""
    token = _IS_WANTED.set(wanted and _IS_WANTED.get())
    try:
        yield
    finally:
        _IS_WANTED.reset(token)


def progress_bar(description: str, total: int, enabled: bool = True) -> Any:
    """A tqdm bar on standard error that appears after a second and leaves nothing behind."""
    from tqdm import tqdm

    return tqdm(
        desc=description,
        total=total,
        disable=not (enabled and _IS_WANTED.get()),
        delay=1,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        bar_format="{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} to go",
    )
