"""Evidence for a kernel's phases, which no power spectrum shows.

A picture's edges are sharpest, and so its slopes sparsest, once the blur's phases are undone. The
filters compared here differ in their phases alone, so a soft scene favours none of them.
"""

import numpy as np
from scipy import fft, ndimage

from bigcp.numerics.estimation.spectra import power, response, roughness_of
from bigcp.numerics.holes import filled

_QUIET = 0.05  # of the mean squared slope: less counts as flat
_INEXACT = 0.02  # of ‖k‖²: where a kernel passes less, it is not trusted


def sharpening(pictures: np.ndarray, taps: np.ndarray, sigma: float) -> tuple[float, float]:
    """The slopes' gain in sparsity from undoing a kernel's phases: over none, and the opposite."""
    side = len(taps)
    pictures = pictures - np.nanmean(pictures, axis=(1, 2), keepdims=True)
    around = [(0, 0), (side, side), (side, side)]
    # The filters ring beside the picture's edge, and beside any hole that is too wide to fill.
    lacking = np.pad(np.isnan(filled(pictures, (1, 3, 3), rounds=1)), around, constant_values=True)
    known = ~ndimage.maximum_filter(lacking, (1, side, side))[:, 1:, 1:]
    padded = np.pad(np.nan_to_num(filled(pictures, (1, 9, 9), rounds=3)), around, "linear_ramp")
    shape, spectrum = padded.shape[1:], fft.rfft2(padded)

    def squares(values: np.ndarray) -> list[np.ndarray]:
        down, across = np.diff(values, axis=1)[:, :, 1:], np.diff(values, axis=2)[:, 1:]
        each = zip(down**2 + across**2 + 1e-30, known, strict=True)
        return [picture[where] for picture, where in each if where.any()]

    def sparsity(gains: np.ndarray) -> float:
        found = squares(fft.irfft2(spectrum * gains, shape))
        return float(-np.log(np.concatenate([f / f.mean() for f in found]) + _QUIET).mean())

    if not known.any():
        return 0.0, 0.0
    blur, noise = response(taps, shape), float(sigma**2 / (2 * np.hstack(squares(padded)).mean()))
    inverse = 1 / (power(blur) + noise * roughness_of(shape) + _INEXACT * float(np.sum(taps**2)))
    undone = sparsity(blur.conj() * inverse)
    return undone - sparsity(np.abs(blur) * inverse), undone - sparsity(blur * inverse)
