"""Vectors of 16 float32 lanes for numba.

They are generic LLVM vectors: one register with AVX-512, two with AVX2, four on ARM.
Arrays must be contiguous; an index counts elements from the start and is not checked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.VectorType(ir.FloatType(), 2)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any = _FLOATS
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    if value_type == _LANES:
        return value
    scalar = context.cast(builder, value, value_type, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, [0] * LANES))


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _LANES(value), lambda context, builder, _sig, args: _as_lanes(context, builder, args[0], value)


@intrinsic
def lane_numbers(_typing: Any) -> Any:
    """0, 1, ..., 15."""
    return _LANES(), lambda *_: ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)])


@intrinsic
def load(_typing: Any, array: Any, _index: Any) -> Any:
    """The 16 values of a float32 array from an index on."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return (_LANES(array, types.intp), generate) if array.dtype == types.float32 else None


@intrinsic
def store(_typing: Any, array: Any, _index: Any, _lanes: Any) -> Any:
    """Write 16 values to a float32 array, or their integer parts to an int32 array."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        values = builder.fptosi(args[2], _INTS) if array.dtype == types.int32 else args[2]
        builder.store(values, _address(context, builder, array, args[0], args[1], values.type), align=4)

    return (types.void(array, types.intp, _LANES), generate) if array.dtype.bitwidth == 32 else None


@intrinsic
def whole_part(_typing: Any, _lanes: Any) -> Any:
    """Each lane rounded towards zero."""
    return _LANES(_LANES), lambda _c, builder, _s, args: builder.sitofp(
        builder.fptosi(args[0], _INTS), _FLOATS
    )


@intrinsic
def transpose_tile(
    _typing: Any, source: Any, _start: Any, _stride: Any, target: Any, _target_start: Any, _target_stride: Any
) -> Any:
    """Copy a 16 × 16 tile with rows and columns exchanged. Each tile is an array, a start and a row stride."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        def row(array_type: Any, array: Any, start: Any, stride: Any, number: int) -> Any:
            index = builder.add(start, builder.mul(stride, stride.type(number)))
            return _address(context, builder, array_type, array, index)

        half = LANES // 2
        zips = [ir.Constant(_INTS, [at + i // 2 + i % 2 * LANES for i in range(LANES)]) for at in (0, half)]
        rows = [builder.load(row(source, args[0], args[1], args[2], n), align=4) for n in range(LANES)]
        for _ in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[n], rows[n + half], mask) for n in range(half) for mask in zips
            ]
        for n, values in enumerate(rows):
            builder.store(values, row(target, args[3], args[4], args[5], n), align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _pair_addresses(context: Any, builder: Any, array_type: Any, array: Any, indices: Any) -> list[Any]:
    whole = builder.fptosi(indices, _INTS)
    lanes = (
        builder.zext(builder.extract_element(whole, _INTS.element(n)), ir.IntType(64)) for n in range(LANES)
    )
    return [_address(context, builder, array_type, array, index, _PAIR) for index in lanes]


def _picked(builder: Any, one: Any, other: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen))


@intrinsic
def load_pairs(_typing: Any, array: Any, _indices: Any) -> Any:
    """The values of a float32 array at each lane's index, and those just after them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            builder.load(address, align=4) for address in _pair_addresses(context, builder, array, *args)
        ]
        while len(parts) > 2:
            parts = [
                _picked(builder, a, b, range(2 * a.type.count))
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        halves = [_picked(builder, parts[0], parts[1], range(first, 2 * LANES, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_LANES, 2)(array, _LANES), generate


@intrinsic
def add_pairs(_typing: Any, array: Any, _indices: Any, _first: Any, _second: Any) -> Any:
    """Add to a float32 array at each lane's index, and just after it. Lanes may share an index."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        for lane, address in enumerate(_pair_addresses(context, builder, array, args[0], args[1])):
            pair = _picked(builder, args[2], args[3], (lane, lane + LANES))
            builder.store(builder.fadd(builder.load(address, align=4), pair), address, align=4)

    return types.void(array, _LANES, _LANES, _LANES), generate


@intrinsic
def prefetch(_typing: Any, array: Any, _index: Any) -> Any:
    """Start to fetch a place in an array into the cache. An index outside it does no harm."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        address, whole = _address(context, builder, array, args[0], args[1], ir.IntType(8)), _INTS.element
        signature = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(
            function, [address, whole(1), whole(2), whole(1)]
        )  # to write, in the second level, as data

    return types.void(array, types.intp), generate


def _lane_by_lane(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic of two operands, either of which may be a plain number."""

    @intrinsic
    def binary(_typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
            operands = [_as_lanes(context, builder, *pair) for pair in zip(args, (left, right), strict=True)]
            return instruction(builder, *operands)

        return _LANES(left, right), generate

    return binary


def _overload_arithmetic(name: str, *operators: Any) -> None:
    binary = _lane_by_lane(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
        return (lambda left, right: binary(left, right)) if _LANES in (left, right) else None

    for python_operator in operators:
        overload(python_operator, jit_options={"forceinline": True})(choose)


minimum = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_overload_arithmetic("fadd", operator.add, operator.iadd)
_overload_arithmetic("fsub", operator.sub)
_overload_arithmetic("fmul", operator.mul)
