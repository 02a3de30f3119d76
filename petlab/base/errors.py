"""Refusing bad input, missing extras and work too large for memory; and warning of doubtful input."""

import importlib
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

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


def require_extra(module: str, extra: str, what: str) -> ModuleType:
    """Import a module that an extra installs, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PetlabError(
            f"{what} needs {module}, which is not installed. Install petlab with the extra [{extra}], "
            f"or run: python -m pip install {module}"
        ) from None


def available_bytes() -> float:
    """The computer's memory, or any lower limit of a container or a cluster's job."""
    import psutil  # slow to import

    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text(encoding="utf-8").rpartition("::/")[2].strip())
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text(encoding="ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise `PetlabError` if there is known to be less memory than this."""
    if needed_bytes > (have := available_bytes()):
        raise PetlabError(
            f"{what} would need about {needed_bytes / 1e9:,.1f} GB, and this computer has {have / 1e9:.1f}. {remedy}"
        )


def non_negative(name: str, values: ArrayLike, shape: tuple[int, ...], broadcast: bool = False) -> np.ndarray:
    """`values` as an array, checked to be finite, not negative, and to broadcast to `shape`."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise PetlabError(f"The {name} must be numbers, not {type(values).__name__}.")
    try:
        whole = np.broadcast_to(array, shape)
    except ValueError:
        raise PetlabError(f"The shape of the {name} is {array.shape}, which does not fit {shape}.") from None
    if array.size and not 0 <= array.min() <= array.max() < np.inf:
        raise PetlabError(
            f"The {name} must be finite and not negative, but span {array.min()} to {array.max()}."
        )
    return whole if broadcast and array.shape != whole.shape else array
