"""Short vectors of singles or doubles for kernels.

The rows of a sparse factor are too short and too scattered for the compiler to vectorize loops over them, so the
kernels name their vectors. LLVM maps each to the widest registers that the processor has.

A kernel is generic in width and precision by taking a `template`: a tuple of zeros, whose type says both. An argument
named `like` is read for its type alone.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

Vector = Any  # in a kernel: a number for each lane
Template = tuple[np.floating, ...]

CACHE_LINE = 64  # bytes
_FUSE = ("contract",)
_INDEX = ir.IntType(32)
_FLUSH_BITS = 0x8040  # of x86's MXCSR: flush to zero, and denormals are zero


def template(width: int, dtype: type = np.float64) -> Template:
    return (dtype(0),) * width


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, width: int, dtype: Any = types.float64) -> None:
        super().__init__(f"lanes{width}_{dtype}")
        self.width, self.dtype = width, dtype


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width))


def _emitting(signature: Any, emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns, for an `emit` that needs only the builder and the arguments."""
    return signature, lambda _context, builder, _signature, arguments: emit(builder, *arguments)


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(picks)), list(picks)))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, target: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    at = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [at]), target.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, arguments, vector), typ=vector, align=4)


@intrinsic
def load(_: Any, array: Any, at: Any, like: Any) -> Any:
    """array.flat[at : at + width], with no check of bounds."""
    return (like(array, at, like), _emit_load) if array.dtype == like.dtype else None


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)

    return (types.void(array, at, lanes), emit) if array.dtype == lanes.dtype else None


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    lanes = like if isinstance(like, Lanes) else Lanes(like.count, like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def width_of(_: Any, like: Any) -> Any:
    return _emitting(types.intp(like), lambda *_: cgutils.intp_t(like.width))


@intrinsic
def lower(_: Any, lanes: Any, like: Any) -> Any:
    """The first lanes, as many as `like` has; or fewer, repeated."""
    picks = [k % lanes.width for k in range(like.width)]
    return _emitting(like(lanes, like), lambda builder, a, _: _shuffle(builder, a, a, picks))


@intrinsic
def upper(_: Any, lanes: Any, like: Any) -> Any:
    """The lanes after those of `lower`; zeros if there are none."""
    picks = range(like.width, 2 * like.width)
    return _emitting(like(lanes, like), lambda builder, a, _: _shuffle(builder, a, ir.Constant(a.type, None), picks))


@intrinsic
def join(_: Any, a: Any, b: Any, like: Any) -> Any:
    """The lanes of a and then of b, as many as `like` has."""
    return _emitting(like(a, b, like), lambda builder, a, b, _: _shuffle(builder, a, b, range(like.width)))


@intrinsic
def eight(_: Any, like: Any) -> Any:
    """Eight zeros."""
    lanes = Lanes(8, like.dtype)
    return lanes(like), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def load_halves(_: Any, array: Any, row: Any, half: Any, like: Any) -> Any:
    """Of an array whose rows are two of `half`, the first halves and the second ones of as many rows as fill `like`."""
    both, w = Lanes(2 * like.width, like.dtype), half.width

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = builder.mul(arguments[1], arguments[1].type(2 * w))
        rows = _emit_load(context, builder, both(*signature.args), [arguments[0], at])
        picks = [k // w * 2 * w + k % w for k in range(like.width)]
        halves = [_shuffle(builder, rows, rows, [pick + skip for pick in picks]) for skip in (0, w)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(like, 2)(array, types.intp, half, like), emit


@intrinsic
def interleave(_: Any, a: Any, b: Any, half: Any) -> Any:
    """The rows that `load_halves` would split into a and b."""
    w = half.width
    picks = [k // (2 * w) * w + k % w + k // w % 2 * a.width for k in range(2 * a.width)]
    return _emitting(Lanes(2 * a.width, a.dtype)(a, b, half), lambda builder, a, b, _: _shuffle(builder, a, b, picks))


@intrinsic
def stretch(_: Any, a: Any, half: Any) -> Any:
    """The first lanes, each repeated for the width of `half`."""
    picks = [k // half.width for k in range(a.width)]
    return _emitting(a(a, half), lambda builder, a, _: _shuffle(builder, a, a, picks))


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, as where either is NaN."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _emitting(a(a, b, then, otherwise), emit)


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _emitting(types.boolean(a, b), emit)


@intrinsic
def _clear_sign(_: Any, a: Any) -> Any:
    bits = a.dtype.bitwidth
    mask = ir.Constant(ir.VectorType(ir.IntType(bits), a.width), [2 ** (bits - 1) - 1] * a.width)
    return _emitting(a(a), lambda b, lanes: b.bitcast(b.and_(b.bitcast(lanes, mask.type), mask), lanes.type))


# Lane by lane. Where one of two is NaN, min gives the second and max the first.
overload(abs)(lambda a: (lambda a: _clear_sign(a)) if isinstance(a, Lanes) else None)
overload(min)(lambda a, b: (lambda a, b: where_less(a, b, a, b)) if isinstance(a, Lanes) else None)
overload(max)(lambda a, b: (lambda a, b: where_less(a, b, b, a)) if isinstance(a, Lanes) else None)


@intrinsic
def flush_subnormals(_: Any, flush: Any) -> Any:
    """Have this thread take subnormal numbers as 0, or stop that. A waveform that decays ends in them, and x86
    computes with them a hundred times slower."""

    def emit(builder: Any, on: Any) -> None:
        if platform.machine().lower() in ("x86_64", "amd64"):
            word, kind = cgutils.alloca_once(builder, _INDEX), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
            address = [builder.bitcast(word, cgutils.voidptr_t)]
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), address)
            cleared = builder.and_(builder.load(word), _INDEX(~_FLUSH_BITS))
            builder.store(builder.select(on, builder.or_(cleared, _INDEX(_FLUSH_BITS)), cleared), word)
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), address)

    return _emitting(types.void(types.boolean), emit)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """lanes (op) lanes and lanes (op) number, lane by lane."""

    @type_callable(operation)
    def typer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and (b == a or isinstance(b, types.Float)) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Float)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (a, b), (lanes, other) = arguments, signature.args
        if not isinstance(other, Lanes):
            number = context.cast(builder, b, other, lanes.dtype)
            first = builder.insert_element(ir.Constant(a.type, None), number, _INDEX(0))
            b = _shuffle(builder, first, first, [0] * lanes.width)
        return getattr(builder, instruction)(a, b, flags=_FUSE)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
