"""A Gaussian's profile on a grid, from its width or from its transfer at the Nyquist frequency."""

from math import ceil, log, pi, sqrt

import numpy as np

FWHM_PER_SIGMA = sqrt(8 * log(2))
_REACH = 4  # standard deviations
_FAINT = 1e-6  # of the peak
_LEAST_HALF = 4  # lags, which follow the curve of any MTF to about 0.03
_FIRM = 1e4  # the weight of the two values that are stated


def of_fwhm(fwhm: float, most: int) -> np.ndarray:
    """The Gaussian at the samples' centres, with at most so many lags to each side."""
    sigma = fwhm / FWHM_PER_SIGMA
    half = min(round(_REACH * sigma), most)
    profile = np.exp(-0.5 * (np.arange(-half, half + 1) / (sigma or 1)) ** 2)
    profile = profile[profile > _FAINT]
    return np.asarray(profile / profile.sum())


def of_mtf(at_nyquist: float, most: int) -> np.ndarray:
    """The filter whose transfer is the Gaussian exp(−2π²σ²f²) that has this value at f = ½.

    So mild a Gaussian cannot just be sampled: aliasing would double its transfer at Nyquist.
    """
    if at_nyquist == 1:
        return np.ones(1)
    sigma = sqrt(-2 * log(at_nyquist)) / pi
    half = min(max(ceil(_REACH * sigma), _LEAST_HALF), most)
    frequencies, weights = np.linspace(0, 0.5, 129), np.ones(129)
    weights[[0, -1]] = _FIRM
    waves = np.cos(2 * pi * np.outer(frequencies, np.arange(half + 1))) * [1, *[2] * half]
    wanted = at_nyquist ** (4 * frequencies**2)
    side = np.linalg.lstsq(weights[:, None] * waves, weights * wanted)[0]
    profile = np.concatenate([side[:0:-1], side])
    return np.asarray(profile / profile.sum())
