"""Short vectors of doubles for kernels.

The rows of a sparse factor are too short and too scattered for the compiler to vectorize loops over them, so the
kernels name their vectors. LLVM maps each to the widest registers that the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FUSE = ("contract",)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"lanes{width}")
        self.width = width


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, target: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    at = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [at]), target.as_pointer())


def _splat(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, width), None))


def _loader(width: int) -> Callable[..., Any]:
    def load(_: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.VectorType(ir.DoubleType(), width)
            return builder.load(_address(context, builder, signature, arguments, vector), typ=vector, align=8)

        return Lanes(width)(array, at), emit

    return intrinsic(load)


# load4(array, at) and load8(array, at) read array.flat[at : at + width], with no check of bounds.
load4, load8 = _loader(4), _loader(8)


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=8)

    return types.void(array, at, lanes), emit


@intrinsic
def make4(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), 4), None)
        for k, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INDEX(k))
        return vector

    return Lanes(4)(*[types.float64] * 4), emit


@intrinsic
def split4(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_element(arguments[0], _INDEX(k)) for k in range(4)])

    return types.UniTuple(types.float64, 4)(lanes), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """lanes (op) lanes and lanes (op) number, lane by lane."""

    @type_callable(operation)
    def typer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and b in (a, types.float64) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.float64)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        if not isinstance(signature.args[1], Lanes):
            b = _splat(builder, b, a.type.count)
        return getattr(builder, instruction)(a, b, flags=_FUSE)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
