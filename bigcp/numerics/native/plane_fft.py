"""The 2-D spectra of real planes, in whatever order is quickest: they serve only to convolve.

A real column of 2m samples is a polynomial modulo X²ᵐ + 1. Its lower half plus i times its upper
half is the same polynomial modulo Xᵐ − i, so a real plane is a complex one of half the height.
Along each axis, a pass of radix r splits a remainder modulo Xʳⁿ − cʳ into the r remainders modulo
Xⁿ − c·exp(2πij/r), until each is one number. The product of two spectra is then the spectrum of
the full convolution, provided that this fits the plane.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from scipy.fft import next_fast_len

from bigcp.numerics.native import simd, thread_pool
from bigcp.numerics.native.compiled import called, kernel, reads, writes
from bigcp.numerics.native.simd import FLOATS, NARROW, complex_zero, regrouped, times_i, transpose
from bigcp.numerics.native.simd import complex_load as load
from bigcp.numerics.native.simd import complex_store as store

_HALF, _SINE_THIRD = np.float32(0.5), np.float32(np.sin(2 * np.pi / 3))
_COS_1, _COS_2 = np.cos(2 * np.pi / 5 * np.arange(1, 3)).astype(np.float32)
_SIN_1, _SIN_2 = np.sin(2 * np.pi / 5 * np.arange(1, 3)).astype(np.float32)
_PLAN = types.Tuple((reads(2, types.intp), reads(1, types.complex64)))


def sides(shape: Sequence[int]) -> tuple[int, int]:
    """The sides of the complex plane that holds a real one of this shape."""
    rows, columns = -(-shape[0] // FLOATS), -(-shape[1] // NARROW)
    return NARROW * next_fast_len(rows, real=True), NARROW * next_fast_len(columns, real=True)


class PlaneFFT:
    """The 2-D FFT of real planes up to this shape. A spectrum is ``count`` lanes."""

    def __init__(self, shape: Sequence[int]) -> None:
        rows, columns = sides(shape)
        self.count = rows * columns // NARROW
        self._plans = _plan(rows), _plan(columns)

    def empty(self, planes: int) -> np.ndarray:
        """Room for spectra, with a spare lane each, or one frequency would share a cache set."""
        return simd.complex_empty(planes, self.count + 1)

    def forward(
        self, rows: np.ndarray, shape: Sequence[int], spectra: np.ndarray, squared: bool = False
    ) -> None:
        """Put the FFT of a block of this shape, or of its square, in the first of the spectra.

        Each of its planes is the start of one of the ``rows``, which may be the spectra's memory.
        """
        self._run(rows, shape, spectra, False, squared)

    def adjoint(self, spectra: np.ndarray, rows: np.ndarray, shape: Sequence[int]) -> None:
        """Put in ``rows`` the unscaled inverse FFT, from conjugate spectra, which it spoils."""
        self._run(rows, shape, spectra, True, False)

    def _run(
        self, rows: np.ndarray, shape: Sequence[int], spectra: np.ndarray, back: bool, squared: bool
    ) -> None:
        def some(start: int, stop: int) -> None:
            part = slice(start, stop)
            _transform(rows[part], *shape[1:], spectra[part], *self._plans, back, squared)

        thread_pool.share(some, shape[0])


def _radices(length: int) -> list[int]:
    """The radices of an FFT's passes: the largest last, where the loops are shortest."""
    radices = []
    for radix in (5, 4, 3, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices[::-1]


def _plan(length: int) -> tuple[np.ndarray, np.ndarray]:
    """An FFT's plan: each pass's radix, remainders, n and first twiddle; the twiddles c to c⁴."""
    passes, twiddles, turns, first = [], [], np.array([0.25]), 0
    for radix in _radices(length):
        length //= radix
        passes.append((radix, len(turns), length, first))
        twiddles.append(np.exp(2j * np.pi * np.outer(turns / radix, np.arange(1, 5))).ravel())
        first += len(twiddles[-1])
        turns = ((turns[:, None] + np.arange(radix)) / radix).ravel()
    return np.array(passes, np.intp), np.concatenate(twiddles).astype(np.complex64)


@called
def _lines(x: Any, start: int, plan: Any, back: bool) -> None:
    """Eight 1-D FFTs side by side, in place. Backwards, the values are conjugates."""
    passes, twiddles = plan
    for step in range(len(passes)):
        p = len(passes) - 1 - step if back else step
        radix, n = passes[p, 0], passes[p, 2]
        for remainder in range(passes[p, 1]):
            t, low = np.uintp(passes[p, 3] + 4 * remainder), start + remainder * radix * n
            w1, w2 = twiddles[t], twiddles[t + np.uintp(1)]
            w3, w4 = twiddles[t + np.uintp(2)], twiddles[t + np.uintp(3)]
            for at in range(low, low + n):
                a, b = load(x, at), load(x, at + n)
                b = b if back else b * w1
                if radix == 2:
                    a, b = a + b, a - b
                elif radix == 4:
                    c, d = load(x, at + 2 * n), load(x, at + 3 * n)
                    if not back:
                        c, d = c * w2, d * w3
                    a, b, c, d = a + c, a - c, b + d, times_i(b - d)
                    a, b, c, d = a + c, b + d, a - c, b - d
                    store(x, at + 2 * n, c * w2 if back else c)
                    store(x, at + 3 * n, d * w3 if back else d)
                elif radix == 3:
                    c = load(x, at + 2 * n)
                    c = c if back else c * w2
                    b, c = b + c, times_i(b - c) * _SINE_THIRD
                    a, b = a + b, a - b * _HALF
                    b, c = b + c, b - c
                    store(x, at + 2 * n, c * w2 if back else c)
                else:
                    c, d, e = load(x, at + 2 * n), load(x, at + 3 * n), load(x, at + 4 * n)
                    if not back:
                        c, d, e = c * w2, d * w3, e * w4
                    b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
                    a, b, c = a + b + c, a + b * _COS_1 + c * _COS_2, a + b * _COS_2 + c * _COS_1
                    d, e = e * _SIN_2 - d * _SIN_1, e * _SIN_1 + d * _SIN_2
                    b, c, d, e = b + e, c + d, c - d, b - e
                    if back:
                        c, d, e = c * w2, d * w3, e * w4
                    store(x, at + 2 * n, c)
                    store(x, at + 3 * n, d)
                    store(x, at + 4 * n, e)
                store(x, at, a)
                store(x, at + n, b * w1 if back else b)


@kernel(writes(2), types.intp, types.intp, writes(3), _PLAN, _PLAN, types.boolean, types.boolean)
def _transform(
    planes: Any,
    height: int,
    width: int,
    spectra: Any,
    down: Any,
    across: Any,
    back: bool,
    squared: bool,
) -> None:
    """Each plane's 2-D FFT: down strips of eight columns, across bands of eight rows; or back."""
    rows, columns = down[0][0, 0] * down[0][0, 2], across[0][0, 0] * across[0][0, 2]
    pairs, stride = -(-width // FLOATS), rows + 1
    strips = min(2 * pairs, columns // NARROW)
    held = np.empty(2 * pairs * stride * FLOATS, np.float32)
    halves = np.zeros(2 * pairs * FLOATS, np.float32)
    for z in range(len(planes)):
        for stage in range(3):
            stage = 2 - stage if back else stage
            if stage == 0:
                for row in range(rows):
                    if back:
                        for pair in range(pairs):
                            at = 2 * pair * stride + row
                            a, b = regrouped(load(held, at), load(held, at + stride))
                            store(halves, pair, a)
                            store(halves, pairs + pair, b)
                    for half in range(2):
                        y = row + half * rows
                        first, low = np.uintp(y * width), np.uintp(half * pairs * FLOATS)
                        if y >= height:
                            for k in range(np.uintp(width)):
                                halves[low + k] = 0
                        elif back:
                            sign = np.float32(1 - 2 * half)
                            for k in range(np.uintp(width)):
                                planes[z, first + k] = sign * halves[low + k]
                        else:
                            for k in range(np.uintp(width)):
                                value = planes[z, first + k]
                                halves[low + k] = value * value if squared else value
                    if not back:
                        for pair in range(pairs):
                            at = 2 * pair * stride + row
                            a, b = regrouped(load(halves, pair), load(halves, pairs + pair))
                            store(held, at, a)
                            store(held, at + stride, b)
            elif stage == 1:
                for strip in range(strips):
                    _lines(held, strip * stride, down, back)
            else:
                flat = spectra.ravel()
                for band in range(rows // NARROW):
                    low = z * spectra.shape[1] + band * columns
                    if back:
                        _lines(flat, low, across, back)
                    for strip in range(strips):
                        here, there = strip * stride + band * NARROW, low + strip * NARROW
                        if back:
                            transpose(flat, there, held, here)
                        else:
                            transpose(held, here, flat, there)
                    if not back:
                        for at in range(low + strips * NARROW, low + columns):
                            store(flat, at, complex_zero())
                        _lines(flat, low, across, back)
