"""observed[i] = Σ kernel[lag] · sharp[i − lag] on one block, with its adjoint and gradients."""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.fourier import FourierFilter
from bigcp.numerics.operators.separable import SeparableFilter
from bigcp.numerics.psf.cp import Taps

# What a pair of real FFTs, and one more separable term, cost in units of one tap.
_FFT_COST, _PLANAR_FFT_COST, _TERM_COST = 600, 350, 12


def prefers_fft(taps: Taps) -> bool:
    limit = _FFT_COST if taps.shape[0] > 1 else _PLANAR_FFT_COST
    return taps.rank * (sum(taps.shape) + _TERM_COST) > limit


def _filter(
    taps: Taps, shape: tuple[int, ...], flip: bool, gain: float = 1.0
) -> SeparableFilter | FourierFilter:
    return (FourierFilter if prefers_fft(taps) else SeparableFilter)(taps, shape, flip, gain)


def _resized(shape: tuple[int, ...], taps: Taps, times: int) -> tuple[int, ...]:
    return tuple(n + times * (k - 1) for n, k in zip(shape, taps.shape, strict=True))


def as_block(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def convolve(sharp: np.ndarray, taps: Taps, out: np.ndarray | None = None) -> np.ndarray:
    """The valid convolution k * u: smaller than ``sharp`` by the support less one."""
    shape = _resized(sharp.shape, taps, -1)
    if min(shape) < 1:
        raise ValueError(f"a block of {sharp.shape} is smaller than the kernel, {taps.shape}")
    out = np.empty(shape, np.float32) if out is None else out
    _filter(taps, sharp.shape, flip=True).apply(as_block(sharp), out)
    return out


def correlate(residual: np.ndarray, taps: Taps) -> np.ndarray:
    """The adjoint of ``convolve``."""
    padded = np.pad(as_block(residual), [(k - 1, k - 1) for k in taps.shape])
    out = np.empty(_resized(residual.shape, taps, 1), np.float32)
    _filter(taps, padded.shape, flip=False).apply(padded, out)
    return out


class Descent:
    """u ↦ u − step · ∇ ½‖k*u − g‖², which allocates nothing. NaNs in g are left out of the fit.

    At the ``bounded`` places, g is only a lower bound. ``weights`` multiply the squares.
    """

    def __init__(self, observed: np.ndarray, taps: Taps, step: float = 1.0) -> None:
        self.bounded: np.ndarray | None = None
        self.weights: np.ndarray | None = None
        self._observed, self._taps = as_block(observed), taps
        self._shape = _resized(observed.shape, taps, 1)
        self._corner = tuple(k - 1 for k in taps.shape)
        # The adjoint is a valid filter too, on the misfit inside a border of zeros.
        self._misfit = np.zeros(_resized(observed.shape, taps, 2), np.float32)
        self._inner = self._misfit[tuple(map(slice, self._corner, self._shape))]
        self._forward = _filter(taps, self._shape, flip=True, gain=-1.0)
        self._backward = _filter(taps, self._misfit.shape, flip=False, gain=step)

    def __call__(self, sharp: np.ndarray, out: np.ndarray) -> None:
        if not sharp.shape == out.shape == self._shape:
            raise ValueError(f"the sharp block must be {self._shape}, not {sharp.shape}")
        self.misfit(sharp)
        self._backward.apply(self._misfit, out, sharp)

    def leap(self, sharp: np.ndarray, inverse: Taps) -> None:
        """Add the misfit, through a filter that reaches twice as far as the kernel, in place."""
        inner = np.empty(self._observed.shape, np.float32)
        self.misfit(sharp)
        _filter(inverse, self._misfit.shape, flip=True).apply(self._misfit, inner)
        self._taps.crop(sharp)[...] += inner

    def misfit(self, sharp: np.ndarray) -> np.ndarray:
        """g − k*u as far as it counts, valid until the next call."""
        self._forward.apply(sharp, self._misfit, self._observed, self._corner)
        if self.bounded is not None:
            np.maximum(self._inner, 0, out=self._inner, where=self.bounded)
        if self.weights is not None:
            self._inner *= self.weights
        return self._inner


def factor_gradient(sharp: np.ndarray, residual: np.ndarray, taps: Taps, axis: int) -> np.ndarray:
    """The gradient of ½‖k*u − g‖² in one factor, given the residual k*u − g.

    This is the paper's H₍ₙ₎ times the Khatri–Rao product of the other factors, without forming H:
    blur along the other two axes, then correlate with the residual along this one.
    """
    if sharp.shape != _resized(residual.shape, taps, 1):
        raise ValueError(f"a residual of {residual.shape} does not fit a block of {sharp.shape}")
    gradient = np.zeros((taps.rank, taps.shape[axis]))
    for term in range(taps.rank):
        others = [[1.0] if n == axis else f[:, term] for n, f in enumerate(taps.factors)]
        partial = convolve(sharp, Taps.separable(others))
        _lagged_products(
            partial, as_block(residual), np.eye(3, dtype=np.intp)[axis], gradient[term]
        )
    return gradient.T[::-1].copy()


@kernel(reads(3), reads(3), reads(1, types.intp), writes(1, types.float64))
def _lagged_products(long: Any, short: Any, direction: Any, sums: Any) -> None:
    """sums[t] += ⟨long shifted t steps along the direction, short⟩."""
    for i in range(short.shape[0]):
        for j in range(short.shape[1]):
            row = short[i, j]
            for t in range(len(sums)):
                shifted = long[i + t * direction[0], j + t * direction[1], t * direction[2] :]
                total = 0.0
                for k in range(len(row)):
                    total += np.float64(row[k]) * shifted[k]
                sums[t] += total
