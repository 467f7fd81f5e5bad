"""The image step of the paper's Algorithm 1, on one block."""

import numpy as np

from bigcp.numerics.operators.convolution import Descent, as_block, convolve
from bigcp.numerics.priors.tv import tv_prox
from bigcp.numerics.psf.cp import Taps


def residual(sharp: np.ndarray, observed: np.ndarray, taps: Taps) -> np.ndarray:
    """k*u − g, and 0 where g is missing."""
    misfit = convolve(sharp, taps)
    misfit -= observed
    misfit[np.isnan(observed)] = 0
    return misfit


def image_step(
    sharp: np.ndarray, observed: np.ndarray, taps: Taps, alpha: float, dual_steps: int
) -> np.ndarray:
    """u ← prox_αTV(u − ∇ ½‖k*u − g‖²). A step of 1 is safe: k ≥ 0 sums to 1."""
    descended = np.empty(sharp.shape, np.float32)
    Descent(observed, taps)(as_block(sharp), descended)
    return tv_prox(descended, alpha, dual_steps)
