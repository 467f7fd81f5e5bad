"""Photon noise where the sensor saw too little of it: a few spots, or a small stack."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.methods.sensor.background import Background
from bigcp.methods.sensor.growth import Photons
from bigcp.methods.survey import Survey
from bigcp.numerics.holes import local_mean
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.psf.cp import Taps

_FINEST = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # passes all of the noise, and no blurred scene
_LIT = 1.5  # noise levels, in the mean of 25 pixels
_MOST_LIT = 0.1  # of the voxels
_LEAST_GROWTH = 4.0  # of the variance, from the background to what is lit
_NEXT_TO_NONE = 0.02  # of the light
_LEAST_GAIN = 1e-3  # of the noise


def as_counts(
    found: Survey, background: Background, taps: Taps | None = None, guess: bool = True
) -> Survey:
    """The survey with a law of photon noise, if the data look like light above the background.

    The finest detail is taken for noise, unless ``taps`` let the scene's through. A few spots
    show too little of it, and are a ``guess``.
    """
    sigma = found.sigma
    if found.sensor.photons or min(found.sample.shape[1:]) < 8:
        return found
    sums = found.sample.sum(partial(_sums, background=background.darkest, sigma=sigma))
    voxels, lit, light, dips, shares, power = sums
    few = guess and lit < _MOST_LIT * voxels and background.is_even(found.sensor)
    grows = power > _LEAST_GROWTH * sigma**2 * lit and not found.sensor.lossy
    grows = grows and (taps is None or _finest_share(taps) < _NEXT_TO_NONE)
    if not (dips < _NEXT_TO_NONE * light and (few or grows)):
        return found
    gain = max(float(shares / lit), _LEAST_GAIN * sigma)
    law = Photons(gain, sigma**2 - gain * background.darkest, sigma**2)
    return replace(found, sensor=replace(found.sensor, photons=law))


def _finest_share(taps: Taps) -> float:
    """The share of a chequerboard in the plane that a kernel passes."""
    signs = np.outer(*((-1.0) ** taps.lags(axis) for axis in (1, 2)))
    return float(np.abs((taps.dense() * signs).sum(axis=(1, 2))).sum() / taps.total())


def _sums(block: np.ndarray, background: float, sigma: float) -> np.ndarray:
    """Counts of voxels; the light above and below the background; gains and noise where lit."""
    inner = np.s_[:, 2:-2, 2:-2]
    light = local_mean(block, (1, 5, 5))[inner] - background
    detail = convolve(block, Taps.separable([[1.0], _FINEST, _FINEST]))
    lit, dips = light > _LIT * sigma, light < -_LIT * sigma
    power = np.square(detail[lit])
    gains = (power - sigma**2) / light[lit]
    known = np.count_nonzero(~np.isnan(light))
    return np.array([known, *map(np.sum, (lit, light[lit], -light[dips], gains, power))])
