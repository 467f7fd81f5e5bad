"""A filter that does in one step what the solver's first iterations would.

It is a Wiener filter along each axis. That serves a bell-shaped kernel, whose gain only falls; past
a zero of the gain, the prior has to do the work.
"""

import numpy as np
from scipy import fft

from bigcp.numerics.psf.cp import Taps

_REBOUND = 0.02  # the most that a bell's gain rises again
_LEAST_DAMPING, _DAMPING_PER_NOISE = 0.02, 2.0  # for a blur along two axes
_WIDEST = 63


def inverse_of(taps: Taps, sigma: float) -> Taps | None:
    """Twice as wide as the kernel. None if that is no bell."""
    if taps.rank > 1 or not 1 < max(taps.shape) <= _WIDEST:
        return None
    size = 8 * max(taps.shape)
    frequencies = fft.rfftfreq(size)
    gains = [
        np.exp(-2j * np.pi * np.outer(frequencies, taps.lags(axis))) @ taps.profile(axis)
        for axis in range(3)
    ]
    if any((g - np.minimum.accumulate(g)).max() > _REBOUND for g in map(np.abs, gains)):
        return None
    # The axes' gains multiply, so each may have less where there are more.
    axes = max(sum(n > 1 for n in taps.shape), 2)
    damping = max(_LEAST_DAMPING, _DAMPING_PER_NOISE * sigma) * (axes / 2) ** 2
    roughness = damping * (2 * np.sin(np.pi * frequencies)) ** 2
    whole = (fft.irfft(gain.conj() / (np.abs(gain) ** 2 + roughness), size) for gain in gains)
    return Taps.separable(list(map(_tapered, whole, taps.shape)))


def _tapered(response: np.ndarray, reach: int) -> np.ndarray:
    lags = np.arange(1 - reach, reach)
    kept = response[lags] * np.cos(np.pi * np.clip(np.abs(lags) / reach - 0.5, 0, 1)) ** 2
    return np.asarray(kept / kept.sum())
