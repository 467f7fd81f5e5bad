"""Valid convolution with a CP kernel, one axis after the other while the data are in cache."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import inlined, kernel, reads, writes
from bigcp.numerics.native.simd import (
    NARROW,
    WIDE,
    address,
    load,
    narrow,
    single,
    store,
    unless_missing,
    wide,
)
from bigcp.numerics.operators.operator import Operator, Shape, as_block
from bigcp.numerics.psf.cp import Taps

_CACHED_SAMPLES = 200_000  # a strip of rows, in all the planes under the kernel, stays in L2
_NOTHING = np.zeros((0, 0, 0), np.float32)
_BATCH = 2048  # samples filtered along y and x at a time: they stay in L1


class Separable(Operator):
    """Convolution with Σ_r a_r ⊗ b_r ⊗ c_r. The misfit and the descent are each one pass."""

    def __init__(self, taps: Taps, shape: Shape) -> None:
        super().__init__(shape, taps.margins)
        self._corner, rows = tuple(k - 1 for k in taps.shape), [f.T for f in taps.factors]
        rows[2] = rows[2] * (rows[0] if taps.shape[0] == 1 else 1)  # a plane takes no first pass
        self._rows, self._flipped = ([as_block(r[:, ::way]) for r in rows] for way in (1, -1))

    def forward(self, sharp: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape, np.float32) if out is None else out
        return _correlate(as_block(sharp, self.sharp_shape), self._flipped, 1, _NOTHING, out)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        padded = np.pad(as_block(residual, self.shape), [(n, n) for n in self._corner])
        return _correlate(padded, self._rows, 1, _NOTHING, np.empty(self.sharp_shape, np.float32))

    def misfit(self, sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
        sharp, observed = as_block(sharp, self.sharp_shape), as_block(observed, self.shape)
        _correlate(sharp, self._flipped, -1, observed, self._bordered, self._corner)
        return self._bordered[tuple(map(slice, self._corner, self.sharp_shape))]

    def descend(self, sharp: np.ndarray, misfit: np.ndarray, step: float) -> None:
        _correlate(self._bordered, self._rows, step, as_block(sharp, self.sharp_shape), sharp)

    @cached_property
    def _bordered(self) -> np.ndarray:
        """The misfit inside a border of zeros, on which the adjoint is a valid filter too."""
        return np.zeros(np.add(self.sharp_shape, self._corner), np.float32)


def _correlate(
    source: np.ndarray,
    rows: list[np.ndarray],
    gain: float,
    base: np.ndarray,
    out: np.ndarray,
    corner: Shape = (0, 0, 0),
) -> np.ndarray:
    """Filter: out[corner + i] = base[i] + gain · Σ_t k[t] · source[i + t]; 0 where base is NaN."""
    (a, b, c), (_, height, width) = rows, source.shape
    strip = min(max(_CACHED_SAMPLES // ((a.shape[1] + 1) * width), 2 * b.shape[1]), height)
    scratch = np.empty((2, (strip + b.shape[1]) * width), np.float32)
    _filter(source, base, out, corner, a, b, c * np.float32(gain), strip, scratch)
    return out


@kernel(
    *(reads(3), reads(3), writes(3), types.UniTuple(types.intp, 3)),
    *(reads(2), reads(2), reads(2), types.intp, writes(2)),
)
def _filter(
    source: Any, base: Any, out: Any, corner: Any, a: Any, b: Any, c: Any, strip: int, scratch: Any
) -> None:
    n0, n1, n2 = source.shape
    m0, m1, m2 = n0 - a.shape[1] + 1, n1 - b.shape[1] + 1, n2 - c.shape[1] + 1
    flat, along_z, along_y = address(source), address(scratch[0]), address(scratch[1])
    start, target = (base.size > 0, address(base)), address(out)
    batch, is_planar = max(_BATCH // n2, 1), a.shape[1] == 1
    for top in range(0, m1, strip):
        rows = min(strip, m1 - top)
        for i in range(m0):
            for r in range(len(a)):
                first, through = (i * n1 + top) * n2, (address(a[r]), a.shape[1])
                down, across = (address(b[r]), b.shape[1]), (address(c[r]), c.shape[1])
                if not is_planar:
                    _pass(along_z, (rows + n1 - m1) * n2, flat, first, n1 * n2, through)
                for j in range(0, rows, batch):
                    count = min(batch, rows - j)
                    if is_planar:
                        _pass(along_y, count * n2, flat, first + j * n2, n2, down)
                    else:
                        _pass(along_y, count * n2, along_z, j * n2, n2, down)
                    for n in range(count):
                        y = top + j + n
                        to = ((i + corner[0]) * out.shape[1] + y + corner[1]) * out.shape[2]
                        places = (n * n2, (i * m1 + y) * m2, to + corner[2])
                        _last_pass(along_y, start, target, places, m2, across, r)


@inlined
def _sum(source: Any, start: int, stride: int, weights: Any, total: Any) -> Any:
    """A filter's sum in each lane: total + Σ_t weights[t] · source[start + t·stride]."""
    taps, count = weights
    for t in range(count):
        total = total + load(source, start + t * stride, total) * taps[t]
    return total


@inlined
def _pass(out: Any, count: int, source: Any, start: int, stride: int, weights: Any) -> None:
    if count < WIDE:
        for x in range(count):
            store(out, x, _sum(source, start + x, stride, weights, single()))
        return
    for step in range(0, count, WIDE):
        x = min(step, count - WIDE)  # the last vector overlaps the one before
        store(out, x, _sum(source, start + x, stride, weights, wide()))


@inlined
def _result(
    row: Any, base: Any, out: Any, places: Any, x: int, weights: Any, term: int, zeros: Any
) -> Any:
    """One vector of the output: the first term starts from the base, if any; later ones add on."""
    total = _sum(row, places[0] + x, 1, weights, zeros)
    if term:
        total = total + load(out, places[2] + x, zeros)
    if base[0]:
        start = load(base[1], places[1] + x, zeros)
        total = unless_missing(total if term else total + start, start)
    return total


@inlined
def _last_pass(
    row: Any, base: Any, out: Any, places: Any, count: int, weights: Any, term: int
) -> None:
    """Filter a row along x into ``out``. That is read too, so an overlapping end comes first."""
    to = places[2]
    if count >= WIDE:
        end = _result(row, base, out, places, count - WIDE, weights, term, wide())
        for x in range(0, count - WIDE, WIDE):
            store(out, to + x, _result(row, base, out, places, x, weights, term, wide()))
        store(out, to + count - WIDE, end)
    elif count >= NARROW:
        last = _result(row, base, out, places, count - NARROW, weights, term, narrow())
        for x in range(0, count - NARROW, NARROW):
            store(out, to + x, _result(row, base, out, places, x, weights, term, narrow()))
        store(out, to + count - NARROW, last)
    else:
        for x in range(count):
            store(out, to + x, _result(row, base, out, places, x, weights, term, single()))
