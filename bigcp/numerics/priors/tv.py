"""The proximal map of anisotropic total variation, by projected gradient steps on its dual.

    prox(v) = argmin ½‖u − v‖² + Σ_axis Σ weight_axis · |D_axis u|

With a dual p per axis, one step is u = v + div p, then p = clip(p + τ·Du, ±weight). A step reaches
one sample further, so each can follow the one before at a distance of one plane and one row: all
of them are made in one pass over memory.
"""

from typing import Any

import numpy as np
from numba import types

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

_TAU = np.float32(1 / 6.5)  # the steps converge below 2 / ‖D‖² = 1 / 6
_CACHED_SAMPLES = 40_000  # per array: the rows that the steps share stay in L2
_UNUSED = np.zeros(0, np.float32)


class TotalVariation:
    """The prox for blocks of one shape. It keeps its dual, so each call starts from the last.

    ``weights`` has one number per axis. ``local``, shaped (3, *shape), multiplies them voxel by
    voxel; its entry weighs the difference between a voxel and the one before.
    """

    def __init__(self, shape: tuple[int, ...], weights: Any) -> None:
        self._shape = tuple(shape)
        self.weights = np.full(3, weights, np.float32)
        self.local = np.zeros((3, 0), np.float32)
        # An entry lies between its voxel and the one before. A plane of zeros closes the block.
        self._dual = np.zeros((3, (shape[0] + 1) * shape[1] * shape[2]), np.float32)

    def prox(self, values: np.ndarray, out: np.ndarray, steps: int) -> None:
        self._sweep(values, out, steps, _UNUSED, 0.0)

    def prox_with_momentum(
        self, values: np.ndarray, out: np.ndarray, steps: int, last: np.ndarray, momentum: float
    ) -> None:
        """Put u = prox(values) in ``last``, and u + momentum · (u − last) in ``out``."""
        self._sweep(values, out, steps, last.ravel(), momentum)

    def _sweep(
        self, values: np.ndarray, out: np.ndarray, steps: int, last: np.ndarray, momentum: float
    ) -> None:
        penalty = (self.weights, self.local.reshape(3, -1))
        _sweep(
            self._shape, values.ravel(), out.ravel(), self._dual, *penalty, steps, last, momentum
        )


def tv_prox(values: np.ndarray, weight: Any, steps: int) -> np.ndarray:
    """The prox after ``steps`` dual steps from zero; it reaches ``steps`` samples."""
    out = np.empty(values.shape, np.float32)
    TotalVariation(values.shape, weight).prox(np.ascontiguousarray(values, np.float32), out, steps)
    return out


@inlined
def _primal(v: Any, dual: Any, at: int, plane: int, row: int, like: Any) -> Any:
    """v + div p. A ``plane`` of 0 leaves the first axis out."""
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
