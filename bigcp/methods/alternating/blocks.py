"""What the alternating method does to one block.

Both volumes have the sharp one's shape. The observed one fills its first corner, so that
``observed[i]`` is made of ``sharp[i : i + support]``, and the rest of it is NaN.
"""

from math import prod

import numpy as np

from bigcp.chunked.regions import Region, Shape
from bigcp.numerics.operators.convolution import convolution, factor_gradient
from bigcp.numerics.priors.tv import tv_prox
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import factor_step

# Of the range. A sample this far inside a hole is tied to the data by TV alone.
_UNKNOWN = 0.5


def scaled(values: np.ndarray, offset: float, scale: float) -> np.ndarray:
    values -= offset
    values /= scale
    return values.astype(np.float32, copy=False)


def unscaled(sharp: np.ndarray, given: np.ndarray, offset: float, scale: float) -> np.ndarray:
    """A sharp block in the units and type of the ``given`` values, and missing where they are."""
    values = sharp.astype(given.dtype, copy=False) * scale + offset
    values[np.isnan(given)] = np.nan
    return values


def filled(values: np.ndarray, reach: Shape, core: Region) -> np.ndarray:
    """A block with its edges repeated outwards and into holes, up to ``reach``: the paper's pad."""
    for axis, distance in zip((-3, -2, -1), reach, strict=True):
        lines = np.moveaxis(values, axis, 0)
        for _ in range(distance if np.isnan(values).any() else 0):
            before = lines.copy(order="K")
            np.copyto(lines[1:], before[:-1], where=np.isnan(lines[1:]))
            np.copyto(lines[:-1], before[1:], where=np.isnan(lines[:-1]))
    return np.nan_to_num(values[core], nan=_UNKNOWN)


def image_step(
    taps: Taps, alpha: float, dual_steps: int, sharp: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """One image step, u ← prox_αTV(u − ∇ ½‖k*u − g‖²); shorter for a kernel with negative taps."""
    valid = tuple(n - k + 1 for n, k in zip(sharp.shape, taps.shape, strict=True))
    blur, step = convolution(taps, valid), factor_step.gain(taps) ** -2
    sharp = sharp.astype(np.float32, order="C")
    blur.descend(sharp, blur.misfit(sharp, observed[tuple(map(slice, valid))]), step)
    return tv_prox(sharp, step * alpha, dual_steps)


def gradient_share(taps: Taps, axis: int, sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
    sharp, observed = sharp.reshape(sharp.shape[-3:]), observed.reshape(observed.shape[-3:])
    misfit = convolution(taps, observed.shape).misfit(sharp, observed)
    return -factor_gradient(sharp, misfit, taps, axis)


def residual_share(taps: Taps, sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The sum of the squared residuals, and how many samples were observed."""
    sharp, observed = sharp.reshape(sharp.shape[-3:]), observed.reshape(observed.shape[-3:])
    squares = np.square(convolution(taps, observed.shape).misfit(sharp, observed))
    return np.array([squares.sum(dtype=np.float64), np.count_nonzero(~np.isnan(observed))])


def peak_bytes(support: Shape, padded: Shape) -> int:
    """An image step's peak memory: the observed block twice, the misfit, the dual, two results."""
    return 4 * 8 * prod(n + k - 1 for n, k in zip(padded, support, strict=True))
