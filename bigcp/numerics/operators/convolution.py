"""One kernel everywhere: observed[i] = Σ kernel[lag] · sharp[i − lag]."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.fourier import Fourier, fourier_bytes
from bigcp.numerics.operators.operator import Operator, Shape, as_block
from bigcp.numerics.operators.separable import Separable
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf.cp import Taps

_FFT_COST, _TERM_COST = 200, 12  # of a convolution, and of one more term, in units of one tap


def is_dense(support: Shape, rank: float) -> bool:
    """Whether a kernel takes the FFT. A single term never does, so its NaNs stay local."""
    return rank > 1 and rank * (sum(support) + _TERM_COST) > _FFT_COST


def convolution(taps: Taps, shape: Shape) -> Operator:
    """The faster operator for this kernel, onto an observed block of ``shape``."""
    is_fourier = is_dense(taps.shape, taps.rank)
    return Fourier([taps], np.ones((1, shape[0])), shape) if is_fourier else Separable(taps, shape)


def convolve(sharp: np.ndarray, taps: Taps) -> np.ndarray:
    """The valid convolution k * u: smaller than ``sharp`` by the support less one."""
    shape = tuple(n - k + 1 for n, k in zip(sharp.shape, taps.shape, strict=True))
    if min(shape) < 1:
        raise ValueError(f"a block of {sharp.shape} is smaller than the kernel, {taps.shape}")
    return convolution(taps, shape).forward(sharp)


@dataclass(frozen=True, eq=False)
class Uniform(Blur):
    """A blur with the same kernel at every place: a few CP terms, or a dense PSF."""

    taps: Taps

    def on(self, corner: Shape, shape: Shape) -> Operator:
        operator = convolution(self.envelope, shape)
        operator.nominal, operator.extremes = self.envelope, self.extremes
        return operator

    @cached_property
    def envelope(self) -> Taps:
        return self.taps.normalised().trimmed()

    @property
    def middle(self) -> Taps:
        return self.taps

    def peak_bytes(self, sharp: Shape) -> int:
        """The operator's peak memory: the spectra of the FFT, or the misfit inside a border."""
        support = self.envelope.shape
        if is_dense(support, self.envelope.rank):
            return fourier_bytes(sharp, support, 1)
        return 4 * prod(n + k for n, k in zip(sharp, support, strict=True))


def factor_gradient(sharp: np.ndarray, residual: np.ndarray, taps: Taps, axis: int) -> np.ndarray:
    """The gradient of ½‖k*u − g‖² in one factor, given the residual k*u − g.

    This is the paper's H₍ₙ₎ times the Khatri–Rao product of the other factors, without forming H:
    blur along the other two axes, then correlate with the residual along this one.
    """
    residual = as_block(residual, taps.crop(sharp).shape)
    gradient, direction = np.zeros((taps.rank, taps.shape[axis])), np.eye(3, dtype=np.intp)[axis]
    for term in range(taps.rank):
        others = [[1.0] if n == axis else f[:, term] for n, f in enumerate(taps.factors)]
        partial = convolve(sharp, Taps.separable(others))
        _lagged_products(partial, residual, direction, gradient[term])
    return gradient.T[::-1].copy()


@kernel(reads(3), reads(3), reads(1, types.intp), writes(1, types.float64))
def _lagged_products(long: Any, short: Any, direction: Any, sums: Any) -> None:
    """Correlate along one axis: sums[t] += ⟨long shifted t steps along the direction, short⟩."""
    for i in range(short.shape[0]):
        for j in range(short.shape[1]):
            row = short[i, j]
            for t in range(len(sums)):
                shifted = long[i + t * direction[0], j + t * direction[1], t * direction[2] :]
                total = 0.0
                for k in range(len(row)):
                    total += np.float64(row[k]) * shifted[k]
                sums[t] += total
