"""Eight complex numbers as one value of a Numba kernel, held in vector registers.

LLVM cannot prove that a butterfly's rows do not overlap, so it would leave such loops scalar.
Lanes can be added, subtracted, and multiplied by lanes, a float32 or a complex64. In a contiguous
array of float32 they are eight real parts and then eight imaginary ones. An index counts lanes
through all of the array's axes, and is not checked.
"""

import operator
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 8
FLOATS = 2 * WIDTH

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FAST = ("contract", "nsz")
_numba: Any = extending


class _Lanes(types.Type):
    """Their type in Numba."""


_LANES: Any = _Lanes("complex64x8")
_numba.register_model(_Lanes)(lambda known, kind: _numba.models.PrimitiveModel(known, kind, _PAIR))


def empty(*shape: int) -> np.ndarray:
    """An array of lanes, none of which straddles two cache lines."""
    count = prod(shape) * FLOATS
    spare = np.empty(count + FLOATS, np.float32)
    return spare[-spare.ctypes.data // 4 % FLOATS :][:count].reshape(*shape, FLOATS)


@_numba.intrinsic
def zero(_: Any) -> Any:
    return _LANES(), lambda *_: _PAIR(None)


@_numba.intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        places = _places(context, builder, array, *values)
        return _joined(builder, *(builder.load(place, align=4) for place in places))

    return _LANES(array, types.intp), emit


@_numba.intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        places = _places(context, builder, array, *values[:2])
        for place, part in zip(places, _parts(builder, values[2]), strict=True):
            builder.store(part, place, align=4)

    return types.void(array, types.intp, lanes), emit


@_numba.intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring these lanes into the second cache."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = _places(context, builder, array, *values)[0]
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), *map(word, (0, 2, 1))])

    return types.void(array, types.intp), emit


@_numba.intrinsic
def turned(_: Any, lanes: Any) -> Any:
    """Times i."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        real, imaginary = _parts(builder, values[0])
        return _joined(builder, builder.fneg(imaginary, flags=_FAST), real)

    return _LANES(lanes), emit


@_numba.intrinsic
def conjugate(_: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        real, imaginary = _parts(builder, values[0])
        return _joined(builder, real, builder.fneg(imaginary, flags=_FAST))

    return _LANES(lanes), emit


@_numba.intrinsic
def regrouped(_: Any, a: Any, b: Any) -> Any:
    """The first eight floats of both, and the last eight of both."""
    both = types.UniTuple(_LANES, 2)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(*(_parts(builder, value) for value in values), strict=True)
        return context.make_tuple(builder, both, [_joined(builder, *pair) for pair in pairs])

    return both(a, b), emit


@_numba.intrinsic
def transpose(_: Any, source: Any, index: Any, target: Any, to: Any) -> Any:
    """Copy the square of eight lanes from ``index`` on, with its rows as columns."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        reads = _places(context, builder, source, values[0], values[1], WIDTH)
        writes = _places(context, builder, target, values[2], values[3], WIDTH)
        for part in range(2):
            rows = [builder.load(place, align=4) for place in reads[part::2]]
            for bit in (4, 2, 1):
                rows = [_exchanged(builder, rows, n, bit) for n in range(WIDTH)]
            for row, place in zip(rows, writes[part::2], strict=True):
                builder.store(row, place, align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _exchanged(builder: Any, rows: list[Any], n: int, bit: int) -> Any:
    """Row n, once this bit of the row's number has changed places with that of the column's."""
    order = [WIDTH * bool(k & bit) + (k & ~bit | n & bit) for k in range(WIDTH)]
    return _shuffled(builder, rows[n & ~bit], rows[n | bit], order)


def _places(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int = 1) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.gep(data, [builder.mul(index, index.type(FLOATS))])
    starts = (builder.gep(first, [index.type(WIDTH * n)]) for n in range(2 * count))
    return [builder.bitcast(start, _VECTOR.as_pointer()) for start in starts]


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imaginary, 1)


def _parts(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, n) for n in range(2)]


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(order))


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * WIDTH)


def _sum(_: Any, builder: Any, __: Any, values: Any) -> Any:
    pairs = zip(*(_parts(builder, value) for value in values), strict=True)
    return _joined(builder, *(builder.fadd(a, b, flags=_FAST) for a, b in pairs))


def _difference(_: Any, builder: Any, __: Any, values: Any) -> Any:
    pairs = zip(*(_parts(builder, value) for value in values), strict=True)
    return _joined(builder, *(builder.fsub(a, b, flags=_FAST) for a, b in pairs))


def _product(_: Any, builder: Any, signature: Any, values: Any) -> Any:
    def times(x: Any, y: Any) -> Any:
        return builder.fmul(x, y, flags=_FAST)

    (a, b), kind = _parts(builder, values[0]), signature.args[1]
    if kind == types.float32:
        factor = _spread(builder, values[1])
        return _joined(builder, times(a, factor), times(b, factor))
    c, d = (x if kind == _LANES else _spread(builder, x) for x in _parts(builder, values[1]))
    real = builder.fsub(times(a, c), times(b, d), flags=_FAST)
    return _joined(builder, real, builder.fadd(times(a, d), times(b, c), flags=_FAST))


def _define(operation: Any, emit: Any, *others: Any) -> None:
    def result(a: Any, b: Any) -> Any:
        return _LANES if a == _LANES and b in others else None

    _numba.type_callable(operation)(lambda _: result)
    for other in others:
        _numba.lower_builtin(operation, _LANES, other)(emit)


_define(operator.add, _sum, _LANES)
_define(operator.sub, _difference, _LANES)
_define(operator.mul, _product, _LANES, types.float32, types.complex64)
