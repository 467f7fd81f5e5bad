"""A blur that changes with depth: observed(z) = Σ_r w_r(z) · (k_r * sharp)(z)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np

from bigcp.numerics.native import depthwise, simd
from bigcp.numerics.native.plane_fft import PlaneFFT, sides
from bigcp.numerics.operators.convolution import convolve, correlate
from bigcp.numerics.psf.cp import Taps

_FFT_COST, _TERM_COST = 400, 12  # of one convolution, in units of one tap
_SCRATCH_PLANES = 4


def is_dense(support: Sequence[int], rank: int) -> bool:
    """Whether the FFT is the faster for such a kernel."""
    return rank * (sum(support) + _TERM_COST) > _FFT_COST


@dataclass(frozen=True, eq=False)
class Layers:
    """Kernels on the same lags. Each holds at its plane of the volume, and they blend between."""

    kernels: tuple[Taps, ...]
    depths: tuple[float, ...] = (0.0,)

    @property
    def middle(self) -> Taps:
        return self.kernels[len(self.kernels) // 2]

    def weights(self, top: int, count: int) -> np.ndarray:
        """w_r for so many planes from the plane ``top`` on."""
        planes = top + np.arange(count)
        return np.array([np.interp(planes, self.depths, w) for w in np.eye(len(self.depths))])

    @property
    def dense(self) -> bool:
        return len(self.kernels) > 1 or is_dense(self.middle.shape, self.middle.rank)

    def on(self, shape: tuple[int, ...], top: int = 0) -> "Separable | Dense":
        """The linear map onto an observed block of this shape."""
        if not self.dense:
            return Separable(self.middle, shape)
        used = [
            (k, w)
            for k, w in zip(self.kernels, self.weights(top, shape[0]), strict=True)
            if w.any()
        ]
        return Dense([k.dense() for k, _ in used], [w for _, w in used], shape)

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """Of the map, and of what one use of it allocates."""
        sharp = [n + k - 1 for n, k in zip(shape, self.middle.shape, strict=True)]
        if not self.dense:
            return 4 * (prod(np.add(sharp, self.middle.shape).tolist()) + prod(sharp) + prod(shape))
        planes = sharp[0] + len(self.kernels) * self.middle.shape[0] + _SCRATCH_PLANES
        dense = 8 * (len(self.kernels) + 2) * prod(self.middle.shape)
        return 8 * planes * prod(sides(sharp[1:])) + dense

    def to_dict(self) -> dict[str, Any]:
        return {"kernels": [k.to_dict() for k in self.kernels], "depths": list(self.depths)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(tuple(map(Taps.from_dict, stored["kernels"])), tuple(stored["depths"]))


@dataclass(frozen=True)
class Separable:
    taps: Taps
    observed: tuple[int, ...]

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        return convolve(sharp, self.taps)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return correlate(residual, self.taps)

    def spread(self, amplitude: np.ndarray) -> np.ndarray:
        return _rows(self.forward(np.square(amplitude)))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        return _rows(self.adjoint(rows.reshape(self.observed)))


class Dense:
    """Through the FFT within the planes, and tap by tap along the depth, which needs no padding.

    The layers share the transforms.
    """

    def __init__(
        self, kernels: Sequence[np.ndarray], weights: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> None:
        self._observed, taps = shape, len(kernels[0])
        self._sharp = tuple(n + k - 1 for n, k in zip(shape, kernels[0].shape, strict=True))
        self._fft, self._weights = PlaneFFT(self._sharp[1:]), np.array(weights, np.float32)
        self._spectra, count = self._fft.empty(self._sharp[0]), self._fft.count
        self._responses = simd.complex_empty(len(kernels), count, taps)
        for dense, response in zip(kernels, self._responses, strict=True):
            # Of the flipped kernel: correlating with it puts the valid part at the array's start.
            flipped = dense[::-1, ::-1, ::-1] / (count * simd.NARROW)
            self._fft.forward(_rows(flipped), dense.shape, self._spectra)
            response[...] = self._spectra[:taps, :count].swapaxes(0, 1)

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        out = np.empty(self._observed, np.float32)
        self._map(_rows(sharp, self._sharp), _rows(out), adjoint=False)
        return out

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        out = np.empty(self._sharp, np.float32)
        self._map(_rows(residual, self._observed), _rows(out), adjoint=True)
        return out

    def spread(self, amplitude: np.ndarray) -> np.ndarray:
        """``forward`` of the square, in memory that the next use takes back.

        Each plane is the start of one row.
        """
        rows = _rows(self._spectra)
        self._map(_rows(amplitude, self._sharp), rows, adjoint=False, squared=True)
        return rows

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """``adjoint``, from the rows of ``spread`` and into them."""
        self._map(rows, rows, adjoint=True)
        return rows

    def _map(self, rows: np.ndarray, out: np.ndarray, adjoint: bool, squared: bool = False) -> None:
        given, made = (self._observed, self._sharp) if adjoint else (self._sharp, self._observed)
        self._fft.forward(rows, given, self._spectra, squared)
        depthwise.apply(self._spectra, self._responses, self._weights, adjoint)
        self._fft.adjoint(self._spectra, out, made)


def _rows(block: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
    if shape and block.shape != shape:
        raise ValueError(f"the block must be {shape}, not {block.shape}")
    return np.require(block, np.float32, ["C", "W"]).reshape(len(block), -1)
