"""Small things that a prior has taken for noise, such as a faint satellite in a single frame."""

import numpy as np

from bigcp.numerics.fidelity.gaussian import LeastSquares
from bigcp.numerics.fidelity.outliers import widened
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.psf.cp import Taps

SPOT = Taps.separable([[1], *[np.array([1, 2, 1]) / 4] * 2])
_BEYOND_CHANCE = 4  # deviations of a spot's mean, at which it starts to come back


def keep_spots(fit: LeastSquares, sharp: np.ndarray, chance: float) -> None:
    """Put back the residual around the spots in it that noise of rms ``chance`` cannot make."""
    misfit = np.array(fit.misfit(sharp))
    size = np.abs(convolve(np.pad(misfit, SPOT.margins), SPOT))
    noise = np.float32(chance + 1e-9) * (1 if fit.seen.spread is None else fit.seen.spread)
    if (size > _BEYOND_CHANCE * noise).any():
        fit.operator.crop(sharp)[...] += misfit * widened((size / noise - _BEYOND_CHANCE).clip(0))
