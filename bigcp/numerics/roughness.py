"""The prior on a specimen's amplitude s = √light, in which photon noise is the same everywhere.

    R(s) = ½ Σ bend(x) · (Δs)² + ½ Σ slope(x) · |∇s|²

Each weight is inverse to the local size of what it weighs, which makes R a sum of magnitudes:
the first term keeps filaments and spots round, and the second keeps edges.
"""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics import crew
from bigcp.numerics.compiled import inlined, kernel, reads, writes

_DEPTH = np.float32(0.25)  # planes lie about twice as far apart as pixels
_STIFFEST = 8 + 4 * _DEPTH  # ‖Δ‖
# For each term: its weight, and the least size that it expects, in photons' √ and as a share of s.
_BEND, _SLOPE = (0.8, 0.1, 0.25), (0.8, 0.03, 0.02)
_ONES = np.ones((1, 1, 1), np.float32)
_ONE, _TWO = np.uintp(1), np.uintp(2)  # an unsigned index needs no test for wrapping around


class Roughness:
    """``strength`` multiplies R. ``precision`` is light over its variance, at each voxel.

    It works on a slab of planes at a time, so that what lies between two steps stays in the cache.
    """

    def __init__(self, strength: float, precision: np.ndarray) -> None:
        self._bend, self._slope = np.empty_like(precision), np.empty_like(precision)
        self.strength, self._precision = strength, precision

    def adapt(self, sharp: np.ndarray) -> None:
        def weigh(slab: slice) -> None:
            bends, first = _around_slab(sharp, _ONES, slab)
            size, given = np.empty_like(sharp[slab]), (sharp[slab], self._precision[slab])
            _mean(np.square(bends, out=bends), first, size)
            _weigh(size, *given, self.strength, _BEND, self._bend[slab])
            _slopes(sharp, slab.start, size)
            _weigh(size, *given, self.strength, _SLOPE, self._slope[slab])

        crew.by_slabs(weigh, sharp.shape)

    def curvature(self, slab: slice) -> np.ndarray:
        """A diagonal that bounds R's Hessian."""
        bound = np.empty_like(self._bend[slab])
        _mean(self._bend, slab.start, bound)
        bound *= _STIFFEST
        bound += self._slope[slab]
        bound *= _STIFFEST
        return bound

    def gradient(self, sharp: np.ndarray, slab: slice) -> np.ndarray:
        out = np.empty_like(sharp[slab])
        _laplacian(*_around_slab(sharp, self._bend, slab), _ONES, out)
        _add_flow(sharp, slab.start, self._slope, out)
        return out


def _around_slab(sharp: np.ndarray, weights: np.ndarray, slab: slice) -> tuple[np.ndarray, int]:
    """``_laplacian`` with one more plane at each end, and where the slab starts in that."""
    low = max(slab.start - 1, 0)
    out = np.empty_like(sharp[low : slab.stop + 1])
    _laplacian(sharp, low, weights, out)
    return out, slab.start - low


# In the kernels, ``out`` stands for the planes of ``values`` from ``first`` on.


@inlined
def _around(values: Any, i: int, j: int) -> Any:
    """The indices of a row and of those beside it. At the block's edge it is its own neighbour."""
    last_i, last_j = values.shape[0] - 1, values.shape[1] - 1
    above, below = np.uintp(max(i - 1, 0)), np.uintp(min(i + 1, last_i))
    return np.uintp(i), above, below, np.uintp(max(j - 1, 0)), np.uintp(min(j + 1, last_j))


@inlined
def _pad(values: Any, i: int, j: int, row: Any) -> None:
    """The same along the row: its values, with the first and the last twice."""
    for k in range(np.uintp(values.shape[2])):
        row[k + _ONE] = values[i, j, k]
    row[0], row[-1] = values[i, j, 0], values[i, j, -1]


@kernel(reads(3), types.intp, reads(3), writes(3))
def _laplacian(values: Any, first: int, weights: Any, out: Any) -> None:
    """out = weights · (−Δ values); weights of one element count as 1."""
    row, count = np.empty(out.shape[2] + 2, np.float32), np.uintp(out.shape[2])
    for n in range(len(out)):
        for j in range(out.shape[1]):
            i, above, below, before, after = _around(values, first + n, j)
            _pad(values, i, j, row)
            for k in range(count):
                twice = row[k + _ONE] + row[k + _ONE]
                deep = twice - values[above, j, k] - values[below, j, k]
                down = twice - values[i, before, k] - values[i, after, k]
                out[n, j, k] = _DEPTH * deep + down + (twice - row[k] - row[k + _TWO])
            if weights.size > 1:
                for k in range(count):
                    out[n, j, k] *= weights[i, j, k]


@kernel(reads(3), types.intp, writes(3))
def _mean(values: Any, first: int, out: Any) -> None:
    """Over 3 × 3 × 3."""
    row, count = np.empty(out.shape[2] + 2, np.float32), np.uintp(out.shape[2])
    for n in range(len(out)):
        for j in range(out.shape[1]):
            i, above, below, before, after = _around(values, first + n, j)
            row[:] = 0
            for z in (above, i, below):
                for k in range(count):
                    row[k + _ONE] += values[z, before, k] + values[z, j, k] + values[z, after, k]
            row[0], row[-1] = row[1], row[-2]
            for k in range(count):
                out[n, j, k] = (row[k] + row[k + _ONE] + row[k + _TWO]) * np.float32(1 / 27)


@kernel(reads(3), types.intp, writes(3))
def _slopes(values: Any, first: int, out: Any) -> None:
    """|∇ values|², as the mean over both sides."""
    row, count = np.empty(out.shape[2] + 2, np.float32), np.uintp(out.shape[2])
    for n in range(len(out)):
        for j in range(out.shape[1]):
            i, above, below, before, after = _around(values, first + n, j)
            _pad(values, i, j, row)
            for k in range(count):
                here = row[k + _ONE]
                a, b = here - values[above, j, k], here - values[below, j, k]
                c, d = here - values[i, before, k], here - values[i, after, k]
                e, f = here - row[k], here - row[k + _TWO]
                flat = c * c + d * d + e * e + f * f
                out[n, j, k] = np.float32(0.5) * (_DEPTH * (a * a + b * b) + flat)


@kernel(reads(3), types.intp, reads(3), writes(3))
def _add_flow(values: Any, first: int, weights: Any, out: Any) -> None:
    """out −= div(w ∇ values), where w between two voxels is the lesser of theirs."""
    row, count = np.empty(out.shape[2] + 2, np.float32), np.uintp(out.shape[2])
    ws = np.empty(len(row), np.float32)
    for n in range(len(out)):
        for j in range(out.shape[1]):
            i, above, below, before, after = _around(values, first + n, j)
            _pad(values, i, j, row)
            _pad(weights, i, j, ws)
            for k in range(count):
                here, w = row[k + _ONE], ws[k + _ONE]
                deep = min(w, weights[above, j, k]) * (here - values[above, j, k])
                deep += min(w, weights[below, j, k]) * (here - values[below, j, k])
                flat = min(w, weights[i, before, k]) * (here - values[i, before, k])
                flat += min(w, weights[i, after, k]) * (here - values[i, after, k])
                flat += min(w, ws[k]) * (here - row[k])
                flat += min(w, ws[k + _TWO]) * (here - row[k + _TWO])
                out[n, j, k] += _DEPTH * deep + flat


@kernel(reads(3), reads(3), reads(3), types.float32, types.UniTuple(types.float32, 3), writes(3))
def _weigh(energy: Any, sharp: Any, precision: Any, strength: float, term: Any, out: Any) -> None:
    """Inverse to the noise, and to the size that the energy and the term's floors make."""
    weight, least, share = term
    e, s, p, w = energy.ravel(), sharp.ravel(), precision.ravel(), out.ravel()
    for n in range(len(w)):
        w[n] = (
            strength * weight * p[n] / np.sqrt(p[n] * (e[n] + (share * s[n]) ** 2) + least * least)
        )
