"""A barrier for threads inside a kernel, where a step is too short to go back to Python for one."""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from reduction.linalg.kernels.jit import inline

_SPINS_BEFORE_YIELDING = 2000
_RELEASE_ALL = 2**62


def new_barrier() -> np.ndarray:
    return np.zeros(1, np.int64)


def release(barrier: np.ndarray) -> None:
    """Let every thread through for good: one that was to arrive never will."""
    barrier[0] = _RELEASE_ALL


@inline
def wait(barrier: np.ndarray, arrivals: int) -> None:
    """Arrive, and go on once there have been this many arrivals in all."""
    _arrive(barrier)
    spins = 0
    while _arrived(barrier) < arrivals:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:  # the thread that we wait for may need this core
            _yield_core()


@intrinsic
def _arrive(_: Any, barrier: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        counter = context.make_array(barrier)(context, builder, arguments[0]).data
        builder.atomic_rmw("add", counter, ir.IntType(64)(1), "seq_cst")

    return types.void(barrier), emit


@intrinsic
def _arrived(_: Any, barrier: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = context.make_array(barrier)(context, builder, arguments[0]).data
        return builder.load_atomic(counter, "acquire", 8, typ=ir.IntType(64))

    return types.int64(barrier), emit


@intrinsic
def _yield_core(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.void(), emit
