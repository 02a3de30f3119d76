"""The one error and the one warning that petlab raises for bad input."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class PetlabError(ValueError):
    """Input that petlab cannot use. The message names the cause and the remedy."""


class PetlabWarning(UserWarning):
    """Input that petlab can use, but that the user should know about."""


def warn(message: str) -> None:
    """Raise a `PetlabWarning` at the user's own line, unless warnings are being held."""
    if (held := _HELD.get()) is not None:
        if message not in held:
            held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "petlab":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PetlabWarning, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """List the warnings within, in place of raising them. `warnings.catch_warnings` would mix up threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
