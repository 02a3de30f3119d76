"""How petlab's kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}}


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL so that threads can share the work."""
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # numba found no folder in which it may write
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def inline(function: Function) -> Function:
    """Compile a part of a kernel into each of its callers."""
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))
