"""The noise level, from the weakly textured patches (Liu, Tanaka and Okutomi, 2013).

In a patch with little texture, the directions of least variance hold noise alone. Which patches are
weak depends on the noise, so the two are estimated in turn. The directions are found on one half of
the patches and measured on the other, since the least of many sample variances reads low.
"""

from functools import cache
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from bigcp.numerics.holes import FEW_WHOLE, filled, grown

_SLICE_PATCH = (1, 7, 7)
_DEEP_PATCH = (3, 4, 4)
_CONFIDENCE = 1 - 1e-6  # that a patch of pure noise counts as weak
_ROUNDS = 6
_RUNS = 22
_CALMEST = 0.5  # the share of the weak patches in which the noise is measured
_PATCHES_PER_DIRECTION = 6


def patch_shape(block: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a noise patch; deep if it can be, since texture repeats in the next slice."""
    shape: tuple[int, ...] = _DEEP_PATCH if block[0] >= 2 * _DEEP_PATCH[0] else _SLICE_PATCH
    while True:
        shape = tuple(map(min, shape, block))
        places = prod(n - p + 1 for n, p in zip(block, shape, strict=True))
        if places >= 4 * _PATCHES_PER_DIRECTION * prod(shape) or max(shape) <= 2:
            return shape
        shape = tuple(min(p, max(shape) - 1) for p in shape)


def patchable(values: np.ndarray) -> np.ndarray:
    """The values to cut patches from: with small holes filled, if nearly every patch has one."""
    missing = np.isnan(values)
    if not missing.any() or (~grown(missing, 3)).sum() > FEW_WHOLE * (~missing).sum():
        return values
    return filled(values, (3, 3, 3), rounds=1)


def patches(values: np.ndarray, shape: tuple[int, ...], most: int) -> np.ndarray:
    """Up to ``most`` patches without NaNs, one to a row, in the order of their places."""
    windows = sliding_window_view(values, shape)
    places = np.arange(prod(windows.shape[:3]))
    if len(places) > most:
        places = np.sort(np.random.default_rng(0).choice(places, most, replace=False))
    rows = windows[np.unravel_index(places, windows.shape[:3])].reshape(len(places), -1)
    return np.asarray(rows[~np.isnan(rows).any(axis=1)])


def level(rows: np.ndarray, shape: tuple[int, ...]) -> float | None:
    """The variance of the noise in these patches, or None if they are too few."""
    fewest = _PATCHES_PER_DIRECTION * prod(shape)
    if len(rows) < fewest or prod(shape) < 2:
        return None
    gradients, threshold = _texture_test(shape)
    texture = np.square(rows @ gradients).sum(axis=1)
    energy = by_direction(rows, texture <= np.median(texture))
    quiet = max(prod(shape) // 10, 1)
    noisy, loudness = energy[:, :quiet].mean(axis=1), energy[:, quiet:].sum(axis=1)
    weak, lowest = np.ones(len(rows), bool), np.sort(texture)[min(2 * fewest, len(rows)) - 1]
    for _ in range(_ROUNDS):
        # White noise is independent between directions, so choosing by the others adds no bias.
        calm = weak & (loudness <= np.quantile(loudness[weak], _CALMEST))
        variance = max(float(noisy[calm].mean()), 1e-30)
        weak = texture <= max(threshold * variance, lowest)
    return variance


def by_direction(rows: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Each patch's energy along the other half's principal directions, the quietest first."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    # Long runs share few samples, and alternate ones see the same kind of scene.
    odd = np.arange(len(rows)) * _RUNS // len(rows) % 2 == 1
    energy = np.empty((len(rows), rows.shape[1] - 1), np.float32)
    for half in (odd, ~odd):
        known = centred[smooth & ~half].astype(np.float64)
        scatter = known.T @ known
        # The patches have lost their means; the constant direction is sent to the far end.
        directions = np.linalg.eigh(scatter + np.trace(scatter) + 1)[1][:, :-1]
        energy[half] = np.square(centred[half] @ directions.astype(np.float32))
    return energy


@cache
def _texture_test(shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The matrix of a patch's gradients, and the energy in them that unit noise stays below."""
    basis = np.eye(prod(shape)).reshape(-1, *shape)
    columns = []
    for axis, n in enumerate(shape, 1):
        gap = min(2, n - 1)
        change = basis.take(range(gap, n), axis) - basis.take(range(n - gap), axis)
        columns.append(change.reshape(len(basis), -1))
    gradients = np.hstack(columns)
    freedom = max(int(np.linalg.matrix_rank(gradients)), 1)
    scale = 2 * np.square(gradients).sum() / freedom
    return gradients.astype(np.float32), scale * special.gammaincinv(freedom / 2, _CONFIDENCE)
