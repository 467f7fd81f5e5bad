"""Interlaced video, solved as a whole picture at the time of each field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from bigcp.numerics.operators.operator import Operator, Shape
from bigcp.numerics.parts import Basis, Blur, Observation, Solution, Solve


@dataclass(frozen=True, eq=False)
class Fields(Basis):
    first: int  # the parity of the rows that were taken first

    def solve(self, solve: Solve, blur: Blur, seen: Observation, corner: Shape) -> Solution:
        shape, first = seen.values.shape, (self.first + corner[1]) % 2
        if self.keeps(blur):
            operator = blur.on(corner, (2 * shape[0], *shape[1:]))
        else:
            operator = _ByField(blur.on(corner, shape))
        fields = replace(
            seen,
            values=_apart(seen.values, first),
            at_least=None if seen.at_least is None else _apart(seen.at_least, first),
            spread=_twice(seen.spread),
        )
        found = solve(operator, fields)
        outliers = None if found.outliers is None else _woven(found.outliers, first)
        sharp = _woven(found.sharp, (first + operator.margins[1][0]) % 2)
        return Solution(sharp, lambda: _woven(found.predict(), first), outliers)

    def keeps(self, blur: Blur) -> bool:
        return blur.is_planar and 0 not in blur.axes

    def total_bytes(self, solving: Callable[[Shape], int], blur: Blur, sharp: Shape) -> int:
        arrays = 4 if self.keeps(blur) else 6
        return 4 * arrays * prod(sharp) + solving((2 * sharp[0], *sharp[1:]))


class _ByField(Operator):
    """A blur whose lags and places count frames, on the earlier fields and on the later ones."""

    def __init__(self, blur: Operator) -> None:
        (before, after), *others = blur.margins
        super().__init__((2 * blur.shape[0], *blur.shape[1:]), ((2 * before, 2 * after), *others))
        self._blur, self.nominal, self.norms = blur, blur.nominal, _twice(blur.norms)
        self.extremes = blur.extremes

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        return _each(self._blur.forward, sharp, self.shape)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return _each(self._blur.adjoint, residual, self.sharp_shape)

    def pad(self, values: np.ndarray) -> np.ndarray:
        return _each(self._blur.pad, np.broadcast_to(values, self.shape), self.sharp_shape)


def _each(
    apply: Callable[[np.ndarray], np.ndarray], fields: np.ndarray, shape: Shape
) -> np.ndarray:
    out = np.empty(shape, np.float32)
    out[0::2], out[1::2] = apply(fields[0::2]), apply(fields[1::2])
    return out


def _twice(frames: np.ndarray | None) -> np.ndarray | None:
    return frames if frames is None or len(frames) == 1 else np.repeat(frames, 2, axis=0)


def _apart(frames: np.ndarray, first: int) -> np.ndarray:
    """A plane for each field, with NaN in the rows that it lacks."""
    fields = np.repeat(frames, 2, axis=0)
    fields[0::2, 1 - first :: 2] = fields[1::2, first::2] = np.nan
    return fields


def _woven(fields: np.ndarray, first: int) -> np.ndarray:
    frames = fields[1::2].copy()
    frames[:, first::2] = fields[0::2, first::2]
    return frames
