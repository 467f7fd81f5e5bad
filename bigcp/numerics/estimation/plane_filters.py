"""Filters on a stack of padded pictures, as products of spectra, by the quick ``PlaneFFT``.

Its grid wraps round with a twist, so the pictures need a margin in which they fall to 0.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.estimation.spectra import power
from bigcp.numerics.native.compiled import kernel, writes
from bigcp.numerics.native.plane_fft import PlaneFFT, sides
from bigcp.numerics.native.simd import NARROW
from bigcp.numerics.operators.operator import as_rows


class PlaneFilters:
    """For pictures of this shape, with at least so many samples of ``room`` between two copies."""

    def __init__(self, shape: Sequence[int], room: int) -> None:
        rows, columns = sides([max(n, room) + room for n in shape])
        self.shape = 2 * rows, columns
        self.around = [(0, 0), *((n // 2, n - n // 2) for n in np.subtract(self.shape, shape))]
        self._fft, self._shifts = PlaneFFT(self.shape), dict[int, np.ndarray]()

    def spectra(self, pictures: np.ndarray) -> np.ndarray:
        """A row for each picture of (…, y, x), which starts at the grid's first corner."""
        planes = pictures.reshape(-1, *pictures.shape[-2:])
        lanes = self._fft.empty(len(planes))
        self._fft.forward(as_rows(planes), planes.shape, lanes)
        spectra = np.empty((len(planes), self._fft.count * NARROW), np.complex64)
        _regroup(lanes, spectra.view(np.float32), False)
        return spectra.reshape(*pictures.shape[:-2], -1)

    def pictures(self, spectra: np.ndarray, shape: Sequence[int] | None = None) -> np.ndarray:
        """The inverse of ``spectra``: the whole grid, or its first corner."""
        rows, shape = spectra.reshape(-1, spectra.shape[-1]), shape or self.shape
        lanes, planes = self._fft.empty(len(rows)), np.empty((len(rows), *shape), np.float32)
        _regroup(lanes, np.ascontiguousarray(rows, np.complex64).view(np.float32), True)
        self._fft.adjoint(lanes, as_rows(planes), planes.shape)
        return planes.reshape(*spectra.shape[:-1], *shape)

    def response(self, taps: np.ndarray) -> np.ndarray:
        """The spectrum of a centred square kernel."""
        return np.asarray(self.spectra(taps) * self._shift(len(taps) // 2).conj())

    def taps(self, response: np.ndarray, side: int) -> np.ndarray:
        """The middle of the centred kernel that has this spectrum."""
        return self.pictures(response * self._shift(side // 2), (side, side))

    @cached_property
    def roughness(self) -> np.ndarray:
        """|∇|² at each frequency."""
        differences = np.array([[[1, -1], [0, 0]], [[1, 0], [-1, 0]]])
        return np.asarray(power(self.spectra(differences)).sum(axis=0))

    def _shift(self, lag: int) -> np.ndarray:
        if lag not in self._shifts:
            self._shifts[lag] = self.spectra(np.pad([[1]], (lag, 0)))
        return self._shifts[lag]


@kernel(writes(3), writes(2), types.boolean)
def _regroup(lanes: Any, pairs: Any, back: bool) -> None:
    """From the FFT's lanes to complex numbers; or back, conjugate and scaled for its adjoint."""
    scale = np.float32(2 / pairs.shape[1])
    for n in range(len(pairs)):
        flat, row = lanes[n].ravel(), pairs[n]
        for first in range(0, len(row), 2 * NARROW):
            at = np.uintp(first)
            for k in range(NARROW):
                real, pair = at + np.uintp(k), at + np.uintp(2 * k)
                imaginary, other = real + np.uintp(NARROW), pair + np.uintp(1)
                if back:
                    flat[real], flat[imaginary] = scale * row[pair], -scale * row[other]
                else:
                    row[pair], row[other] = flat[real], flat[imaginary]
