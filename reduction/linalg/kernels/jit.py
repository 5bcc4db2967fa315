"""The one way that kernels are compiled: without the GIL, and cached on disk."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from reduction.linalg.kernels.cache import KernelCache, digest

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
    return cast(Function, _dispatcher(function, options | {"error_model": "numpy"}))


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = _dispatcher(function, options)
    if hasattr(dispatcher, "_cache"):  # a numba that is built otherwise compiles in each run: slow, but right
        dispatcher._cache = KernelCache(dispatcher)
    return cast(Function, dispatcher)


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    if function.__closure__:  # closures of one function would share a symbol, and one could be called for another
        function.__qualname__ += digest([cell.cell_contents for cell in function.__closure__])
    return numba.njit(function, **options)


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
