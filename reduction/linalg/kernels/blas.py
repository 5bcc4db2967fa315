"""SciPy's BLAS and LAPACK, called from kernels.

A routine's address differs from run to run, so a kernel that is to be cached takes it as an argument.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LEFT, RIGHT, UPPER, PLAIN, TRANSPOSED = np.frombuffer(b"LRUNT", np.uint8)


def routines(*names: str) -> tuple[int, ...]:
    """The addresses of these routines, such as "blas.dgemm" and "lapack.dpotrf"."""
    return tuple(get_cython_function_address(*f"scipy.linalg.cython_{name}".rsplit(".", 1)) for name in names)


@intrinsic
def call(_: Any, routine: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays, numbers and letters, each passed by reference as Fortran has it."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                passed = {types.uint8: kind, types.float64: kind}.get(kind, types.intc)
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, passed))
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(given[0], prototype.as_pointer()), pointers)

    return types.void(routine, arguments), emit
