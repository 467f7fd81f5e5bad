"""Evidence for a kernel's phases, which no power spectrum shows.

A picture's edges are sharpest, and so its slopes sparsest, once the blur's phases are undone. The
filters compared here differ in their phases alone, so a soft scene favours none of them.
"""

import numpy as np
from scipy import ndimage

from bigcp.numerics.estimation.plane_filters import PlaneFilters
from bigcp.numerics.estimation.spectra import power
from bigcp.numerics.holes import filled, known_mean
from bigcp.numerics.psf.parametric import sized

_QUIET = 0.05  # of the mean squared slope: less counts as flat
_INEXACT = 0.02  # of ‖k‖²: where a kernel passes less, it is not trusted
_FLAT = 1e-3  # a response that is this near to real and positive has no phases


class Edges:
    """The edges of (count, y, x) pictures with this noise, for kernels of up to this side."""

    def __init__(self, pictures: np.ndarray, sigma: float, side: int) -> None:
        pictures = pictures - known_mean(pictures, (1, 2)).astype(np.float32)[:, None, None]
        self._filters = filters = PlaneFilters(pictures.shape[1:], 2 * side)
        around = filters.around
        # The filters ring beside the picture's edge, and beside any hole that is too wide to fill.
        lacking = np.pad(np.isnan(filled(pictures, (1, 3, 3), rounds=1)), around, constant_values=1)
        self._known = ~ndimage.maximum_filter(lacking, (1, side, side))[:, 1:, 1:]
        padded = np.pad(np.nan_to_num(filled(pictures, (1, 9, 9), rounds=3)), around, "linear_ramp")
        self._spectrum, squares = filters.spectra(padded), self._squares(padded)
        noise = sigma**2 / (2 * np.hstack(squares).mean()) if squares else 1.0
        self._damping = float(noise) * filters.roughness

    def sharpening(self, taps: np.ndarray) -> tuple[float, float]:
        """The gain in sparsity from undoing a kernel's phases: over none, and over the opposite."""
        taps = sized(taps, min(len(taps), min(self._filters.shape) - 1 | 1))
        blur = self._filters.response(taps)
        is_lopsided = np.abs(blur.imag).max() > _FLAT
        if not (self._known.any() and (is_lopsided or blur.real.min() < -_FLAT)):
            return 0.0, 0.0
        inverse = 1 / (power(blur) + self._damping + _INEXACT * float(np.sum(taps**2)))
        undone = self._sparsity(blur.conj() * inverse)
        doubled = self._sparsity(blur * inverse) if is_lopsided else undone
        return undone - self._sparsity(np.abs(blur) * inverse), undone - doubled

    def _squares(self, values: np.ndarray) -> list[np.ndarray]:
        down, across = np.diff(values, axis=1)[:, :, 1:], np.diff(values, axis=2)[:, 1:]
        each = zip(down**2 + across**2 + 1e-30, self._known, strict=True)
        return [picture[where] for picture, where in each if where.any()]

    def _sparsity(self, gains: np.ndarray) -> float:
        found = self._squares(self._filters.pictures(self._spectrum * gains))
        return float(-np.log(np.concatenate([f / f.mean() for f in found]) + _QUIET).mean())
