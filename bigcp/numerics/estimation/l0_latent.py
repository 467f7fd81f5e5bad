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
from bigcp.numerics.estimation.plane_filters import PlaneFilters
from bigcp.numerics.estimation.spectra import power
from bigcp.numerics.holes import filled, known_mean
from bigcp.numerics.native.compiled import kernel, reads, writes

_SOFTNESS = 0.14  # the outer taps of s along each axis
_FIRST_COUPLING, _GROWTH, _LAST_COUPLING = 0.004, 3.0, 10.0
_STRONGEST = 0.25  # of the places
_RIDGE = 0.02
_KERNEL_STEPS = 30


class LatentImages:
    """L0 latent images of (count, y, x) pictures, on a grid with room for the kernel."""

    def __init__(self, pictures: np.ndarray, side: int) -> None:
        self._filters = filters = PlaneFilters(pictures.shape[1:], side + 4)
        around = filters.around
        pictures = pictures - known_mean(pictures, (1, 2)).astype(pictures.dtype)[:, None, None]
        self._known = known = np.pad(~np.isnan(pictures), around)
        whole = np.nan_to_num(filled(pictures, (1, 9, 9), rounds=3))
        self._observed = np.pad(whole, around, "linear_ramp").astype(np.float32)
        self._counted = known & np.roll(known, -1, 1) & np.roll(known, -1, 2)
        self._slopes = _slopes(self._observed) * self._counted
        self._energy = float(np.square(self._slopes).sum() / max(self._counted.sum(), 1)) + 1e-20
        sides = [_SOFTNESS, 1 - 2 * _SOFTNESS, _SOFTNESS]
        self._softness = filters.response(np.outer(sides, sides)).real.copy()

    def improved(self, taps: np.ndarray, sparsity: float) -> np.ndarray:
        """The kernel after an image step and its own. ``sparsity`` is λ / mean squared slope."""
        if not self._counted.any():
            return taps
        blur = self._filters.response(taps)
        slopes = _slopes(self._latent(blur * self._softness, sparsity))
        sizes = np.square(slopes).sum(axis=0)
        slopes *= sizes > np.quantile(sizes[self._counted][::5], 1 - _STRONGEST)
        return self._kernel(self._filters.spectra(slopes) * self._softness, taps, blur, _RIDGE)

    def fitted_to(self, sharp: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """The kernel after a least-squares step alone, where the sharp pictures are known."""
        edges = self._filters.spectra(_slopes(np.pad(sharp, self._filters.around, "reflect")))
        return self._kernel(edges, taps, self._filters.response(taps), 0.0)

    def _kernel(
        self, edges: np.ndarray, taps: np.ndarray, blur: np.ndarray, ridge: float
    ) -> np.ndarray:
        filters, side = self._filters, len(taps)
        blurred = filters.pictures(edges * blur) * self._counted
        gain = np.vdot(blurred, self._slopes) / (np.vdot(blurred, blurred) + 1e-20)
        if not gain > 0:
            return taps
        misfit = filters.spectra(self._slopes / gain - blurred)
        echo = filters.taps(power(edges).sum(axis=(0, 1)), 2 * side - 1)
        pull = filters.taps((edges.conj() * misfit).sum(axis=(0, 1)), side)
        return _least_squares(taps, echo, pull, ridge * echo[side - 1, side - 1])

    def _latent(self, blur: np.ndarray, sparsity: float) -> np.ndarray:
        """The L0 latent image, by half-quadratic splitting: keep large slopes, and fit to them."""
        filters, latent, kept = self._filters, self._observed, np.empty_like(self._observed)
        fitted, passed = filters.spectra(latent) * blur.conj(), power(blur)
        coupling = _FIRST_COUPLING * float(sparsity)
        while coupling < _LAST_COUPLING:
            stopping.check()
            _large_slopes(latent, sparsity * self._energy / coupling, coupling, kept)
            spectrum = filters.spectra(kept)
            spectrum += fitted
            spectrum *= (1 / (passed + coupling * filters.roughness)).astype(np.complex64)
            latent, coupling = filters.pictures(spectrum), coupling * _GROWTH
        # What was never recorded takes the values that u predicts, and stops ringing.
        self._observed = np.where(self._known, self._observed, filters.pictures(spectrum * blur))
        return latent


def _slopes(pictures: np.ndarray) -> np.ndarray:
    slopes = np.zeros((2, *pictures.shape), np.float32)
    np.subtract(pictures[:, 1:], pictures[:, :-1], out=slopes[0, :, :-1])
    np.subtract(pictures[..., 1:], pictures[..., :-1], out=slopes[1, ..., :-1])
    return slopes


@kernel(reads(3), types.float32, types.float32, writes(3))
def _large_slopes(pictures: Any, least: float, weight: float, out: Any) -> None:
    """``weight`` times ∇ᵀ of the slopes whose squared size is above ``least``."""
    count, height, width = pictures.shape
    above, across = np.zeros(width, np.float32), np.zeros(width + 1, np.float32)
    for n in range(count):
        down = np.zeros(width, np.float32)
        for y in range(height):
            row, below, target = pictures[n, y], pictures[n, min(y + 1, height - 1)], out[n, y]
            for x in range(width - 1):
                across[x + 1] = row[x + 1] - row[x]
            for x in range(width):
                step, side = below[x] - row[x], across[x + 1]
                large = weight * np.float32(step * step + side * side > least)
                above[x], down[x], across[x + 1] = down[x], step * large, side * large
            for x in range(width):
                target[x] = above[x] - down[x] + across[x] - across[x + 1]


def _least_squares(
    start: np.ndarray, echo: np.ndarray, pull: np.ndarray, ridge: float
) -> np.ndarray:
    """The least-squares kernel ≥ 0, by FISTA, from the edges' autocorrelation and first descent."""
    side = len(start)
    shape, lags = (fft.next_fast_len(2 * side - 1, real=True),) * 2, np.arange(1 - side, side)
    near = np.zeros(shape, np.float32)
    near[np.ix_(lags, lags)] = echo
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
