"""A blur that varies, on one block: observed(s) = Σ_r w_r(s) · (k_r * sharp)(s).

Each kernel is applied only in the box where it has any weight.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.convolution import convolution
from bigcp.numerics.operators.operator import Operator, Shape
from bigcp.numerics.psf.cp import Taps

Box = tuple[slice, ...]
Term = tuple[
    Taps, Box, np.ndarray
]  # a kernel, its box of the observed block, and its weights there


class Blend(Operator):
    """The weighted sum of several convolutions, whose lags lie within those of ``envelope``."""

    def __init__(self, terms: Sequence[Term], shape: Shape, envelope: Taps) -> None:
        super().__init__(shape, envelope.margins)
        self._terms = []
        # A 1 for each axis along which nothing changes.
        ends = [np.maximum(w.shape, [s.start + 1 for s in box]) for _, box, w in terms]
        self.norms = np.zeros(np.where(np.max(ends, axis=0) > 1, shape, 1), np.float32)
        for taps, box, weights in terms:
            spans = zip(box, self.margins, taps.margins, strict=True)
            under = tuple(slice(b.start + m[0] - k[0], b.stop + m[0] + k[1]) for b, m, k in spans)
            blur = convolution(taps, tuple(span.stop - span.start for span in box))
            self._terms.append((blur, under, box, weights))
            self.norms[box] += weights * np.float32(taps.norm())

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        out = np.zeros(self.shape, np.float32)
        for blur, under, box, weights in self._terms:
            corner = tuple(span.start for span in box)
            _add_weighted(out, corner, blur.forward(sharp[under]), weights)
        return out

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        out = np.zeros(self.sharp_shape, np.float32)
        for blur, under, box, weights in self._terms:
            out[under] += blur.adjoint(residual[box] * weights)
        return out


@kernel(writes(3), types.UniTuple(types.intp, 3), reads(3), reads(3))
def _add_weighted(out: Any, corner: Any, values: Any, weights: Any) -> None:
    """Add weights · values to ``out`` from this corner on, in one pass. The weights broadcast."""
    n0, n1, n2 = values.shape
    for i in range(n0):
        for j in range(n1):
            row, target = values[i, j], out[corner[0] + i, corner[1] + j, corner[2] :]
            shares = weights[min(i, len(weights) - 1), min(j, weights.shape[1] - 1)]
            if len(shares) == 1:
                for k in range(n2):
                    target[k] += shares[0] * row[k]
            else:
                for k in range(n2):
                    target[k] += shares[k] * row[k]
