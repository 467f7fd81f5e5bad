"""Valid convolution through the FFT, for kernels of high rank."""

import numpy as np
from scipy import fft

from bigcp.numerics.psf.cp import Taps


class FourierFilter:
    """The same operation as ``SeparableFilter``, at a cost that does not depend on the rank."""

    def __init__(self, taps: Taps, source_shape: tuple[int, ...], flip: bool, gain: float) -> None:
        dense = gain * taps.dense().astype(np.float32)
        dense = dense if flip else dense[::-1, ::-1, ::-1]
        # A kernel in the plane takes one plane at a time, which stays in cache.
        self._axes = (1, 2) if len(dense) == 1 else (0, 1, 2)
        self._size = [fft.next_fast_len(source_shape[axis], real=True) for axis in self._axes]
        self._response = fft.rfftn(dense, self._size, self._axes)
        self._valid = tuple(slice(k - 1, n) for k, n in zip(taps.shape, source_shape, strict=True))

    def apply(
        self,
        source: np.ndarray,
        out: np.ndarray,
        base: np.ndarray | None = None,
        corner: tuple[int, ...] = (0, 0, 0),
    ) -> None:
        depth = len(source) if 0 in self._axes else 1
        for start in range(0, len(source), depth):
            spectrum = fft.rfftn(source[start : start + depth], self._size, self._axes)
            spectrum *= self._response
            filtered = fft.irfftn(spectrum, self._size, self._axes, overwrite_x=True)[self._valid]
            if base is not None:
                under = base[start : start + len(filtered)]
                filtered += under
                filtered[np.isnan(under)] = 0
            place = zip((corner[0] + start, *corner[1:]), filtered.shape, strict=True)
            out[tuple(slice(a, a + n) for a, n in place)] = filtered
