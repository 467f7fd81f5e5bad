"""A cube's bands that repeat the samples of a coarser grid, restored on that grid."""

from collections.abc import Callable

import numpy as np

from bigcp.methods.sensor.repeats import runs
from bigcp.numerics.psf.cp import Taps

REACH = 24  # samples of the fine grid


def kernel(taps: Taps, factor: float) -> Taps:
    """A kernel in the plane on the coarser grid. Cubic weights keep its variance."""
    factors, first = [taps.factors[0].sum(axis=0, keepdims=True)], [0]
    for axis in (1, 2):
        lags = taps.lags(axis) / factor
        coarse = np.arange(np.floor(lags[0]) - 1, np.ceil(lags[-1]) + 2)
        away = np.abs(coarse[:, None] - lags).clip(0, 2)
        near, far = (3 * away**2 - 2 * away - 2) * (away - 1), (1 - away) * (away - 2) ** 2
        factors.append(np.where(away < 1, near, far) @ taps.factors[axis] / 2)
        first.append(int(coarse[0]))
    return Taps(tuple(factors), tuple(first)).trimmed().normalised()


def restored(band: np.ndarray, restore: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """One band, in which each sample has changed as the one that it repeats."""
    (rows, down), (columns, across) = (runs(band, axis) for axis in (0, 1))
    own, cells = band[np.ix_(rows, columns)], np.ix_(down, across)
    return np.where(band == own[cells], restore(own[None])[0][cells], band)
