"""The one way that kernels are compiled: without the GIL, and cached on disk."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which vector code needs; NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function that keeps strict floating-point order."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered into vector instructions."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call. It must allocate nothing: it counts no references to its arrays."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(function, error_model="numpy", **options))


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        numba.config.CACHE_DIR = _private_temporary_folder()
        dispatcher = numba.njit(function, cache=True, **options)
    _load_without_the_compiler(getattr(dispatcher, "_cache", None))
    return cast(Function, dispatcher)


def _load_without_the_compiler(cache: Any) -> None:
    """numba imports its whole compiler before it looks in the cache, a tenth of a short run. Cached code needs only
    the runtime. A numba whose cache is built otherwise is left as it is."""
    if not hasattr(cache, "_load_overload"):
        return

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with suppress(OSError):  # then it is compiled
            return cache._load_overload(signature, context)

    cache.load_overload = load


def _private_temporary_folder() -> str:
    """A folder that lasts between runs. The cache holds code, so nobody else may be able to write there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"gridmor-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return str(folder)
    return tempfile.mkdtemp(prefix="gridmor-cache-")


class _CompilerWatch:
    """Adds up the time spent compiling or loading kernels, so that no timing need include it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.on_first_compile: Callable[[], None] | None = None
        self._depth, self._since, self._lock = 0, 0.0, threading.Lock()
        event.Listener.register(_CompilerWatch)
        event.register("numba:compiler_lock", self)
        event.register("numba:compile", self)

    def notify(self, happening: Any) -> None:
        with self._lock:
            if happening.kind == "numba:compile" and (tell := self.on_first_compile):
                self.on_first_compile = None
                tell()
            now = time.perf_counter()
            self.seconds += now - self._since if self._depth else 0.0
            self._depth, self._since = self._depth + (1 if happening.is_start else -1), now


compiler = _CompilerWatch()
