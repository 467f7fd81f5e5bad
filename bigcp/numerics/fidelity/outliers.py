"""Weights that take outliers out of a fit: a caption, or a cosmic ray's track."""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics import chance
from bigcp.numerics.native.compiled import kernel, reads, writes

_LEAST = 0.01  # of the range: the solver itself leaves as much on a dark background
# Of the local contrast. A blurred edge leaves a tenth of this when the solver is a third done.
_CONTRAST = 0.12
_SIDE = 5
_NOWHERE = np.ones((1, 1, 1), np.float32)


def outliers(
    observed: np.ndarray, misfit: np.ndarray, sigma: float, spread: np.ndarray | None
) -> np.ndarray | None:
    """Outlier weights from 0 to 1, around each voxel of too large a misfit. None if all are 0."""
    found = np.zeros(observed.shape, np.float32)
    levels = _NOWHERE if spread is None else np.ascontiguousarray(spread, np.float32)
    if not _mark(observed, misfit, chance.CLEAR * sigma, levels, found):
        return None
    return widened(found)


def widened(weights: np.ndarray) -> np.ndarray:
    """Outlier weights, spread smoothly, so that a small change in the data stays small."""
    wider = np.zeros(weights.shape, np.float32)
    _spread(np.ascontiguousarray(weights, np.float32), wider)
    return wider


@kernel(reads(3), writes(3))
def _spread(weights: Any, wider: Any) -> None:
    """Add half of each weight to the square around it, mirrored at the edges, up to 1."""
    n0, n1, n2 = weights.shape
    half = _SIDE // 2
    for i in range(n0):
        for j in range(n1):
            row, total = weights[i, j], np.float32(0)
            for k in range(n2):
                total += row[k]
            for k in range(n2 if total > 0 else 0):
                if row[k] > 0:
                    for y in range(j - half, j + half + 1):
                        out = wider[i, min(y % (2 * n1), (-1 - y) % (2 * n1))]
                        for x in range(k - half, k + half + 1):
                            at = x if 0 <= x < n2 else min(x % (2 * n2), (-1 - x) % (2 * n2))
                            out[at] = min(out[at] + row[k] / 2, 1)


@kernel(reads(3), reads(3), types.float32, reads(3), writes(3))
def _mark(observed: Any, misfit: Any, noise: float, spread: Any, found: Any) -> bool:
    n0, n1, n2 = observed.shape
    half, some = _SIDE // 2, False
    for i in range(n0):
        for j in range(n1):
            levels = spread[min(i, len(spread) - 1), min(j, spread.shape[1] - 1)]
            for k in range(n2):
                excess = abs(misfit[i, j, k]) - max(noise * levels[min(k, len(levels) - 1)], _LEAST)
                if not excess > 0:
                    continue
                low = high = observed[i, j, k]
                for y in range(max(j - half, 0), min(j + half + 1, n1)):
                    for x in range(max(k - half, 0), min(k + half + 1, n2)):
                        value = observed[i, y, x]
                        low = value if value < low else low
                        high = value if value > high else high
                limit = _CONTRAST * (high - low) + 1e-30
                if excess > limit:
                    found[i, j, k], some = min(excess / limit - 1, 1), True
    return some
