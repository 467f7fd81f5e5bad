"""Adaptive anisotropic total variation, and its prox by projected gradient steps on the dual.

    prox(v) = argmin ½‖u − v‖² + α · Σ_axis Σ w_axis(x) · |D_axis u|

The weights w start at 1. Later they are set, once, from the local size of the differences: strong
where the volume is flat along that axis, weak where it is busy, as a Laplace prior of that size is.

With a dual p per axis, one step is u = v + div p, then p = clip(p + τ·Du, ±weight). A step reaches
one sample further, so each can follow the one before at a distance of one plane and one row: all
of them are made in one pass over memory.
"""

from functools import reduce
from math import ceil
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.holes import LocalMeans
from bigcp.numerics.native.compiled import inlined, kernel, reads, writes
from bigcp.numerics.native.simd import (
    NARROW,
    address,
    clipped,
    load,
    narrow,
    shifted,
    single,
    store,
)
from bigcp.numerics.operators.operator import Shape, as_block
from bigcp.numerics.parts import Fit
from bigcp.numerics.priors.proximal import Prox, Proximal
from bigcp.numerics.psf.cp import Taps

_TAU = np.float32(1 / 6.5)  # the steps converge below 2 / ‖D‖² = 1 / 6
_CACHED_SAMPLES = 40_000  # per array: the rows that the steps share stay in L2
_EVEN = np.zeros((3, 0), np.float32)  # no local weights
_DUAL_STEPS = 2  # with one, the momentum makes the prox's error grow
_SPEED = 0.68  # samples an iteration: how fast the prox and the momentum spread a change
_WINDOW = 5
# w = _BOOST / (local difference / noise + _FLOOR): 1 where differences are twice the noise.
_BOOST, _FLOOR = 2.3, 0.3
ALPHA_PER_NOISE = 0.25  # the usual weight, over the noise and the kernel's norm


def suited_noise(alpha: float, taps: Taps) -> float:
    """The noise for which this is the usual weight."""
    return alpha / (ALPHA_PER_NOISE * taps.norm())


class TotalVariation(Proximal):
    """The adaptive TV prior. Where the blur varies, ``alpha`` is for no blur, and follows ‖k‖₂."""

    arrays = 7  # 3 duals, 3 weights and the noise's spread

    def on(self, fit: Fit, step: float) -> Prox:
        return _Adaptive(self.alpha, fit, step)

    def reach(self, iterations: float) -> int:
        return ceil(_SPEED * iterations)


class _Adaptive(Prox):
    """The adaptive TV prox on one block. It keeps its dual, so each step goes on from the last."""

    def __init__(self, alpha: float, fit: Fit, step: float) -> None:
        operator, seen, self._shape = fit.operator, fit.seen, fit.operator.sharp_shape
        self._weights = as_block(step * alpha * np.array([seen.deep, 1, 1]))
        self._noise = np.float32(suited_noise(alpha, operator.nominal))
        self._window, self._duals = (
            (_WINDOW if seen.deep else 1, _WINDOW, _WINDOW),
            _duals(self._shape),
        )
        factors = [None if f is None else operator.pad(f) for f in (seen.spread, operator.norms)]
        (self._spread, self._norms), given = factors, [f for f in factors if f is not None]
        self._local = np.stack([reduce(np.multiply, given)] * 3) if given else _EVEN

    def step(self, values: np.ndarray, out: np.ndarray, last: np.ndarray, momentum: float) -> None:
        state = self._duals, self._weights, self._local.reshape(3, -1)
        _sweep(
            self._shape, values.ravel(), out.ravel(), *state, _DUAL_STEPS, last.ravel(), momentum
        )

    def adapt(self, sharp: np.ndarray) -> None:
        if self._noise == 0:
            return
        if not self._local.size:
            self._local = np.empty((3, *sharp.shape), np.float32)
        means = LocalMeans(sharp.shape, self._window)
        for axis, weights in enumerate(self._local):
            _differences(sharp, axis, means.padded)
            means.write(weights)
            for n, plane in enumerate(weights):  # one stays in the cache
                level = np.float32(1) if self._spread is None else self._spread[n]
                plane += _FLOOR * self._noise * level
                np.divide(_BOOST * self._noise * level**2, plane, out=plane)
                if self._norms is not None:
                    plane *= self._norms[n]


def tv_prox(values: np.ndarray, weight: Any, steps: int, local: np.ndarray = _EVEN) -> np.ndarray:
    """The TV prox after ``steps`` dual steps from zero, which reach as many samples.

    ``local[axis]`` multiplies the weight of the difference between a voxel and the one before.
    """
    out = np.empty(values.shape, np.float32)
    state = _duals(out.shape), np.full(3, weight, np.float32), local.reshape(3, -1)
    _sweep(out.shape, as_block(values).ravel(), out.ravel(), *state, steps, _EVEN.ravel(), 0.0)
    return out


def _duals(shape: Shape) -> np.ndarray:
    """Zeroed TV duals, each between a voxel and the one before. A spare plane closes the block."""
    return np.zeros((3, (shape[0] + 1) * shape[1] * shape[2]), np.float32)


@inlined
def _primal(v: Any, dual: Any, at: int, plane: int, row: int, like: Any) -> Any:
    """The TV prox's primal, v + div p. A ``plane`` of 0 leaves the first axis out."""
    p, q, r = dual
    u = load(v, at, like) + (load(q, at + row, like) - load(q, at, like))
    u = u + (load(r, at + 1, like) - load(r, at, like))
    return u + (load(p, at + plane, like) - load(p, at, like)) if plane else u


@inlined
def _ascend(dual: Any, axis: int, at: int, rise: Any, penalty: Any) -> None:
    weights, local, size = penalty
    p = load(dual, at, rise) + rise * _TAU
    if size:
        store(dual, at, clipped(p, load(local, axis * size + at, rise) * weights[axis]))
    else:
        store(dual, at, clipped(p, weights[axis]))


@inlined
def _step(v: Any, u: Any, dual: Any, penalty: Any, at: int, strides: Any, before: Any) -> Any:
    """One dual step from ``at`` on. The last two strides lead back, and are 0 at an edge."""
    plane, row, plane_back, row_back = strides
    here = _primal(v, dual, at, plane, row, before)
    store(u, at, here)
    if plane_back:
        _ascend(dual[0], 0, at, here - load(u, at - plane_back, here), penalty)
    _ascend(dual[1], 1, at, here - load(u, at - row_back, here), penalty)
    _ascend(dual[2], 2, at, here - shifted(before, here), penalty)
    return here


@inlined
def _finish(u: Any, carry: Any, at: int, new: Any) -> None:
    is_wanted, last, momentum = carry
    if is_wanted:
        store(u, at, new + (new - load(last, at, new)) * momentum)
        store(last, at, new)
    else:
        store(u, at, new)


@kernel(
    *(types.UniTuple(types.intp, 3), reads(1), writes(1), writes(2)),
    *(reads(1), reads(2), types.intp, writes(1), types.float32),
)
def _sweep(
    shape: Any,
    values: Any,
    out: Any,
    duals: Any,
    weights: Any,
    local: Any,
    steps: int,
    last: Any,
    momentum: Any,
) -> None:
    n0, n1, n2 = shape
    v, u, plane = address(values), address(out), n1 * n2 if weights[0] else 0
    dual = (address(duals[0]), address(duals[1]), address(duals[2]))
    penalty = ((weights[0], weights[1], weights[2]), address(local), local.shape[1])
    carry = (len(last) > 0, address(last), momentum)
    strip = max(_CACHED_SAMPLES // ((steps + 2) * n2), 4)
    for top in range(0, n1 + steps, strip):
        for front in range(n0 + steps):
            for step in range(max(front - n0 + 1, 0), min(front, steps) + 1):
                i, j, bottom = front - step, max(top - step, 0), min(top + strip - step, n1)
                while j < bottom:
                    rows = bottom - j if j else 1  # the first row has none before it
                    start, stop = (i * n1 + j) * n2, (i * n1 + j + rows) * n2
                    rest = stop - (stop - start) % NARROW
                    strides = (plane, n2, plane if i else 0, n2 if j else 0)
                    j += rows
                    if step == steps:
                        for at in range(start, rest, NARROW):
                            _finish(u, carry, at, _primal(v, dual, at, plane, n2, narrow()))
                        for at in range(rest, stop):
                            _finish(u, carry, at, _primal(v, dual, at, plane, n2, single()))
                        continue
                    several = narrow()
                    for at in range(start, rest, NARROW):
                        several = _step(v, u, dual, penalty, at, strides, several)
                    for at in range(rest, stop):
                        one = load(u, max(at - 1, start), single())
                        _step(v, u, dual, penalty, at, strides, one)
                    for at in range(start, stop, n2):
                        store(dual[2], at, single())


@kernel(reads(3), types.intp, writes(3))
def _differences(values: Any, axis: int, padded: Any) -> None:
    """Write |differences| along an axis in the middle of ``padded``; layer 0 repeats layer 1."""
    n0, n1, n2 = values.shape
    z, y, x = (padded.shape[0] - n0) // 2, (padded.shape[1] - n1) // 2, (padded.shape[2] - n2) // 2
    for i in range(n0):
        for j in range(n1):
            out, row = padded[z + i, y + j, x:], values[i, j]
            if axis == 0:
                other = values[min(abs(i - 1), n0 - 1), j]
            elif axis == 1:
                other = values[i, min(abs(j - 1), n1 - 1)]
            else:
                out[0] = abs(row[min(1, n2 - 1)] - row[0])
                out, row, other = out[1:], row[1:], row
            for k in range(len(row)):
                out[k] = abs(row[k] - other[k])
