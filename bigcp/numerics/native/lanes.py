"""Vectors of float32 for Numba's kernels, where a plain loop does not vectorise well.

A loop over arrays that may overlap stays scalar, and one over taps stores after each tap. These
vectors stay in registers; LLVM maps them to what the CPU has. They add, subtract and multiply, with
a number on the right too. Memory is reached through ``address``, since Numba counts the references
to an array each time that it is passed on. Indices are flat, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its calls lack the first parameter
WIDE, NARROW = 64, 8
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType(), self.lanes)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


def _zeros(lanes: int) -> Any:
    kind = _Vector(lanes)
    return intrinsic(lambda _: (kind(), lambda *_: kind.llvm(None)))


# Each gives zeros, which also tell the other functions how many lanes are meant.
wide, narrow, single = _zeros(WIDE), _zeros(NARROW), _zeros(1)


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Of a contiguous array's first value. The array must be an argument, so that it lives on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(types.float32)(array), generate


def _pointer(builder: Any, start: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(start, [index]), vector.llvm.as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(vector.llvm(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.lanes)(None))


@intrinsic
def load(_: Any, start: Any, index: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, values[0], values[1], like), align=4)

    return like(start, types.intp, like), generate


@intrinsic
def store(_: Any, start: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(builder, values[0], values[1], vector), align=4)

    return types.void(start, types.intp, vector), generate


@intrinsic
def clipped(_: Any, vector: Any, bound: Any) -> Any:
    """To within ±bound."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, high = values[0], _spread(context, builder, values[1], bound, vector)
        low = builder.fsub(vector.llvm(None), high)
        value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
        return builder.select(builder.fcmp_ordered(">", value, low), value, low)

    return vector(vector, bound), generate


@intrinsic
def unless_missing(_: Any, vector: Any, other: Any) -> Any:
    """0 where the other is NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        known = builder.fcmp_ordered("==", values[1], values[1])
        return builder.select(known, values[0], vector.llvm(None))

    return vector(vector, other), generate


@intrinsic
def shifted(_: Any, before: Any, vector: Any) -> Any:
    """The last lane of ``before``, and then all of ``vector`` but its last."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        picks = [vector.lanes - 1 + n for n in range(vector.lanes)]
        return builder.shuffle_vector(*values, ir.VectorType(_INDEX, vector.lanes)(picks))

    return vector(before, vector), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = _spread(context, builder, values[1], right, left)
            return getattr(builder, instruction)(values[0], other, flags=["contract"])

        return left(left, right), generate

    def on_vectors(left: Any, right: Any) -> Any:
        def on_values(left: Any, right: Any) -> Any:
            return apply(left, right)

        return on_values if isinstance(left, _Vector) else None

    overload(operation, inline="always")(on_vectors)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
