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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_FLOATS, _VECTOR = ir.VectorType(ir.FloatType(), LANES), f"v{LANES}f32"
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


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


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


def _first_lanes(builder: Any, address: Any, count: Any, values: Any = None) -> Any:
    """Load so many lanes, with zeros after them, or store them. Masks are slow on some processors, so few need one."""
    counts = builder.shuffle_vector(
        builder.insert_element(
            ir.Constant(_INTS, None), builder.trunc(count, _INTS.element), _INTS.element(0)
        ),
        ir.Constant(_INTS, None),
        ir.Constant(_INTS, None),
    )
    arguments = [
        address,
        _INTS.element(4),
        builder.icmp_signed("<", ir.Constant(_INTS, list(range(LANES))), counts),
    ]
    loaded = cgutils.alloca_once(builder, _FLOATS)
    with builder.if_else(builder.icmp_signed("==", count, count.type(LANES)), likely=True) as (whole, part):
        with whole:
            builder.store(
                *((builder.load(address, align=4), loaded) if values is None else (values, address)), align=4
            )
        with part:
            if values is None:
                zeros = ir.Constant(_FLOATS, None)
                builder.store(_call(builder, f"masked.load.{_VECTOR}.p0", _FLOATS, *arguments, zeros), loaded)
            else:
                _call(builder, f"masked.store.{_VECTOR}.p0", ir.VoidType(), values, *arguments)
    return builder.load(loaded)


@intrinsic
def load_first(_typing: Any, array: Any, _index: Any, _count: Any) -> Any:
    """As `load`, for up to 16 values. The other lanes are zero."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        return _first_lanes(builder, _address(context, builder, array, *args[:2]), args[2])

    return (_LANES(array, types.intp, types.intp), generate) if array.dtype == types.float32 else None


@intrinsic
def add_first(_typing: Any, array: Any, _index: Any, _count: Any, _lanes: Any) -> Any:
    """Add the first so many lanes to a float32 array."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        _first_lanes(
            builder, address, args[2], builder.fadd(_first_lanes(builder, address, args[2]), args[3])
        )

    return (
        (types.void(array, types.intp, types.intp, _LANES), generate)
        if array.dtype == types.float32
        else None
    )


@intrinsic
def whole_part(_typing: Any, _lanes: Any) -> Any:
    """Each lane rounded towards zero."""
    return _LANES(_LANES), lambda _c, builder, _s, args: builder.sitofp(
        builder.fptosi(args[0], _INTS), _FLOATS
    )


@intrinsic
def transpose_tile(_typing: Any, array: Any, _start: Any) -> Any:
    """Exchange the rows and columns of the 16 vectors from an index on."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        first, half = _address(context, builder, array, *args), LANES // 2
        addresses = [builder.gep(first, [_INTS.element(n)]) for n in range(LANES)]
        zips = [ir.Constant(_INTS, [at + i // 2 + i % 2 * LANES for i in range(LANES)]) for at in (0, half)]
        rows = [builder.load(address, align=4) for address in addresses]
        for _ in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[n], rows[n + half], mask) for n in range(half) for mask in zips
            ]
        for values, address in zip(rows, addresses, strict=True):
            builder.store(values, address, align=4)

    return types.void(array, types.intp), generate


def _pair_address(context: Any, builder: Any, types_: Any, args: Any, lane: int) -> Any:
    """Of the pair in the first argument that an index in the second, counted from the third, points to."""
    place = _address(
        context, builder, types_[1], args[1], builder.add(args[2], args[2].type(lane)), _INTS.element
    )
    return _address(
        context, builder, types_[0], args[0], builder.zext(builder.load(place), args[2].type), _PAIR
    )


def _picked(builder: Any, one: Any, other: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen))


@intrinsic
def load_pairs(_typing: Any, array: Any, indices: Any, _start: Any) -> Any:
    """The values of a float32 array at 16 int32 indices, and those just after them.

    Indices come from memory, since taking them out of a vector is slower.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            builder.load(_pair_address(context, builder, signature.args, args, n), align=4)
            for n in range(LANES)
        ]
        while len(parts) > 2:
            parts = [
                _picked(builder, a, b, range(2 * a.type.count))
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        halves = [_picked(builder, parts[0], parts[1], range(first, 2 * LANES, 2)) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_LANES, 2)(array, indices, types.intp), generate


@intrinsic
def store_pairs(_typing: Any, array: Any, _index: Any, _first: Any, _second: Any) -> Any:
    """Write two vectors to a float32 array in turns: 32 values."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        pairs = _picked(builder, args[2], args[3], (n // 2 + n % 2 * LANES for n in range(2 * LANES)))
        builder.store(pairs, _address(context, builder, array, args[0], args[1], pairs.type), align=4)

    return types.void(array, types.intp, _LANES, _LANES), generate


@intrinsic
def add_pairs(_typing: Any, array: Any, indices: Any, _start: Any, pairs: Any) -> Any:
    """Add 16 `pairs` to a float32 array, at and just after their int32 indices, which may repeat."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane in range(LANES):
            at = builder.shl(builder.add(args[2], args[2].type(lane)), args[2].type(1))
            pair = builder.load(_address(context, builder, pairs, args[3], at, _PAIR), align=4)
            address = _pair_address(context, builder, signature.args, args, lane)
            builder.store(builder.fadd(builder.load(address, align=4), pair), address, align=4)

    return types.void(array, indices, types.intp, pairs), generate


def _larger(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", one, other), one, other)


@intrinsic
def square_root(_typing: Any, _lanes: Any) -> Any:
    """Of each lane."""
    return _LANES(_LANES), lambda _c, builder, _s, args: _call(builder, f"sqrt.{_VECTOR}", _FLOATS, *args)


@intrinsic
def greatest(_typing: Any, _lanes: Any) -> Any:
    """The largest of the lanes."""

    def generate(_context: Any, builder: Any, _sig: Any, args: Any) -> Any:
        lanes = args[0]
        for step in (8, 4, 2, 1):  # LLVM's own reduction takes them one after the other
            lanes = _larger(builder, lanes, _picked(builder, lanes, lanes, (n ^ step for n in range(LANES))))
        return builder.extract_element(lanes, _INTS.element(0))

    return types.float32(_LANES), generate


@intrinsic
def prefetch(_typing: Any, array: Any, _index: Any) -> Any:
    """Start to fetch a place in an array into the cache. An index outside it does no harm."""

    def generate(context: Any, builder: Any, _sig: Any, args: Any) -> None:
        address, whole = _address(context, builder, array, args[0], args[1], ir.IntType(8)), _INTS.element
        hints = whole(0), whole(2), whole(1)  # to read, in the second level, as data
        _call(builder, "prefetch.p0", ir.VoidType(), address, *hints)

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


def _define_arithmetic(name: str, *operators: Any) -> None:
    """As instructions. An `overload` would compile a function for each pair of types."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_as_lanes(context, builder, *pair) for pair in zip(args, signature.args, strict=True)]
        return getattr(builder, name)(*operands, flags=["contract"])

    for function in operators:
        type_callable(function)(lambda _: lambda left, right: _LANES if _LANES in (left, right) else None)
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(function, *kinds)(generate)


minimum = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lane_by_lane(_larger)
_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub)
_define_arithmetic("fmul", operator.mul)
_define_arithmetic("fdiv", operator.truediv)
