"""Convolution with dense kernels: the FFT within planes, and tap by tap along the first axis."""

from collections.abc import Sequence
from math import prod

import numpy as np

from bigcp.numerics.native import depthwise, simd
from bigcp.numerics.native.plane_fft import PlaneFFT, sides
from bigcp.numerics.operators.operator import Operator, Shape, as_rows
from bigcp.numerics.psf.cp import Taps

_SCRATCH_PLANES = 4


def fourier_bytes(sharp: Shape, support: Shape, kernels: int) -> int:
    """The memory of a ``Fourier`` operator: its spectra, and its kernels while they are dense."""
    planes = sharp[0] + kernels * support[0] + _SCRATCH_PLANES
    return 8 * planes * prod(sides(sharp[1:])) + 8 * (kernels + 2) * prod(support)


class Fourier(Operator):
    """FFT convolution by kernels on the same lags: Σ_r weights[r, z] · (k_r * sharp)(z)."""

    def __init__(self, kernels: Sequence[Taps], weights: np.ndarray, shape: Shape) -> None:
        super().__init__(shape, kernels[0].margins)
        self._fft, self._weights = PlaneFFT(self.sharp_shape[1:]), weights.astype(np.float32)
        self._spectra, count = self._fft.empty(self.sharp_shape[0]), self._fft.count
        self._responses = simd.complex_empty(len(kernels), count, kernels[0].shape[0])
        for taps, response in zip(kernels, self._responses, strict=True):
            # Of the flipped kernel: correlating with it puts the valid part at the array's start.
            flipped = taps.dense()[::-1, ::-1, ::-1] / (count * simd.NARROW)
            self._fft.forward(as_rows(flipped), taps.shape, self._spectra)
            response[...] = self._spectra[: len(flipped), :count].swapaxes(0, 1)

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape, np.float32)
        self._map(as_rows(sharp, self.sharp_shape), as_rows(out), adjoint=False)
        return out

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        out = np.empty(self.sharp_shape, np.float32)
        self._map(as_rows(residual, self.shape), as_rows(out), adjoint=True)
        return out

    def forward_squared(self, amplitude: np.ndarray) -> np.ndarray:
        rows = as_rows(self._spectra)
        return self._map(as_rows(amplitude, self.sharp_shape), rows, adjoint=False, squared=True)

    def adjoint_rows(self, rows: np.ndarray) -> np.ndarray:
        return self._map(rows, rows, adjoint=True)

    def _map(
        self, rows: np.ndarray, out: np.ndarray, adjoint: bool, squared: bool = False
    ) -> np.ndarray:
        given, made = (self.shape, self.sharp_shape) if adjoint else (self.sharp_shape, self.shape)
        self._fft.forward(rows, given, self._spectra, squared)
        depthwise.apply(self._spectra, self._responses, self._weights, adjoint)
        self._fft.adjoint(self._spectra, out, made)
        return out
