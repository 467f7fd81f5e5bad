"""Power spectra: Welch's periodogram, and a kernel's response as its window sees it."""

from functools import lru_cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bigcp.numerics.holes import filled

_TOLERATED = 0.01  # a window's weight falls by e for each such share of it that is unusable


def hann(size: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def roughness(frequencies: np.ndarray) -> np.ndarray:
    """The power that a difference along one axis passes, at so many cycles a sample."""
    return np.asarray(4 * np.sin(np.pi * frequencies) ** 2, np.float32)


def power(spectrum: np.ndarray) -> np.ndarray:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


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


@lru_cache(maxsize=16)
def leakage(size: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies twice as fine as a window's, and its leakage from them to bins −reach … reach."""
    fine = np.arange(-min(2 * reach + 4, size), min(2 * reach + 5, size))
    spread = power(fft.fft(hann(size), 2 * size))
    leak = spread[(2 * np.arange(-reach, reach + 1)[:, None] - fine) % (2 * size)]
    return fine / (2 * size), (leak / spread.sum()).astype(np.float32)


@lru_cache(maxsize=256)
def waves(size: int, reach: int, length: int) -> np.ndarray:
    """The matrix of the Fourier transform of so many taps, at the frequencies of ``leakage``."""
    turns = np.outer(leakage(size, reach)[0], np.arange(length))
    return np.exp(-2j * np.pi * turns).astype(np.complex64)
