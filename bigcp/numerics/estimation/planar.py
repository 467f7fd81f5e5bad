"""The Fourier transform of planes."""

from collections.abc import Sequence

import numpy as np
from scipy import fft


def response(taps: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The ``rfft2`` of a centred kernel on this grid."""
    placed, lags = np.zeros(shape, np.float32), np.arange(len(taps)) - len(taps) // 2
    placed[np.ix_(lags, lags)] = taps
    return np.asarray(fft.rfft2(placed))


def roughness_of(shape: Sequence[int]) -> np.ndarray:
    """|∇|² = 4 sin²(ω_y/2) + 4 sin²(ω_x/2) at the frequencies of ``rfft2``."""
    down, across = (
        4 * np.sin(np.pi * f) ** 2 for f in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    )
    return np.asarray(down[:, None] + across, np.float32)


def power(spectrum: np.ndarray) -> np.ndarray:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)
