"""SIMD vectors of float32 for Numba's kernels, where LLVM would leave a plain loop scalar.

A vector stays in registers. It adds, subtracts and multiplies, and a real one divides too.
Real ones are loaded through ``address``, since Numba counts the references to an array each time
that it is passed on. A complex one is NARROW real parts and then NARROW imaginary ones, and its
index counts such vectors through all of an array's axes. No index is checked.

This is the only module that uses Numba's and llvmlite's internals; pyproject.toml bounds both.
"""

import operator
from functools import partial
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDE, MEDIUM, NARROW = 64, 16, 8
FLOATS = 2 * NARROW  # in a complex vector

_numba: Any = extending
_intrinsic = _numba.intrinsic  # its calls lack the first parameter
_INDEX = ir.IntType(32)
_FAST = ("contract", "nsz")


class _Vector(types.Type):
    def __init__(self, lanes: int, is_complex: bool = False) -> None:
        self.lanes, self.part = lanes, ir.VectorType(ir.FloatType(), lanes)
        self.llvm = ir.ArrayType(self.part, 2) if is_complex else self.part
        super().__init__(name=f"{'complex64' if is_complex else 'float32'}x{lanes}")


_COMPLEX: Any = _Vector(NARROW, is_complex=True)
_numba.register_model(_Vector)(lambda known, v: _numba.models.PrimitiveModel(known, v, v.llvm))


def _zeros(kind: Any) -> Any:
    return _intrinsic(lambda _: (kind(), lambda *_: kind.llvm(None)))


# Each gives zeros, which also tell ``load`` how many lanes are meant.
wide, medium, narrow, single = (_zeros(_Vector(n)) for n in (WIDE, MEDIUM, NARROW, 1))
complex_zero = _zeros(_COMPLEX)


def complex_empty(*shape: int) -> np.ndarray:
    """An array of complex vectors, none of which straddles two cache lines."""
    count = prod(shape) * FLOATS
    spare = np.empty(count + FLOATS, np.float32)
    return spare[-spare.ctypes.data // 4 % FLOATS :][:count].reshape(*shape, FLOATS)


@_intrinsic
def address(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array's first value. The array must be an argument, to live on."""
    signature = types.CPointer(types.float32)(array)
    return signature, lambda context, code, _, v: context.make_array(array)(context, code, *v).data


@_intrinsic
def load(_: Any, start: Any, index: Any, like: Any) -> Any:
    signature = like(start, types.intp, like)
    return signature, lambda _, code, __, v: code.load(_pointer(code, v[0], v[1], like), align=4)


@_intrinsic
def store(_: Any, start: Any, index: Any, vector: Any) -> Any:
    def emit(_: Any, code: Any, __: Any, values: Any) -> None:
        code.store(values[2], _pointer(code, values[0], values[1], vector), align=4)

    return types.void(start, types.intp, vector), emit


@_intrinsic
def clipped(_: Any, vector: Any, bound: Any) -> Any:
    """A real vector, clipped to ± a float32 or another vector."""

    def emit(_: Any, code: Any, __: Any, values: Any) -> Any:
        value, high = values[0], _broadcast(code, values[1], vector)
        low = code.fsub(vector.llvm(None), high)
        value = code.select(code.fcmp_ordered("<", value, high), value, high)
        return code.select(code.fcmp_ordered(">", value, low), value, low)

    return vector(vector, bound), emit


@_intrinsic
def unless_missing(_: Any, vector: Any, other: Any) -> Any:
    """A real vector, with 0 where the other is NaN."""

    def emit(_: Any, code: Any, __: Any, values: Any) -> Any:
        known = code.fcmp_ordered("==", values[1], values[1])
        return code.select(known, values[0], vector.llvm(None))

    return vector(vector, other), emit


@_intrinsic
def shifted(_: Any, before: Any, vector: Any) -> Any:
    """A vector shifted by one lane: the last lane of ``before``, then all but its own last."""
    order = [vector.lanes - 1 + n for n in range(vector.lanes)]
    return vector(before, vector), lambda _, code, __, v: _shuffled(code, v[0], v[1], order)


@_intrinsic
def complex_load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, code: Any, _: Any, values: Any) -> Any:
        places = _places(context, code, array, *values)
        return _joined(code, *(code.load(place, align=4) for place in places))

    return _COMPLEX(array, types.intp), emit


@_intrinsic
def complex_store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, code: Any, _: Any, values: Any) -> None:
        places = _places(context, code, array, *values[:2])
        for place, part in zip(places, _parts(code, values[2]), strict=True):
            code.store(part, place, align=4)

    return types.void(array, types.intp, vector), emit


@_intrinsic
def prefetch(_: Any, start: Any, index: Any) -> Any:
    """Start to bring a float into the second cache. It may lie beyond the array."""

    def emit(_: Any, code: Any, __: Any, values: Any) -> None:
        place = code.bitcast(code.gep(values[0], [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INDEX] * 3])
        function = cgutils.get_or_insert_function(code.module, kind, "llvm.prefetch.p0")
        code.call(function, [place, *map(_INDEX, (0, 2, 1))])

    return types.void(start, types.intp), emit


def _negated(order: int) -> Any:
    def emit(_: Any, code: Any, __: Any, values: Any) -> Any:
        real, imaginary = _parts(code, values[0])
        return _joined(code, *(real, code.fneg(imaginary, flags=_FAST))[::order])

    return _intrinsic(lambda _, vector: (_COMPLEX(vector), emit))


conjugate, times_i = _negated(1), _negated(-1)


@_intrinsic
def regrouped(_: Any, a: Any, b: Any) -> Any:
    """Two complex vectors: one of the real parts of both, and one of their imaginary parts."""
    both = types.UniTuple(_COMPLEX, 2)

    def emit(context: Any, code: Any, _: Any, values: Any) -> Any:
        pairs = zip(*(_parts(code, value) for value in values), strict=True)
        return context.make_tuple(code, both, [_joined(code, *pair) for pair in pairs])

    return both(a, b), emit


@_intrinsic
def transpose(_: Any, source: Any, index: Any, target: Any, to: Any) -> Any:
    """Copy the square of NARROW complex vectors from ``index`` on, with its rows as columns."""

    def emit(context: Any, code: Any, _: Any, values: Any) -> None:
        reads = _places(context, code, source, values[0], values[1], NARROW)
        writes = _places(context, code, target, values[2], values[3], NARROW)
        for part in range(2):
            rows = [code.load(place, align=4) for place in reads[part::2]]
            for bit in (4, 2, 1):
                rows = [_exchanged(code, rows, n, bit) for n in range(NARROW)]
            for row, place in zip(rows, writes[part::2], strict=True):
                code.store(row, place, align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _exchanged(code: Any, rows: list[Any], n: int, bit: int) -> Any:
    """Row n, once this bit of the row's number has changed places with that of the column's."""
    order = [NARROW * bool(k & bit) + (k & ~bit | n & bit) for k in range(NARROW)]
    return _shuffled(code, rows[n & ~bit], rows[n | bit], order)


def _pointer(code: Any, start: Any, index: Any, vector: _Vector) -> Any:
    return code.bitcast(code.gep(start, [index]), vector.part.as_pointer())


def _places(context: Any, code: Any, kind: Any, array: Any, index: Any, count: int = 1) -> Any:
    """Pointers to both parts of so many complex vectors."""
    data = context.make_array(kind)(context, code, array).data
    first = code.gep(data, [code.mul(index, index.type(FLOATS))])
    return [_pointer(code, first, index.type(NARROW * n), _COMPLEX) for n in range(2 * count)]


def _parts(code: Any, value: Any) -> list[Any]:
    """The real and imaginary part of a complex vector or number; a real one is its only part."""
    is_complex = isinstance(value.type, ir.Aggregate)
    return [code.extract_value(value, n) for n in range(2)] if is_complex else [value]


def _joined(code: Any, *parts: Any) -> Any:
    return cgutils.pack_array(code, parts) if len(parts) == 2 else parts[0]


def _shuffled(code: Any, a: Any, b: Any, order: list[int]) -> Any:
    return code.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))


def _broadcast(code: Any, value: Any, vector: _Vector) -> Any:
    if value.type == vector.part:
        return value
    first = code.insert_element(vector.part(None), value, _INDEX(0))
    return _shuffled(code, first, first, [0] * vector.lanes)


def _arithmetic(instruction: str, _: Any, code: Any, signature: Any, values: Any) -> Any:
    apply, left = partial(getattr(code, instruction), flags=_FAST), _parts(code, values[0])
    right = [_broadcast(code, part, signature.args[0]) for part in _parts(code, values[1])]
    if instruction != "fmul" or len(right) == 1:
        return _joined(code, *map(apply, left, right * len(left)))
    (a, b), (c, d) = left, right
    real = code.fsub(apply(a, c), apply(b, d), flags=_FAST)
    return _joined(code, real, code.fadd(apply(a, d), apply(b, c), flags=_FAST))


def _define(operation: Any, instruction: str, *numbers: Any) -> None:
    def result(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Vector) and b in (a, *numbers) else None

    _numba.type_callable(operation)(lambda _: result)
    for other in (_Vector, *numbers):
        _numba.lower_builtin(operation, _Vector, other)(partial(_arithmetic, instruction))


_define(operator.add, "fadd", types.float32)
_define(operator.sub, "fsub")
_define(operator.mul, "fmul", types.float32, types.complex64)
_define(operator.truediv, "fdiv")
