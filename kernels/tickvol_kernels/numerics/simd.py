"""Explicit SIMD values for numba: 16 float32, 16 uint32 or 8 float64 in one LLVM vector.

A loop written on these is vectorised on every processor, in registers as wide as it has, and adds in one
fixed order. Results therefore never depend on alignment or on the optimiser's choices. Arithmetic and
comparisons work lane by lane, and a scalar operand is spread across the lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # Of 32 bits each.

Vector = Any  # For annotations: values exist only inside compiled code.


class _VectorType(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Vector({element}, {count})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _filled_with(element: Any) -> _VectorType:
    return _VectorType(element, LANES * 32 // element.bitwidth)


def _first_vector(*operands: Any) -> Any:
    return next((each for each in operands if isinstance(each, _VectorType)), None)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(order))(order))


def _spread(context: Any, builder: Any, vector: _VectorType, kinds: Any, values: Any) -> list[Any]:
    """Operands as vectors of one type."""

    def one(kind: Any, value: Any) -> Any:
        if isinstance(kind, _VectorType):
            return value
        scalar = context.cast(builder, value, kind, vector.element)
        first = builder.insert_element(
            context.get_value_type(vector)(ir.Undefined), scalar, ir.IntType(32)(0)
        )
        return _shuffle(builder, first, [0] * vector.count)

    return [one(kind, value) for kind, value in zip(kinds, values, strict=True)]


def _binary(functions: tuple[Any, ...], emit: Callable[..., Any], *, compares: bool = False) -> None:
    """Teach numba an operator. `emit` takes the builder and two vectors."""

    def result(left: Any, right: Any) -> Any:
        vector = _first_vector(left, right)
        if vector is None or not all(
            each == vector or isinstance(each, types.Number) for each in (left, right)
        ):
            return None
        return _VectorType(types.boolean, vector.count) if compares else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(
            builder, *_spread(context, builder, _first_vector(*signature.args), signature.args, values)
        )

    for function in functions:
        type_callable(function)(lambda _: result)
        for kinds in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
            lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return getattr(builder, name)(left, right)
        # Naming one flag keeps numba from adding the rest of fast-math, which would reorder sums.
        return getattr(builder, f"f{name}")(left, right, flags=["contract"])

    return emit


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def maximum(left: Vector, right: Vector) -> Vector:
    """The larger in each lane; `right` where either is NaN."""
    raise NotImplementedError("only for compiled code")


def minimum(left: Vector, right: Vector) -> Vector:
    """The smaller in each lane; `right` where either is NaN."""
    raise NotImplementedError("only for compiled code")


_binary((operator.add, operator.iadd), _arithmetic("add"))
_binary((operator.sub, operator.isub), _arithmetic("sub"))
_binary((operator.mul, operator.imul), _arithmetic("mul"))
_binary((operator.truediv, operator.itruediv), _arithmetic("div"))
_binary((operator.xor, operator.ixor), ir.IRBuilder.xor)
_binary((operator.and_,), ir.IRBuilder.and_)
_binary((operator.lshift,), ir.IRBuilder.shl)
_binary((operator.rshift,), ir.IRBuilder.lshr)
_binary((operator.lt,), lambda builder, left, right: builder.fcmp_ordered("<", left, right), compares=True)
_binary((maximum,), _larger)
_binary((minimum,), _smaller)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, context.get_value_type(_filled_with(kind.dtype)).as_pointer())


def _is_row(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The vector that begins at `array[start]`. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return (_filled_with(array.dtype)(array, types.intp), emit) if _is_row(array) else None


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (value,) = _spread(context, builder, _filled_with(array.dtype), [vector], values[2:])
        builder.store(value, _address(context, builder, array, *values[:2]), align=1)

    return (types.void(array, types.intp, vector), emit) if _is_row(array) else None


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """A float32 vector with one value in every lane."""
    vector = _filled_with(types.float32)
    return vector(scalar), lambda context, builder, _, values: _spread(
        context, builder, vector, [scalar], values
    )[0]


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    vector = _first_vector(chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_spread(context, builder, vector, signature.args[1:], values[1:]))

    return vector(mask, chosen, otherwise), emit


def _unary(emit: Callable[..., Any], result: Callable[[Any], Any] = lambda vector: vector) -> Any:
    """A function of one vector. `emit` takes the builder, the vector and the result's LLVM type."""

    @intrinsic
    def function(_: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0], context.get_value_type(signature.return_type))

        return result(vector)(vector), lower

    return function


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any, kind: Any) -> Any:
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
        return builder.call(function, [value])

    return emit


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any, kind: Any) -> Any:
        while half := value.type.count // 2:
            halves = (_shuffle(builder, value, list(range(start, start + half))) for start in (0, half))
            value = combine(builder, *halves)
        scalar = builder.extract_element(value, ir.IntType(32)(0))
        return scalar if scalar.type == kind else builder.fpext(scalar, kind)

    return emit


def _power_of_two(builder: Any, whole: Any, kind: Any) -> Any:
    width, fraction, bias = (32, 23, 127) if isinstance(kind.element, ir.FloatType) else (64, 52, 1023)
    # Adding 2^fraction leaves the biased exponent in the lowest bits, with no conversion to an integer.
    shifted = builder.fadd(whole, kind([float(2**fraction + bias)] * kind.count), flags=["contract"])
    integers = ir.VectorType(ir.IntType(width), kind.count)
    return builder.bitcast(
        builder.shl(builder.bitcast(shifted, integers), integers([fraction] * kind.count)), kind
    )


sqrt = _unary(_llvm("sqrt"))
absolute = _unary(_llvm("fabs"))
nearest = _unary(_llvm("rint"))
power_of_two = _unary(_power_of_two)
total = _unary(_fold(_arithmetic("add")), lambda _: types.float64)
largest = _unary(_fold(_larger), lambda _: types.float64)
bits_of = _unary(ir.IRBuilder.bitcast, lambda _: _filled_with(types.uint32))
from_bits = _unary(ir.IRBuilder.bitcast, lambda _: _filled_with(types.float32))
from_signed = _unary(ir.IRBuilder.sitofp, lambda _: _filled_with(types.float32))
