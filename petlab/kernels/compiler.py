"""How petlab's kernels are compiled."""

import contextlib
import gc
import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, serialize
from numba.core.runtime import rtsys

from petlab.base.display import announce

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL so that threads can share the work."""
    try:
        compiled = numba.njit(function, cache=True, nogil=True, **_OPTIONS)
        if not numba.config.DISABLE_JIT:
            compiled._cache._cache_file = _CodeFiles(function, Path(compiled._cache.cache_path))
            compiled._cache.load_overload = partial(_load, compiled._cache)
            compiled._compilation_chain_init_hook = lambda: (
                None
            )  # other packages' extensions can wait for the compiler
    except (RuntimeError, OSError):  # there is no folder to write in, or no source to read
        compiled = numba.njit(function, nogil=True, **_OPTIONS)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a part of a kernel into each of its callers."""
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def is_yet_to_be_stored(compiled: Any) -> bool:
    """Whether a kernel has a place on disk, and no code there or in memory."""
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    return isinstance(files, _CodeFiles) and not compiled.signatures and not files.has_code()


def _load(store: Any, signature: Any, context: Any) -> Any:
    """Machine code needs only numba's allocator. numba would first import its whole compiler, which takes a second."""
    rtsys.initialize(context)
    return store._load_overload(signature, context)


@cache
def _sources_digest() -> str:
    return _digest([path.read_bytes() for path in sorted(Path(__file__).parent.rglob("[!.]*.py"))])


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class _CodeFiles:
    """A kernel's machine code on disk, valid while no file in this folder changes.

    numba's own store misses a change in a callee's file. It also numbers its files through an index, so two
    processes that compile at once can take one number. Here a file's name says what it holds.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        own_source = hashlib.sha256(Path(inspect.getfile(function)).read_bytes()).digest()
        self._stamp = _digest(_sources_digest(), own_source, numba.__version__).encode()
        self._name = f"{function.__module__}.{function.__name__}-{sys.implementation.cache_tag}"
        # A named folder may serve many installations: equal ones share code, and others keep apart.
        named = numba.config.CACHE_DIR
        shared = Path(named, f"petlab-{_sources_digest()}-{numba.__version__}")
        self._folder = shared if named and folder.is_relative_to(named) else folder

    def _path(self, key: tuple[Any, ...]) -> Path:
        types, processor = key[:2]
        return self._folder / f"{self._name}-{_digest(types, processor, numba.config.BOUNDSCHECK)}.nbc"

    def load(self, key: tuple[Any, ...]) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):  # absent or cut short
            stamp, _, pickled = self._path(key).read_bytes().partition(b"\n")
            if stamp == self._stamp:
                stored_key, code = pickle.loads(pickled)
                return code if stored_key == key else None
        return None

    def save(self, key: tuple[Any, ...], code: Any) -> None:
        scratch = self._folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):  # a full disk costs only another compilation
            self._folder.mkdir(exist_ok=True)
            try:
                scratch.write_bytes(self._stamp + b"\n" + serialize.dumps((key, code)))
                scratch.replace(self._path(key))
            finally:
                scratch.unlink(missing_ok=True)

    def has_code(self) -> bool:
        with contextlib.suppress(OSError):
            return any(
                path.read_bytes().startswith(self._stamp) for path in self._folder.glob(f"{self._name}-*.nbc")
            )
        return False

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)


class _Announcer(event.Listener):
    """Says, once, why the first use is slow, and pauses the collection of garbage.

    A kernel that is loaded from the disk raises no event.
    """

    has_spoken = False
    _paused_for: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not dispatcher.py_func.__module__.startswith("petlab."):
            return
        if gc.isenabled():  # the compiler's many small objects would cost a twelfth of its time
            self._paused_for = dispatcher
            gc.disable()
        if not self.has_spoken:
            self.has_spoken = True
            announce(
                "petlab is compiling its kernels for this processor. That takes some seconds, and is done once."
            )

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _Announcer())
