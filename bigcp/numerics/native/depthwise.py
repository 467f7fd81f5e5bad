"""Filter the 2-D spectra of a stack's planes along the depth, each frequency with its own taps."""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native import thread_pool
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.native.simd import FLOATS, address, complex_zero, conjugate, prefetch
from bigcp.numerics.native.simd import complex_load as load
from bigcp.numerics.native.simd import complex_store as store

_AHEAD = 8  # lanes: the CPU does not foresee reads from so many planes
_SPARE = 3  # planes beyond each end: four are summed at a time, in registers


def apply(spectra: np.ndarray, responses: np.ndarray, weights: np.ndarray, adjoint: bool) -> None:
    """Filter in place: x[z] ← Σ_r weights[r, z] · Σ_t conj(responses[r, t]) · x[z + t], or adjoint.

    The result is left as its conjugate. ``responses`` are lanes by layer, frequency and tap.
    The shorter of the two stacks is the first planes of ``spectra``.
    """
    spans = np.array([np.flatnonzero(w)[[0, -1]] + (0, 1) for w in weights], np.intp)

    def some(start: int, stop: int) -> None:
        _filter(spectra, responses, weights, spans, adjoint, start, stop)

    thread_pool.share(some, responses.shape[1])


@kernel(writes(3), reads(4), reads(2), reads(2, types.intp), types.boolean, types.intp, types.intp)
def _filter(
    spectra: Any, responses: Any, weights: Any, spans: Any, adjoint: bool, start: int, stop: int
) -> None:
    (long, stride), short = spectra.shape[:2], weights.shape[1]
    count, taps = responses.shape[1:3]
    inputs, outputs = (short, long) if adjoint else (long, short)
    step, x, sums = -1 if adjoint else 1, _SPARE, long + 2 * _SPARE
    held, origin = np.zeros(2 * sums * FLOATS, np.float32), address(spectra)
    for f in range(start, stop):
        for layer in range(len(responses)):
            low, high, weight = spans[layer, 0], spans[layer, 1], weights[layer]
            first = (layer * count + f) * taps
            for z in range(inputs):
                value = load(spectra, z * stride + f)
                store(held, x + z, value * weight[z] if adjoint else conjugate(value))
            for z in range(low, high + (taps - 1) * adjoint, 4):
                a = b = c = d = complex_zero()
                for t in range(max(z - high + 1, 0), min(z - low + 4, taps) if adjoint else taps):
                    tap, at = load(responses, first + t), x + z + step * t
                    a, b = a + load(held, at) * tap, b + load(held, at + 1) * tap
                    c, d = c + load(held, at + 2) * tap, d + load(held, at + 3) * tap
                for n, part in enumerate((a, b, c, d)):
                    if adjoint or z + n < high:
                        total = conjugate(part) if adjoint else part * weight[z + n]
                        store(held, sums + z + n, load(held, sums + z + n) + total)
                    soon = min(z + n, long - 1) * stride + min(f + _AHEAD, count)
                    prefetch(origin, soon * FLOATS)
        for z in range(outputs):
            store(spectra, z * stride + f, load(held, sums + z))
            store(held, sums + z, complex_zero())
