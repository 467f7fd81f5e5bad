"""Evidence for a kernel's phases, which no power spectrum shows.

A picture's edges are sharpest, and so its slopes sparsest, once the blur's phases are undone. The
filters compared here differ in their phases alone, so a soft scene favours none of them.
"""

import numpy as np
from scipy import fft

from bigcp.numerics.holes import filled
from bigcp.numerics.planar import power, response, roughness_of

_QUIET = 0.05  # of the mean squared slope: less counts as flat
_INEXACT = 0.02  # of ‖k‖²: where a kernel passes less, it is not trusted


def sharpening(pictures: np.ndarray, taps: np.ndarray, sigma: float) -> tuple[float, float]:
    """How much sparser the slopes are than with no phases undone, and than with the opposite."""
    side, rim = len(taps), len(taps) + len(taps) // 2
    pictures = pictures - np.nanmean(pictures, axis=(1, 2), keepdims=True)
    around = [(0, 0), (side, side), (side, side)]
    inner = np.s_[:, rim:-rim, rim:-rim]
    known = np.pad(~np.isnan(pictures), around)[:, 1:, 1:][inner]
    padded = np.pad(np.nan_to_num(filled(pictures, (1, 9, 9), rounds=3)), around, "linear_ramp")
    shape, spectrum = padded.shape[1:], fft.rfft2(padded)

    def squares(values: np.ndarray) -> np.ndarray:
        down, across = np.diff(values, axis=1)[:, :, 1:], np.diff(values, axis=2)[:, 1:]
        return np.asarray((down**2 + across**2)[inner] * known + 1e-30)

    def sparsity(gains: np.ndarray) -> float:
        found = squares(fft.irfft2(spectrum * gains, shape))
        return float(-np.log(found / found.mean(axis=(1, 2), keepdims=True) + _QUIET).mean())

    if not known.any():
        return 0.0, 0.0
    blur, noise = response(taps, shape), float(sigma**2 / (2 * squares(padded).mean()))
    inverse = 1 / (power(blur) + noise * roughness_of(shape) + _INEXACT * float(np.sum(taps**2)))
    undone = sparsity(blur.conj() * inverse)
    return undone - sparsity(np.abs(blur) * inverse), undone - sparsity(blur * inverse)
