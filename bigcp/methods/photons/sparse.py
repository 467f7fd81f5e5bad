"""A few spots on an even ground are light too, though the sensor saw too little of their noise."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.methods.photons.ground import Ground
from bigcp.methods.sensor.growth import Photons
from bigcp.methods.survey import Survey
from bigcp.numerics.convolution import convolve
from bigcp.numerics.cp import Taps
from bigcp.numerics.holes import local_mean

_FINEST = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # passes all of the noise, and no blurred scene
_LIT = 1.5  # noise levels, in the mean of 25 pixels
_MOST_LIT, _MOST_DIPS = 0.1, 0.02  # of the voxels, and of the light
_LEAST_GAIN = 1e-3  # of the noise


def as_counts(found: Survey, ground: Ground) -> Survey:
    """With a law for the noise, if little stands above the ground and nothing lies below it."""
    sigma = found.sigma
    if found.sensor.photons or min(found.sample.shape[1:]) < 8 or not ground.is_even(found.sensor):
        return found
    sums = found.sample.sum(partial(_sums, ground=ground.darkest, sigma=sigma))
    voxels, lit, light, dips, shares = sums
    if not (0 < lit < _MOST_LIT * voxels and dips < _MOST_DIPS * light):
        return found
    gain = max(float(shares / lit), _LEAST_GAIN * sigma)
    law = Photons(gain, sigma**2 - gain * ground.darkest, sigma**2)
    return replace(found, sensor=replace(found.sensor, photons=law))


def _sums(block: np.ndarray, ground: float, sigma: float) -> np.ndarray:
    """Counts of voxels, the light above and below the ground, and the lit voxels' gains."""
    inner = np.s_[:, 2:-2, 2:-2]
    light = local_mean(block, (1, 5, 5))[inner] - ground
    detail = convolve(block, Taps.separable([[1.0], _FINEST, _FINEST]))
    lit, dips = light > _LIT * sigma, light < -_LIT * sigma
    gains = (np.square(detail[lit]) - sigma**2) / light[lit]
    known = np.count_nonzero(~np.isnan(light))
    return np.array([known, lit.sum(), light[lit].sum(), -light[dips].sum(), gains.sum()])
