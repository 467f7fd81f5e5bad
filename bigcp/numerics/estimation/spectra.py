"""Power spectra: Welch's periodogram, signed or folded, and a kernel's frequency response."""

from functools import cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bigcp.numerics.holes import filled

_TOLERATED = 0.01  # a window's weight falls by e for each such share of it that is unusable


def along(values: np.ndarray, axis: int) -> np.ndarray:
    """The values with their last dimension laid along one of three new ones, to broadcast."""
    sides = [values.shape[-1] if n == axis else 1 for n in range(3)]
    return values.reshape(*values.shape[:-1], *sides)


def hann(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def response(taps: np.ndarray, shape: tuple[int, ...] | list[int]) -> np.ndarray:
    """The ``rfft2`` of a centred kernel on this grid."""
    placed, lags = np.zeros(shape, np.float32), np.arange(len(taps)) - len(taps) // 2
    placed[np.ix_(lags, lags)] = taps
    return np.asarray(fft.rfft2(placed))


def roughness_of(shape: tuple[int, ...] | list[int]) -> np.ndarray:
    """|∇|² = 4 sin²(ω_y/2) + 4 sin²(ω_x/2) at the frequencies of ``rfft2``."""
    down, across = np.pi * fft.fftfreq(shape[0])[:, None], np.pi * fft.rfftfreq(shape[1])
    return np.asarray(4 * np.sin(down) ** 2 + 4 * np.sin(across) ** 2, np.float32)


def power(spectrum: np.ndarray) -> np.ndarray:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def periodogram_sums(block: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The weighted sum of the windows' power, folded and flattened, then the sum of weights."""
    total, weight = signed_sums(block, window)
    for axis, size in enumerate(window[:2]):
        half = np.arange(size // 2 + 1)
        total = (total.take(half, axis) + total.take(-half % size, axis)) / 2
    return np.append(total, weight)


def signed_sums(block: np.ndarray, window: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The weighted sum of half-overlapping windows' power, as ``rfftn`` lays it out; the weight."""
    taper = reduce(np.multiply.outer, map(hann, window)).astype(np.float32)
    starts = [
        np.unique(np.linspace(0, n - w, round(2 * (n - w) / w) + 1).astype(int))
        for n, w in zip(block.shape, window, strict=True)
    ]

    def windows(values: np.ndarray) -> np.ndarray:
        return np.asarray(sliding_window_view(values, window)[np.ix_(*starts)].reshape(-1, *window))

    def means(stack: np.ndarray) -> np.ndarray:
        return np.asarray(np.tensordot(stack, taper, 3) / taper.sum())

    # The rim of a hole or of a clipped area is a sharp edge that the optics never saw.
    mended = filled(block, (3, 3, 3), rounds=1)
    unusable = np.isnan(mended)
    stack = windows(np.nan_to_num(filled(mended, (5, 5, 5), rounds=3), nan=0.5))
    weights = np.ones(len(stack))
    if unusable.any():
        weights = np.exp(-means(windows(unusable)).astype(float) / _TOLERATED)
    stack -= means(stack)[:, None, None, None]
    stack *= taper
    total = np.tensordot(weights, power(fft.rfftn(stack, axes=(1, 2, 3))), 1)
    return total / np.square(taper).sum(), float(weights.sum())


def plane_sums(block: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The folded periodogram's sums for each plane by itself, one to a row."""
    return np.array([periodogram_sums(plane[None], window) for plane in block])


def periodogram(sums: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The mean power, scaled so that white noise reads its variance. Planes come out stacked."""
    mean = sums[..., :-1] / sums[..., -1:]
    return np.asarray(mean.reshape(-1, *(w // 2 + 1 for w in window[1:])))


@cache
def leakage(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Finer frequencies, and the matrix that takes power at them to what a window measures."""
    if size == 1:
        return np.zeros(1), np.ones((1, 1), np.float32)
    fine = np.linspace(0, np.pi, int(np.ceil(0.75 * size)) + 1)
    bins = 2 * np.pi * np.arange(size // 2 + 1)[:, None] / size
    phases = np.multiply.outer([bins - fine, bins + fine], np.arange(size))
    matrix = (np.abs(np.exp(1j * phases) @ hann(size)) ** 2).sum(axis=0)
    matrix[:, [0, -1]] /= 2
    return fine, (matrix / matrix.sum(axis=1, keepdims=True)).astype(np.float32)
