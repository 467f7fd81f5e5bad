"""Filter the 2-D spectra of a stack's planes along the depth, each frequency with its own taps."""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics import crew
from bigcp.numerics.compiled import kernel, reads, writes
from bigcp.numerics.complex_lanes import FLOATS, conjugate, load, store, zero

_TILE = 16  # lanes of each plane that are fetched together
_SPARE = 3  # planes beyond each end: four are summed at a time, in registers


def apply(spectra: np.ndarray, responses: np.ndarray, weights: np.ndarray, adjoint: bool) -> None:
    """In place, x[z] ← Σ_r weights[r, z] · Σ_t conj(responses[r, t]) · x[z + t], or its adjoint.

    The result is left as its conjugate. ``responses`` are lanes by layer, frequency and tap.
    The shorter of the two stacks is the first planes of ``spectra``.
    """
    spans = np.array([np.flatnonzero(w)[[0, -1]] + (0, 1) for w in weights], np.intp)

    def some(start: int, stop: int) -> None:
        _filter(spectra, responses, weights, spans, adjoint, start, stop)

    crew.share(some, responses.shape[1])


@kernel(writes(3), reads(4), reads(2), reads(2, types.intp), types.boolean, types.intp, types.intp)
def _filter(
    spectra: Any, responses: Any, weights: Any, spans: Any, adjoint: bool, start: int, stop: int
) -> None:
    (long, stride), short = spectra.shape[:2], weights.shape[1]
    count, taps = responses.shape[1:3]
    inputs, outputs = (short, long) if adjoint else (long, short)
    column, step = long + 2 * _SPARE, -1 if adjoint else 1
    held = np.zeros((_TILE + 2) * column * FLOATS, np.float32)
    x, sums = _TILE * column + _SPARE, (_TILE + 1) * column
    for tile in range(start, stop, _TILE):
        width = min(_TILE, stop - tile)
        for z in range(inputs):
            for f in range(width):
                store(held, f * column + z, load(spectra, z * stride + tile + f))
        for f in range(width):
            for z in range(column):
                store(held, sums + z, zero())
            for layer in range(len(responses)):
                low, high = spans[layer, 0], spans[layer, 1]
                first = (layer * count + tile + f) * taps
                for z in range(inputs):
                    value = load(held, f * column + z)
                    store(held, x + z, value * weights[layer, z] if adjoint else conjugate(value))
                for z in range(low, high + (taps - 1) * adjoint, 4):
                    a = b = c = d = zero()
                    begin = max(z - high + 1, 0)
                    for t in range(begin, min(z - low + 4, taps) if adjoint else taps):
                        tap, at = load(responses, first + t), x + z + step * t
                        a, b = a + load(held, at) * tap, b + load(held, at + 1) * tap
                        c, d = c + load(held, at + 2) * tap, d + load(held, at + 3) * tap
                    for n, part in enumerate((a, b, c, d)):
                        if adjoint or z + n < high:
                            part = conjugate(part) if adjoint else part * weights[layer, z + n]
                            store(held, sums + z + n, load(held, sums + z + n) + part)
            for z in range(outputs):
                store(held, f * column + z, load(held, sums + z))
        for z in range(outputs):
            for f in range(width):
                store(spectra, z * stride + tile + f, load(held, f * column + z))
