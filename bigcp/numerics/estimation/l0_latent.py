"""The two steps that find a kernel in the plane from the edges of pictures that share it.

    the latent image u minimises   ‖k*s*u − g‖² + λ · (the number of places where ∇u is not 0)
    the kernel k ≥ 0 minimises   ‖k*s*∇u − ∇g‖² + ridge · ‖k‖²,  for the strongest edges of u

A latent image's edges are sharper than any camera's, so the softness s stands between the two.
"""

from typing import Any

import numpy as np
from numba import types
from scipy import fft

from bigcp import stopping
from bigcp.numerics.estimation.spectra import power, response, roughness_of
from bigcp.numerics.holes import filled, known_mean
from bigcp.numerics.native.compiled import kernel, reads, writes

_SOFTNESS = 0.14  # the outer taps of s along each axis
_FIRST_COUPLING, _GROWTH, _LAST_COUPLING = 0.004, 3.0, 10.0
_STRONGEST = 0.25  # of the places
_RIDGE = 0.02
_KERNEL_STEPS = 30


class LatentImages:
    """L0 latent images of (count, y, x) pictures, on a periodic grid with room for the kernel."""

    def __init__(self, pictures: np.ndarray, side: int) -> None:
        self._shape = [fft.next_fast_len(n + side + 4, real=True) for n in pictures.shape[1:]]
        extra = np.subtract(self._shape, pictures.shape[1:])
        self._around = around = [(0, 0), *((n // 2, n - n // 2) for n in extra)]
        pictures = pictures - known_mean(pictures, (1, 2)).astype(pictures.dtype)[:, None, None]
        self._known = known = np.pad(~np.isnan(pictures), around)
        whole = np.nan_to_num(filled(pictures, (1, 9, 9), rounds=3))
        self._observed = np.pad(whole, around, "linear_ramp").astype(np.float32)
        self._counted = known & np.roll(known, -1, 1) & np.roll(known, -1, 2)
        self._slopes = _slopes(self._observed) * self._counted
        self._energy = float(np.square(self._slopes).sum() / max(self._counted.sum(), 1)) + 1e-20
        self._roughness = roughness_of(self._shape)
        sides = [_SOFTNESS, 1 - 2 * _SOFTNESS, _SOFTNESS]
        self._softness = response(np.outer(sides, sides), self._shape).real

    def improved(self, taps: np.ndarray, sparsity: float) -> np.ndarray:
        """The kernel after an image step and its own. ``sparsity`` is λ / mean squared slope."""
        if not self._counted.any():
            return taps
        blur = response(taps, self._shape)
        slopes = _slopes(self._latent(blur * self._softness, sparsity))
        sizes = np.square(slopes).sum(axis=0)
        slopes *= sizes > np.quantile(sizes[self._counted][::5], 1 - _STRONGEST)
        return self._kernel(fft.rfft2(slopes) * self._softness, taps, blur, _RIDGE)

    def fitted_to(self, sharp: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """The kernel after a least-squares step alone, where the sharp pictures are known."""
        edges = fft.rfft2(_slopes(np.pad(sharp, self._around, "reflect")))
        return self._kernel(edges, taps, response(taps, self._shape), 0.0)

    def _kernel(
        self, edges: np.ndarray, taps: np.ndarray, blur: np.ndarray, ridge: float
    ) -> np.ndarray:
        lags = np.arange(len(taps)) - len(taps) // 2
        blurred = fft.irfft2(edges * blur, self._shape) * self._counted
        gain = np.vdot(blurred, self._slopes) / (np.vdot(blurred, blurred) + 1e-20)
        if not gain > 0:
            return taps
        misfit = fft.rfft2(self._slopes / gain - blurred)
        echo = fft.irfft2(power(edges).sum(axis=(0, 1)), self._shape)
        pull = fft.irfft2((edges.conj() * misfit).sum(axis=(0, 1)), self._shape)
        return _least_squares(taps, echo, pull[np.ix_(lags, lags)], ridge * echo[0, 0])

    def _latent(self, blur: np.ndarray, sparsity: float) -> np.ndarray:
        """The L0 latent image, by half-quadratic splitting: keep large slopes, and fit to them."""
        fitted, passed = fft.rfft2(self._observed) * blur.conj(), power(blur)
        latent, kept = self._observed, np.empty_like(self._observed)
        coupling = _FIRST_COUPLING * sparsity
        while coupling < _LAST_COUPLING:
            stopping.check()
            _large_slopes(latent, sparsity * self._energy / coupling, kept)
            spectrum = fitted + np.float32(coupling) * fft.rfft2(kept)
            spectrum *= 1 / (passed + np.float32(coupling) * self._roughness)
            latent, coupling = fft.irfft2(spectrum, self._shape), coupling * _GROWTH
        # What was never recorded takes the values that u predicts, and stops ringing.
        predicted = fft.irfft2(spectrum * blur, self._shape)
        self._observed = np.where(self._known, self._observed, predicted)
        return latent


def _slopes(pictures: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(pictures, -1, axis) - pictures for axis in (1, 2)])


@kernel(reads(3), types.float32, writes(3))
def _large_slopes(pictures: Any, least: float, out: Any) -> None:
    """∇ᵀ of the slopes whose squared size is above ``least``."""
    count, height, width = pictures.shape
    down, above = np.zeros(width, np.float32), np.zeros(width, np.float32)
    across = np.zeros(width + 1, np.float32)
    for n in range(count):
        for y in range(-1, height):
            row, below, target = pictures[n, y], pictures[n, (y + 1) % height], out[n, y]
            for x in range(width - 1):
                across[x + 1] = row[x + 1] - row[x]
            across[width] = row[0] - row[width - 1]
            for x in range(width):
                step, side = below[x] - row[x], across[x + 1]
                large = np.float32(step * step + side * side > least)
                above[x], down[x], across[x + 1] = down[x], step * large, side * large
            across[0] = across[width]
            for x in range(width):
                target[x] = above[x] - down[x] + across[x] - across[x + 1]


def _least_squares(
    start: np.ndarray, echo: np.ndarray, pull: np.ndarray, ridge: float
) -> np.ndarray:
    """The least-squares kernel ≥ 0, by FISTA, from the edges' autocorrelation and first descent."""
    side = len(start)
    shape, lags = (fft.next_fast_len(2 * side - 1, real=True),) * 2, np.arange(1 - side, side)
    near = np.zeros(shape, np.float32)
    near[np.ix_(lags, lags)] = echo[np.ix_(lags, lags)]
    curvature = fft.rfft2(near).real
    step, start = 1 / (curvature.max() + ridge), start.astype(np.float32)
    # So small a transform is quicker as two products of matrices.
    waves = np.exp(-2j * np.pi * np.outer(fft.fftfreq(shape[0]), range(side))).astype("c8")
    half, taps, ahead = waves[: curvature.shape[1]], start, start
    curvature[:, 1 : (shape[1] + 1) // 2] *= 2
    back, curvature = waves.conj().T / np.float32(near.size), curvature.astype(np.float32)
    for n in range(_KERNEL_STEPS):
        bent = (back @ (curvature * (waves @ (ahead - start) @ half.T)) @ half.conj()).real
        last, taps = taps, np.maximum(ahead + step * (pull - bent - ridge * ahead), 0)
        ahead = taps + n / (n + 3) * (taps - last)
    return np.asarray(taps / taps.sum(), float) if taps.any() else start
