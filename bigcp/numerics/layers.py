"""A blur that changes with depth: observed(z) = Σ_r w_r(z) · (k_r * sharp)(z)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
from scipy import fft

from bigcp.numerics.convolution import convolve, correlate
from bigcp.numerics.cp import Taps

_FFT_COST, _TERM_COST = 400, 12  # of one convolution, in units of one tap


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
        """Whether the FFT is the faster."""
        cost = self.middle.rank * (sum(self.middle.shape) + _TERM_COST)
        return len(self.kernels) > 1 or cost > _FFT_COST

    def on(self, shape: tuple[int, ...], top: int = 0) -> "Separable | Dense":
        """The linear map onto an observed block of this shape."""
        if not self.dense:
            return Separable(self.middle)
        used = [
            (k, w)
            for k, w in zip(self.kernels, self.weights(top, shape[0]), strict=True)
            if w.any()
        ]
        return Dense([k.dense() for k, _ in used], [w for _, w in used], shape)

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """Of the map, and of what one use of it allocates."""
        sides = list(zip(shape, self.middle.shape, strict=True))
        if not self.dense:
            return 4 * (prod(n + 2 * k for n, k in sides) + prod(n + k for n, k in sides))
        arrays = 3 if len(self.kernels) == 1 else 4 + len(self.kernels)
        return 4 * arrays * prod(fft.next_fast_len(n + k - 1, real=True) + 1 for n, k in sides)

    def to_dict(self) -> dict[str, Any]:
        return {"kernels": [k.to_dict() for k in self.kernels], "depths": list(self.depths)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(tuple(map(Taps.from_dict, stored["kernels"])), tuple(stored["depths"]))


@dataclass(frozen=True)
class Separable:
    taps: Taps

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        return convolve(sharp, self.taps)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return correlate(residual, self.taps)


class Dense:
    """Through the FFT, one axis at a time, so that no line of padding is transformed.

    The layers share the transforms within the planes, and differ only along the depth.
    """

    def __init__(
        self, kernels: Sequence[np.ndarray], weights: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> None:
        self._observed = shape
        self._sharp = tuple(n + k - 1 for n, k in zip(shape, kernels[0].shape, strict=True))
        self._size = [fft.next_fast_len(n, real=True) for n in self._sharp]
        self._weights = [w.astype(np.float32)[:, None, None] for w in weights]
        # Of the flipped kernel: correlating with it puts the valid part at the array's start.
        flipped = (k[::-1, ::-1, ::-1].astype(np.float32) for k in kernels)
        self._responses = [fft.fft(self._planes(k), self._size[0], 0) for k in flipped]

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        spectrum = fft.fft(self._planes(sharp), self._size[0], 0, overwrite_x=True)
        # conj(conj(a) · b) is a · conj(b), with no second copy of the response.
        np.conjugate(spectrum, out=spectrum)
        if len(self._responses) == 1:
            spectrum *= self._responses[0]
            return self._values(self._down(spectrum), self._observed)
        total = np.zeros((self._observed[0], *spectrum.shape[1:]), spectrum.dtype)
        for response, weight in zip(self._responses, self._weights, strict=True):
            layer = self._down(spectrum * response)
            layer *= weight
            total += layer
            del layer
        return self._values(total, self._observed)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        planes, total = self._planes(residual), None
        for response, weight in zip(self._responses, self._weights, strict=True):
            layer = planes if len(self._responses) == 1 else planes * weight
            layer = fft.fft(layer, self._size[0], 0, overwrite_x=True)
            layer *= response
            total = layer if total is None else np.add(total, layer, out=total)
        del planes, layer
        return self._values(fft.ifft(total, axis=0, overwrite_x=True), self._sharp)

    def _down(self, conjugate: np.ndarray) -> np.ndarray:
        spectrum = np.conjugate(conjugate, out=conjugate)
        return np.asarray(fft.ifft(spectrum, axis=0, overwrite_x=True)[: self._observed[0]])

    def _planes(self, values: np.ndarray) -> np.ndarray:
        """The 2-D spectrum of each plane, worked out while the plane is in the cache."""
        out = np.empty((len(values), self._size[1], self._size[2] // 2 + 1), np.complex64)
        for plane, spectrum in zip(values, out, strict=True):
            spectrum[...] = fft.fft(
                fft.rfft(plane, self._size[2]), self._size[1], 0, overwrite_x=True
            )
        return out

    def _values(self, spectra: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        out = np.empty(shape, np.float32)
        for plane, spectrum in zip(out, spectra, strict=False):
            rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[: shape[1]]
            plane[...] = fft.irfft(rows, self._size[2])[:, : shape[2]]
        return out
