"""Noise whose level changes by shot, date or scene, measured around each place.

The finest detail is noise and some scene. Noise has as much power in the next coarser band, and a
scene has more: a little if it is sharp, and far more behind a blur. So the two bands bound the
noise from both sides. Noise is also in every cell of a window, and new in each frame, which print
and texture are not. The level departs from the usual one only where that lies well out of bounds.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from bigcp.numerics.holes import known_mean, local_mean
from bigcp.numerics.psf.cp import Taps

REACH = (1, 32, 32)
UNKNOWN = 0.4  # the sharpness of a blur that is yet to be found

_SIDE, _CELLS = 8, 5  # of a cell, and of the window of cells
_ORDERS = np.indices((_SIDE, _SIDE)).sum(axis=0).reshape(-1)
_BANDS = np.array([_ORDERS > 8, (_ORDERS > 5) & (_ORDERS <= 8)])
_COSINES = np.kron(*[fft.dct(np.eye(_SIDE), norm="ortho", axis=0)] * 2)[_BANDS.any(axis=0)]
_MEANS = (_BANDS / _BANDS.sum(axis=1, keepdims=True))[:, _BANDS.any(axis=0)]
_COSINES, _MEANS = _COSINES.astype(np.float32), _MEANS.astype(np.float32)
# Of its mean: the power of noise alone in the fifth of 25 cells, which is a χ² of each band.
_HALF_FREEDOM = _BANDS[0].sum() / 2
_LOW_SHARE = float(special.gammaincinv(_HALF_FREEDOM, (_CELLS - 0.5) / _CELLS**2) / _HALF_FREEDOM)
_SLACK = 2  # a noisy frame beside a clean one differs from it by half its power
_CHANCE = 1.1  # the ratio of the two bands that noise alone reaches
_SCENE = (0.2, 8)  # in the finest band, over its excess in the next: behind a blur, and if sharp
_FADE = (1.4, 1.8)  # the ratios of deviations between which a bound comes to count
_QUIETEST = 1 / 4
_MOST_BANDS = 12


def levels(
    values: np.ndarray,
    corner: tuple[int, ...],
    usual: np.ndarray | float,
    is_cube: bool,
    is_white: bool,
    sharpness: float = UNKNOWN,
) -> np.ndarray | None:
    """The noise around each voxel over its ``usual`` deviation; None if that holds everywhere.

    A cube's bands share one level. Only noise that ``is_white`` can be found to be lower.
    """
    top, left = (-start % _SIDE for start in corner[1:])
    inner = np.s_[:, top:, left:]
    if min(values[inner].shape[1:]) < 2 * _SIDE:
        return None
    some = np.s_[:: -(-len(values) // _MOST_BANDS) if is_cube else 1]
    power = _powers(values[inner][some], is_cube)
    if isinstance(usual, np.ndarray):
        variances = [_cells(np.square(plane)).mean(axis=-1) for plane in usual[inner][some]]
        power /= np.array(variances)[:, None]
    else:
        power /= usual**2
    power = known_mean(power, 0)[None] if is_cube else power
    low, middle = np.array([_ranks(plane) for plane in power]).transpose(4, 1, 0, 2, 3)
    fine, coarser, unshared = low / (1 if is_cube else _LOW_SHARE)
    excess = (middle[1] / (middle[0] + 1e-9) - _CHANCE).clip(0)
    own = fine * (1 - np.interp(sharpness, (0, 1), _SCENE) * excess)
    least = np.sqrt(np.fmax(np.minimum(own, np.minimum(coarser, unshared)), 1))
    most = np.sqrt(np.nan_to_num(middle[:2].max(axis=0), nan=1).clip(_QUIETEST**2, 1))
    found = _faded(least) / _faded(1 / most) if is_white else _faded(least)
    if (found == 1).all():
        return None
    found = local_mean(found, (1, 3, 3))
    rows, columns = (
        ((np.arange(n) - start) // _SIDE).clip(0, cells - 1)
        for n, start, cells in zip(values.shape[1:], (top, left), found.shape[1:], strict=True)
    )
    return found.take(rows, 1).take(columns, 2)


def sharpness_of(taps: Taps) -> float:
    """The power that a kernel passes in the finest band, over that in the next."""
    waves = (np.exp(1j * np.pi * np.outer(range(_SIDE), taps.lags(n)) / _SIDE) for n in (1, 2))
    passed = np.abs(next(waves) @ taps.dense().sum(axis=0) @ next(waves).T).ravel() ** 2
    fine, coarser = _MEANS @ passed[_BANDS.any(axis=0)]
    return float(fine / (coarser + 1e-3))


def _cells(plane: np.ndarray) -> np.ndarray:
    """The whole cells of a plane, as (rows, columns, their samples)."""
    rows, columns = (n // _SIDE for n in plane.shape)
    cells = plane[: rows * _SIDE, : columns * _SIDE].reshape(rows, _SIDE, columns, _SIDE)
    return cells.swapaxes(1, 2).reshape(rows, columns, -1)


def _powers(planes: np.ndarray, is_cube: bool) -> np.ndarray:
    """Each cell's power in the finest band, in the next, and in what no next plane shares."""
    shape = [n // _SIDE for n in planes.shape[1:]]
    power, last = np.empty((len(planes), 3, *shape), np.float32), None
    for n, plane in enumerate(planes):
        cosines = _COSINES @ _cells(plane).reshape(-1, _SIDE**2).T
        power[n, :2] = (_MEANS @ np.square(cosines)).reshape(2, *shape)
        power[n, 2] = power[n, 0]
        if last is not None and not is_cube:
            change = (_MEANS[0] @ np.square(cosines - last)).reshape(shape) / 2
            np.fmin(power[n - 1 : n + 1, 2], _SLACK * change, out=power[n - 1 : n + 1, 2])
        last = cosines
    return power


def _ranks(planes: np.ndarray) -> np.ndarray:
    """A low value and the median in each window of cells; NaN where too much of it is missing."""
    padded = np.pad(planes, [(0, 0), *[(_CELLS // 2,) * 2] * 2], "reflect")
    windows = sliding_window_view(padded, (_CELLS, _CELLS), (1, 2)).reshape(*planes.shape, -1)
    return np.sort(windows, axis=-1)[..., [_CELLS - 1, _CELLS**2 // 2]]  # NaN goes last


def _faded(ratio: np.ndarray) -> np.ndarray:
    return np.asarray(1 + (ratio - 1) * np.interp(ratio, _FADE, (0, 1)), np.float32)
