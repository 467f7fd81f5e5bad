"""The prior on a specimen's amplitude s = √light, in which photon noise is the same everywhere.

    R(s) = ½ Σ bend(x) · (Δs)² + ½ Σ slope(x) · |∇s|²

Each weight is inverse to the local size of what it weighs, which makes R a sum of magnitudes:
the first term keeps filaments and spots round, and the second keeps edges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.estimation.spectra import roughness
from bigcp.numerics.native import bfloat, thread_pool
from bigcp.numerics.native.bfloat import BITS, full, short
from bigcp.numerics.native.compiled import called, inlined, kernel, reads, writes
from bigcp.numerics.operators.operator import Operator
from bigcp.numerics.parts import Prior

_WEIGHT = np.float32(0.8)
# For each term: the least size that it expects, in photons' √ and as a share of s.
_BEND, _SLOPE = (0.1, 0.25), (0.03, 0.02)
_TERM = types.UniTuple(types.float32, 2)
_DEPTH = np.float32(0.25)  # planes lie about twice as far apart as pixels
_SHARES = np.array([_DEPTH, _DEPTH, 1, 1, 1, 1], np.float32)  # of each neighbour
_STIFFEST = 8 + 4 * _DEPTH  # ‖Δ‖
_UNWEIGHTED = np.zeros((0, 0, 0), np.uint16)
_REACH = 12  # samples
_RUNS = 9  # for each plane: see ``_run``


@dataclass(frozen=True, eq=False)
class Roughness(Prior):
    """The roughness prior. ``alpha`` holds where the kernel has ``norm``; with none, everywhere."""

    norm: float | None = None
    arrays = 1  # two weights, as bfloats

    def reach(self, iterations: float) -> int:
        return _REACH


class Penalty:
    """The roughness prior on one block. ``precision`` is light over its variance, in bfloats.

    It works on a slab of planes at a time, so that what lies between two steps stays in the cache.
    """

    def __init__(self, prior: Roughness, operator: Operator, precision: np.ndarray) -> None:
        self._bend, self._slope = np.empty_like(precision), np.empty_like(precision)
        self.strength, self._precision = prior.alpha, precision
        self._local = np.ones((1, 1, 1), np.float32)
        if prior.norm and operator.norms is not None:
            ends = np.multiply(operator.margins, np.greater(operator.norms.shape, 1)[:, None])
            self._local = np.pad(operator.norms / np.float32(prior.norm), ends, "edge")

    def adapt(self, sharp: np.ndarray) -> None:
        def weigh(slab: slice) -> None:
            wide, first = _widened(slab)
            bends, size = np.empty_like(sharp[wide]), np.empty_like(sharp[slab])
            local = self._local[slab] if len(self._local) > 1 else self._local
            given = sharp[slab], self._precision[slab], local * np.float32(self.strength)
            _laplacian(sharp, wide.start, _UNWEIGHTED, bends)
            _mean(np.square(bends, out=bends), first, size)
            _weigh(size, *given, _BEND, self._bend[slab])
            _slopes(sharp, slab.start, size)
            _weigh(size, *given, _SLOPE, self._slope[slab])

        thread_pool.by_slabs(weigh, sharp.shape)

    def curvature(self, slab: slice) -> np.ndarray:
        """A diagonal that bounds the Hessian of the roughness, in one slab."""
        (wide, first), bound = _widened(slab), np.empty(self._bend[slab].shape, np.float32)
        _mean(bfloat.unpacked(self._bend[wide]), first, bound)
        bound *= _STIFFEST
        bound += bfloat.unpacked(self._slope[slab])
        bound *= _STIFFEST
        return bound

    def gradient(self, sharp: np.ndarray, slab: slice) -> np.ndarray:
        wide, first = _widened(slab)
        bends, out = np.empty_like(sharp[wide]), np.empty_like(sharp[slab])
        _laplacian(sharp, wide.start, self._bend, bends)
        _gradient(sharp[wide], first, bends, self._slope[wide], out)
        return out


def stiffness_at(frequencies: np.ndarray) -> np.ndarray:
    """The share of its greatest curvature that the prior has, on a cube of these frequencies."""
    z, y, x = np.ix_(*[roughness(frequencies)] * 3)
    return np.asarray((_DEPTH * z + y + x) / _STIFFEST)


def _widened(slab: slice) -> tuple[slice, int]:
    """A slab with one more plane at each end, and where the slab starts in that."""
    start = max(slab.start - 1, 0)
    return slice(start, slab.stop + 1), slab.start - start


# In the kernels, ``out`` stands for the planes of ``values`` from ``first`` on. Their flat indices
# are unsigned, which spares the test for a negative one.


@called
def _run(shape: Any, first: int, number: int) -> Any:
    """A run of voxels whose neighbours lie alike: start, step, count; and the way to all six.

    At the block's edge a voxel is its own neighbour. The first row, the middle ones and the last
    are each taken as one long line, and then their first and last columns are done again.
    """
    planes, height, width = shape
    z, rows, columns = first + number // _RUNS, number // 3 % 3, number % 3
    low = (0, 1, max(height - 1, 1))[rows]
    high = (1, height - 1, height)[rows]
    start, step, count = (z * height + low) * width, width, high - low
    if columns == 0:
        start, step, count = start + 1, 1, count * width - 2
    elif columns == 2:
        start += width - 1
    plane, u = height * width, np.uintp
    return (u(start), u(step), u(max(count, 0))), (
        u(-plane * (z > 0)),
        u(plane * (z < planes - 1)),
        u(-width * (low > 0)),
        u(width * (high < height)),
        u(-1 * (columns != 1 and width > 1)),
        u(columns != 2 and width > 1),
    )


@inlined
def _bend(v: Any, n: Any, ways: Any) -> Any:
    """The negative Laplacian, −Δv, at one voxel."""
    a, b, c, d, e, f = ways
    twice = v[n] + v[n]
    flat = (twice - v[n + c] - v[n + d]) + (twice - v[n + e] - v[n + f])
    return _DEPTH * (twice - v[n + a] - v[n + b]) + flat


@kernel(reads(3), types.intp, reads(3, BITS), writes(3))
def _laplacian(values: Any, first: int, weights: Any, out: Any) -> None:
    """Write the weighted negative Laplacian, weights · (−Δ values); no weights count as 1."""
    v, w, o, skipped = values.ravel(), weights.ravel(), out.ravel(), np.uintp(first * out[0].size)
    for number in range(_RUNS * len(out)):
        (start, step, count), ways = _run(values.shape, first, number)
        for m in range(count):
            n = start + m * step
            bend = _bend(v, n, ways)
            o[n - skipped] = bend * full(w[n]) if len(w) else bend


@kernel(reads(3), types.intp, writes(3))
def _slopes(values: Any, first: int, out: Any) -> None:
    """Write the squared slope, |∇ values|², as the mean over both sides of each voxel."""
    v, o, skipped = values.ravel(), out.ravel(), np.uintp(first * out[0].size)
    for number in range(_RUNS * len(out)):
        (start, step, count), ways = _run(values.shape, first, number)
        for m in range(count):
            n, total = start + m * step, np.float32(0)
            for side in range(6):
                change = v[n] - v[n + ways[side]]
                total += _SHARES[side] * change * change
            o[n - skipped] = total * np.float32(0.5)


@kernel(reads(3), types.intp, reads(3), reads(3, BITS), writes(3))
def _gradient(values: Any, first: int, bends: Any, weights: Any, out: Any) -> None:
    """Write the prior's gradient, −Δ bends − div(w ∇ values); w is two voxels' lesser weight."""
    v, b, w, o = values.ravel(), bends.ravel(), weights.ravel(), out.ravel()
    skipped = np.uintp(first * out[0].size)
    for number in range(_RUNS * len(out)):
        (start, step, count), ways = _run(values.shape, first, number)
        for m in range(count):
            n, total = start + m * step, np.float32(0)
            for side in range(6):
                k = n + ways[side]
                total += _SHARES[side] * (b[n] - b[k] + full(min(w[n], w[k])) * (v[n] - v[k]))
            o[n - skipped] = total


@kernel(reads(3), types.intp, writes(3))
def _mean(values: Any, first: int, out: Any) -> None:
    """Write the local mean over 3 × 3 × 3 voxels, with the edges repeated."""
    planes, height, width = values.shape
    row, one, two = np.empty(width + 2, np.float32), np.uintp(1), np.uintp(2)
    for n in range(len(out)):
        for j in range(height):
            before, after = max(j - 1, 0), min(j + 1, height - 1)
            row[:] = 0
            for near in range(first + n - 1, first + n + 2):
                z = min(max(near, 0), planes - 1)
                for k in range(np.uintp(width)):
                    row[k + one] += values[z, before, k] + values[z, j, k] + values[z, after, k]
            row[0], row[-1] = row[1], row[-2]
            for k in range(np.uintp(width)):
                out[n, j, k] = (row[k] + row[k + one] + row[k + two]) * np.float32(1 / 27)


@kernel(reads(3), reads(3), reads(3, BITS), reads(3), _TERM, writes(3, BITS))
def _weigh(energy: Any, sharp: Any, precision: Any, strength: Any, term: Any, out: Any) -> None:
    """Weights inverse to the noise and to the size that the energy and the term's floors make."""
    weight, (least, share) = _WEIGHT, term
    for z in range(len(out)):
        for y in range(out.shape[1]):
            e, s, p, w = energy[z, y], sharp[z, y], precision[z, y], out[z, y]
            local = strength[min(z, len(strength) - 1), min(y, strength.shape[1] - 1)]
            for n in range(len(w)):
                sure = full(p[n])
                size = np.sqrt(sure * (e[n] + (share * s[n]) ** 2) + least * least)
                w[n] = short((local[n] if len(local) > 1 else local[0]) * weight * sure / size)
