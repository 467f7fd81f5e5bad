"""A blur that varies, on one block: observed(s) = Σ_r w_r(s) · (k_r * sharp)(s).

Each kernel is applied only in the box where it has any weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.convolution import as_block, convolve, correlate
from bigcp.numerics.psf.cp import Taps

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Part:
    taps: Taps
    box: Box  # of the observed block
    weights: np.ndarray  # broadcasts over the box


@dataclass(frozen=True, eq=False)
class Blend:
    """Onto an observed block of ``shape``, from a sharp one that has these ``margins``."""

    parts: Sequence[Part]
    shape: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]

    def forward(self, sharp: np.ndarray) -> np.ndarray:
        out = np.zeros(self.shape, np.float32)
        for part in self.parts:
            blurred = convolve(sharp[self._under(part)], part.taps)
            _add_weighted(out, tuple(span.start for span in part.box), blurred, part.weights)
        return out

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        out = np.zeros(np.add(self.shape, np.sum(self.margins, axis=1)), np.float32)
        for part in self.parts:
            out[self._under(part)] += correlate(residual[part.box] * part.weights, part.taps)
        return out

    def norms(self) -> np.ndarray:
        """About ‖k‖₂ at each place; it broadcasts over the block."""
        varied = [
            any(p.weights.shape[axis] > 1 or p.box[axis] != slice(0, n) for p in self.parts)
            for axis, n in enumerate(self.shape)
        ]
        out = np.zeros(np.where(varied, self.shape, 1), np.float32)
        for part in self.parts:
            out[part.box] += part.weights * np.float32(part.taps.norm())
        return out

    def _under(self, part: Part) -> Box:
        """The sharp samples that this part draws on."""
        spans = zip(part.box, self.margins, part.taps.margins, strict=True)
        return tuple(slice(b.start + m[0] - own[0], b.stop + m[0] + own[1]) for b, m, own in spans)


@kernel(writes(3), types.UniTuple(types.intp, 3), reads(3), reads(3))
def _add_weighted(out: Any, corner: Any, values: Any, weights: Any) -> None:
    """out += weights · values from this corner on, in one pass. The weights broadcast."""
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


class BlendDescent:
    """What ``Descent`` is for one kernel. With a ``basis``, it moves a cube's components."""

    def __init__(
        self, observed: np.ndarray, blend: Blend, step: float, basis: np.ndarray | None = None
    ) -> None:
        self.bounded: np.ndarray | None = None
        self.weights: np.ndarray | None = None
        self._observed, self._missing = as_block(observed), np.isnan(observed)
        self._blend, self._step, self._basis = blend, np.float32(step), basis

    def __call__(self, sharp: np.ndarray, out: np.ndarray) -> None:
        pull = self._blend.adjoint(self.misfit(sharp))
        if self._basis is not None:
            pull = np.tensordot(self._basis.T, pull, 1)
        pull *= self._step
        np.add(sharp, pull, out=out)

    def misfit(self, sharp: np.ndarray) -> np.ndarray:
        if self._basis is not None:
            sharp = np.tensordot(self._basis, sharp, 1)
        misfit = self._blend.forward(sharp)
        np.subtract(self._observed, misfit, out=misfit)
        misfit[self._missing] = 0
        if self.bounded is not None:
            np.maximum(misfit, 0, out=misfit, where=self.bounded)
        if self.weights is not None:
            misfit *= self.weights
        return misfit
