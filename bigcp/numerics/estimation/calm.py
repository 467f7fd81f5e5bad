"""The power spectrum of a volume's calmest windows, which is noise and perhaps some texture.

Half of the frequencies rank the windows and the other half measure them, so that the choice adds
no bias. Noise is a floor that many windows rest on, and planes do not share it; a scene's power
keeps falling from one window to the next calmer one.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bigcp.numerics.layers import logged

SIDE, DEPTH = 8, 4
RADIUS = np.hypot(*np.indices((SIDE, SIDE)))
_RING = np.digitize(RADIUS, np.array([2, 4, 6, 8, 11, 14, 17]) / 2) - 1  # the mean is in none
RINGS = np.equal.outer(np.arange(_RING.max() + 1), _RING)
_MEANS = (RINGS / RINGS.sum(axis=(1, 2), keepdims=True)).astype(np.float32)
FEWEST = 60  # windows

_GROUPS = (0, 3, 10, 30, 60, 90)  # percentiles, from the calmest
_CALM, _BRIGHTER = 30, (50, 85)
_ODD = np.indices((SIDE, SIDE)).sum(axis=0) % 2 == 1
_HALVES = _ODD, ~_ODD & (RADIUS > 0)
_TINY = 1e-12


def windows(block: np.ndarray, most: int) -> np.ndarray:
    """The cosine transforms of whole windows, as (windows, up to 4 orders in depth, 8, 8)."""
    shape = min(len(block), DEPTH), SIDE, SIDE
    stride = SIDE - 1 if len(block) >= 2 * DEPTH else SIDE // 2 + 1
    views = sliding_window_view(block, shape)[:: shape[0], ::stride, ::stride]
    count = np.prod(views.shape[:3])
    places = np.unique(np.linspace(0, count - 1, most).astype(int))
    some = views[np.unravel_index(places, views.shape[:3])]
    some = some[~np.isnan(some).any(axis=(1, 2, 3))]
    return np.asarray(fft.dctn(some, axes=(1, 2, 3), norm="ortho"))


def by_ring(power: np.ndarray) -> np.ndarray:
    """The mean over each ring of frequencies, from the coarsest."""
    return np.tensordot(power, _MEANS, ((-2, -1), (1, 2)))


@dataclass(frozen=True, eq=False)
class Calm:
    floor: np.ndarray  # (8, 8): the power of the calm windows' quickest changes
    table: np.ndarray  # (rows, rings): logarithms of the power in other sets of windows
    unevenness: np.ndarray  # for each ring: 0 if the calm windows hold Gaussian noise alone
    finest: float  # the power of the finest detail in a usual window
    count: int
    depth: int

    @classmethod
    def of(cls, cosines: np.ndarray) -> Self:
        count, depth = cosines.shape[:2]
        power = np.square(cosines[:, np.minimum(np.arange(DEPTH), depth - 1)]) + np.float32(_TINY)
        changing = power[:, 1:].mean(axis=1)
        busy = _busyness(changing, np.median(changing, axis=0))
        busy = _busyness(changing, _mean(changing, busy, 0, _CALM))
        rows = [by_ring(_mean(power, busy, *ends)) for ends in pairwise(_GROUPS)]
        for least in np.percentile(brightness := cosines[:, 0, 0, 0], _BRIGHTER):
            lit = brightness >= least
            rows.append(by_ring(_mean(changing[lit], busy[:, lit], 0, _CALM))[None])
        floor = _mean(power[:, -1], busy, 0, _CALM)
        logs = _mean(logged(power[:, -1] / floor), busy, 0, _CALM)
        finest = float(np.median(power[:, -1, RADIUS > SIDE - 0.5].mean(axis=1)))
        table = np.log(np.concatenate(rows))
        return cls(floor, table, by_ring(logs) + 1.2, finest, count, depth)


def _busyness(power: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Each window's power over the floor, for each half of the frequencies, from the other half."""
    return np.array([power[:, half] @ (1 / floor[half]) for half in _HALVES[::-1]])


def _mean(power: np.ndarray, busy: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The mean over the windows between these percentiles of busyness."""
    start = int(lowest * len(power) / 100)
    ranks = np.argsort(busy, axis=1)[:, start : max(int(highest * len(power) / 100), start + 1)]
    return np.where(_ODD, *(power[some].mean(axis=0) for some in ranks))
