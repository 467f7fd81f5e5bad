"""The prior on a specimen's amplitude s = √light, in which photon noise is the same everywhere.

    R(s) = ½ Σ bend(x) · (Δs)² + ½ Σ slope(x) · |∇s|²

Each weight is inverse to the local size of what it weighs, which makes R a sum of magnitudes:
the first term keeps filaments and spots round, and the second keeps edges.
"""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.compiled import inlined, kernel, reads, writes
from bigcp.numerics.holes import local_mean

_DEPTH = np.float32(0.25)  # planes lie about twice as far apart as pixels
_STIFFEST = 8 + 4 * _DEPTH  # ‖Δ‖
_WINDOW = (3, 3, 3)
# For each term: its weight, and the least size that it expects, in photons' √ and as a share of s.
_BEND, _SLOPE = (0.8, 0.1, 0.25), (0.8, 0.03, 0.02)
_ONES = np.ones((1, 1, 1), np.float32)


class Roughness:
    """``strength`` multiplies R. ``precision`` is light over its variance, at each voxel."""

    def __init__(self, strength: float, precision: np.ndarray) -> None:
        self._bend, self._slope = np.zeros_like(precision), np.zeros_like(precision)
        self.strength, self._precision = strength, precision

    def adapt(self, sharp: np.ndarray) -> None:
        _laplacian(sharp, _ONES, self._bend)
        size = local_mean(np.square(self._bend, out=self._bend), _WINDOW)
        _weigh(size, sharp, self._precision, self.strength, _BEND, self._bend)
        _slopes(sharp, size)
        _weigh(size, sharp, self._precision, self.strength, _SLOPE, self._slope)

    def curvature(self) -> np.ndarray:
        """A diagonal that bounds R's Hessian."""
        bound = local_mean(self._bend, _WINDOW)
        bound *= _STIFFEST
        bound += self._slope
        bound *= _STIFFEST
        return bound

    def gradient(self, sharp: np.ndarray, out: np.ndarray) -> None:
        spare = np.empty_like(sharp)
        _laplacian(sharp, self._bend, spare)
        _laplacian(spare, _ONES, out)
        _add_flow(sharp, self._slope, out)


@inlined
def _around(values: Any, i: int, j: int) -> Any:
    """The rows beside a row. At the block's edge a row is its own neighbour."""
    last_i, last_j = values.shape[0] - 1, values.shape[1] - 1
    above, below = values[max(i - 1, 0), j], values[min(i + 1, last_i), j]
    return above, below, values[i, max(j - 1, 0)], values[i, min(j + 1, last_j)]


@kernel(reads(3), reads(3), writes(3))
def _laplacian(values: Any, weights: Any, out: Any) -> None:
    """out = weights · (−Δ values); weights of one element count as 1."""
    n0, n1, n2 = values.shape
    for i in range(n0):
        for j in range(n1):
            here, row = values[i, j], out[i, j]
            a, b, c, d = _around(values, i, j)
            for k in range(n2):
                twice = here[k] + here[k]
                row[k] = _DEPTH * (twice - a[k] - b[k]) + twice - c[k] - d[k]
            after, later = here[1:], row[1:]
            for k in range(n2 - 1):
                row[k] += here[k] - after[k]
            for k in range(n2 - 1):
                later[k] += after[k] - here[k]
            if weights.size > 1:
                weight = weights[i, j]
                for k in range(n2):
                    row[k] *= weight[k]


@kernel(reads(3), writes(3))
def _slopes(values: Any, out: Any) -> None:
    """|∇ values|², as the mean over both sides."""
    n0, n1, n2 = values.shape
    half = np.float32(0.5)
    for i in range(n0):
        for j in range(n1):
            here, row = values[i, j], out[i, j]
            a, b, c, d = _around(values, i, j)
            for k in range(n2):
                deep = (here[k] - a[k]) ** 2 + (here[k] - b[k]) ** 2
                row[k] = half * (_DEPTH * deep + (here[k] - c[k]) ** 2 + (here[k] - d[k]) ** 2)
            after, later = here[1:], row[1:]
            for k in range(n2 - 1):
                row[k] += half * (here[k] - after[k]) ** 2
            for k in range(n2 - 1):
                later[k] += half * (here[k] - after[k]) ** 2


@kernel(reads(3), reads(3), writes(3))
def _add_flow(values: Any, weights: Any, out: Any) -> None:
    """out −= div(w ∇ values), where w between two voxels is the lesser of theirs."""
    n0, n1, n2 = values.shape
    for i in range(n0):
        for j in range(n1):
            here, w, row = values[i, j], weights[i, j], out[i, j]
            a, b, c, d = _around(values, i, j)
            wa, wb, wc, wd = _around(weights, i, j)
            for k in range(n2):
                deep = min(w[k], wa[k]) * (here[k] - a[k]) + min(w[k], wb[k]) * (here[k] - b[k])
                flat = min(w[k], wc[k]) * (here[k] - c[k]) + min(w[k], wd[k]) * (here[k] - d[k])
                row[k] += _DEPTH * deep + flat
            after, w_after, later = here[1:], w[1:], row[1:]
            for k in range(n2 - 1):
                row[k] += min(w[k], w_after[k]) * (here[k] - after[k])
            for k in range(n2 - 1):
                later[k] += min(w[k], w_after[k]) * (after[k] - here[k])


@kernel(reads(3), reads(3), reads(3), types.float32, types.UniTuple(types.float32, 3), writes(3))
def _weigh(energy: Any, sharp: Any, precision: Any, strength: float, term: Any, out: Any) -> None:
    """Inverse to the noise, and to the size that the energy and the term's floors make."""
    weight, least, share = term
    e, s, p, w = energy.ravel(), sharp.ravel(), precision.ravel(), out.ravel()
    for n in range(len(w)):
        w[n] = (
            strength * weight * p[n] / np.sqrt(p[n] * (e[n] + (share * s[n]) ** 2) + least * least)
        )
