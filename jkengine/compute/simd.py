"""Explicit vectors for Numba kernels.

LLVM's loop vectoriser leaves most of a loop over 30 scenarios to scalar code. Here a ``Vector`` is
eight float64 lanes, which LLVM splits to suit the processor, and ``lanewise`` turns a formula
written for NumPy or JAX into vector instructions, so that all backends share one source.
"""

import inspect
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jkengine._types import Floats
from jkengine.compute import elementary

LANES = 8
_REAL = ir.VectorType(ir.DoubleType(), LANES)
_WORD = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    pass


_vector = _VectorType("Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REAL)


def _binary(real: str | None, word: str, swap: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    def apply(self: "Lanes", other: Any) -> "Lanes":
        pair = (self.like(other), self.value) if swap else (self.value, self.like(other))
        if self.value.type == _REAL and real is not None:
            return Lanes(self.builder, getattr(self.builder, real)(*pair, flags=_FUSE))
        return Lanes(self.builder, getattr(self.builder, word)(*pair))

    return apply


class Lanes:
    """An LLVM vector of float64 or uint64 that emits an instruction for each operator applied to it."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Any) -> Any:
        return other.value if isinstance(other, Lanes) else ir.Constant(self.value.type, [other] * LANES)

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "udiv"), _binary("fdiv", "udiv", swap=True)
    __and__, __or__, __xor__ = _binary(None, "and_"), _binary(None, "or_"), _binary(None, "xor")
    __lshift__, __rshift__ = _binary(None, "shl"), _binary(None, "lshr")

    def __lt__(self, other: Any) -> "Lanes":
        return Lanes(self.builder, self.builder.fcmp_ordered("<", self.value, self.like(other)))

    def __gt__(self, other: Any) -> "Lanes":
        return Lanes(self.builder, self.builder.fcmp_ordered(">", self.value, self.like(other)))

    def view(self, dtype: type) -> "Lanes":
        return Lanes(self.builder, self.builder.bitcast(self.value, _REAL if dtype is np.float64 else _WORD))

    def astype(self, dtype: type) -> "Lanes":
        """As float64. Words must be below 2⁵², which makes the conversion two instructions."""
        return self if self.value.type == _REAL else (self | 0x4330000000000000).view(dtype) - 2.0**52

    def call(self, name: str) -> "Lanes":
        signature = ir.FunctionType(_REAL, [_REAL])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{LANES}f64")
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def positions(self) -> "Lanes":
        """0, 1, ..., 7 in this vector's type."""
        return Lanes(self.builder, ir.Constant(self.value.type, list(range(LANES))))


def _where(condition: Lanes, yes: Any, no: Any) -> Lanes:
    model = next((one for one in (yes, no) if isinstance(one, Lanes)), Lanes(condition.builder, _REAL(None)))
    return Lanes(model.builder, model.builder.select(condition.value, model.like(yes), model.like(no)))


xp: Any = SimpleNamespace(
    where=_where,
    minimum=lambda a, b: _where(a < b, a, b),
    maximum=lambda a, b: _where(a > b, a, b),
    sqrt=lambda a: a.call("sqrt"),
    floor=lambda a: a.call("floor"),
    log=lambda a: elementary.log(a, xp),
    log1p=lambda a: elementary.log(a + 1.0, xp),
    exp=lambda a: elementary.exp_and_expm1(a, xp)[0],
    expm1=lambda a: elementary.exp_and_expm1(a, xp)[1],
)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Lanes:
    if kind == _vector:
        return Lanes(builder, value)
    element, vector = (types.float64, _REAL) if isinstance(kind, types.Float) else (types.uint64, _WORD)
    first = builder.insert_element(vector(None), context.cast(builder, value, kind, element), ir.IntType(32)(0))
    return Lanes(builder, builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None)))


def lanewise(formula: Callable[..., Any], outputs: int = 1) -> Any:
    """``formula`` as a Numba intrinsic on vectors. Scalars are broadcast: floats as reals, integers as words."""

    def typer(typing_context: Any, *kinds: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = formula(*(_broadcast(context, builder, *pair) for pair in zip(values, kinds, strict=True)))
            if outputs == 1:
                return result.value
            return context.make_tuple(builder, signature.return_type, [part.value for part in result])

        return (_vector if outputs == 1 else types.UniTuple(_vector, outputs))(*kinds), emit

    # Numba reads the number of arguments from the signature.
    names = ["typing_context", *inspect.signature(formula).parameters]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(typer)


def _overload_operator(operation: Callable[[Any, Any], Any], in_place: Callable[[Any, Any], Any]) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_broadcast(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return operation(a, b).value

    for spelling in (operation, in_place):
        type_callable(spelling)(lambda context: lambda a, b: _vector if _vector in (a, b) else None)
        for kinds in ((_vector, _vector), (_vector, types.Number), (types.Number, _vector)):
            lower_builtin(spelling, *kinds)(emit)


_overload_operator(operator.add, operator.iadd)
_overload_operator(operator.sub, operator.isub)
_overload_operator(operator.mul, operator.imul)
_overload_operator(operator.truediv, operator.itruediv)

splat = lanewise(lambda value: value)
minimum = lanewise(lambda a, b: xp.minimum(a, b))
maximum = lanewise(lambda a, b: xp.maximum(a, b))
exp = lanewise(lambda a: xp.exp(a))
below = lanewise(lambda a, b: _where(a < b, 1.0, 0.0))
"""A mask: 1 in the lanes where a < b, and 0 in the others."""
equal = lanewise(lambda a, b: _where(Lanes(a.builder, a.builder.fcmp_ordered("==", a.value, b.value)), 1.0, 0.0))
select = lanewise(lambda mask, yes, no: _where(mask > 0.5, yes, no))
first_lanes = lanewise(lambda count, value: _where(count.positions() < count, value, 0.0))


def _reduction(combine: Callable[[Lanes, Lanes], Lanes]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = Lanes(builder, values[0])
        for distance in (4, 2, 1):
            order = ir.VectorType(ir.IntType(32), LANES)([lane ^ distance for lane in range(LANES)])
            lanes = combine(lanes, Lanes(builder, builder.shuffle_vector(lanes.value, lanes.value, order)))
        return builder.extract_element(lanes.value, ir.IntType(32)(0))

    return intrinsic(lambda typing_context, vector: (types.float64(_vector), emit))


total, least, greatest = _reduction(operator.add), _reduction(xp.minimum), _reduction(xp.maximum)


@intrinsic
def any_below(typing_context: Any, vector: Any, limit: Any) -> Any:
    """Whether some lane is at most ``limit``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = Lanes(builder, values[0]) > _broadcast(context, builder, values[1], types.float64)
        return builder.icmp_unsigned("!=", builder.bitcast(above.value, ir.IntType(LANES)), ir.IntType(LANES)(-1))

    return types.boolean(_vector, types.float64), emit


def _address(builder: Any, values: Any) -> Any:
    return builder.bitcast(builder.gep(values[0], [values[1]]), _REAL.as_pointer())


@intrinsic
def load(typing_context: Any, start: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, values), align=8, typ=_REAL)

    return _vector(start, types.intp), emit


@intrinsic
def load_spaced(typing_context: Any, start: Any, index: Any, spacing: Any) -> Any:
    """Lane k is start[index + k·spacing]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, place = _REAL(None), values[1]
        for lane in range(LANES):
            number = builder.load(builder.gep(values[0], [place]), typ=ir.DoubleType())
            vector, place = builder.insert_element(vector, number, ir.IntType(32)(lane)), builder.add(place, values[2])
        return vector

    return _vector(start, types.intp, types.intp), emit


@intrinsic
def store(typing_context: Any, start: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(builder, values), align=8)
        return context.get_dummy_value()

    return types.void(start, types.intp, _vector), emit


@intrinsic
def pointer(typing_context: Any, array: Any) -> Any:
    """The start of a contiguous array, which the caller keeps alive. A pointer costs no reference counting."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), emit) if array.layout == "C" else None


@intrinsic
def advance(typing_context: Any, start: Any, count: Any) -> Any:
    return start(start, types.intp), lambda context, builder, signature, values: builder.gep(values[0], [values[1]])


def padded(count: int) -> int:
    """``count`` rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def row_stride(count: int) -> int:
    """Room for so many in an odd number of cache lines, so that rows do not compete for one cache set."""
    return padded(count) | LANES


def aligned_zeros(rows: int, columns: int) -> Floats:
    """A vector that straddles two cache lines costs two loads."""
    flat = np.zeros(rows * columns + LANES)
    skip = -flat.ctypes.data % 64 // 8
    return flat[skip : skip + rows * columns].reshape(rows, columns)
