"""Non-blind deconvolution of one block.

    minimise ½‖k*u − g‖² + α · Σ_axis Σ w_axis(x) · |D_axis u|

by FISTA, with two dual steps in each prox that carry on from the last. The weights w start at 1.
A third of the way through they are set, once, from the local size of the differences: strong where
the volume is flat along that axis, weak where it is busy, as a Laplace prior of that size would be.
At the same point, or sooner after a warm start, a robust fit gives up the places that it cannot
explain, which stay as they are.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Protocol

import numpy as np
from numba import types

from bigcp import stopping
from bigcp.numerics.fidelity.outliers import doubts, widened
from bigcp.numerics.holes import LocalMeans, filled
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.blend import BlendDescent
from bigcp.numerics.operators.convolution import Descent, as_block, prefers_fft
from bigcp.numerics.priors.tv import TotalVariation
from bigcp.numerics.psf.cp import Taps

# FISTA proves a step of 1 and momenta n / (n + 3). On a quadratic it is stable up to 4/3, and this
# bolder pace restores real volumes as well in a quarter fewer iterations.
STEP = 1.25
_DUAL_STEPS = 2  # with one, the momentum makes the prox's error grow
_MOST_MOMENTUM = 0.95  # and with more than this it grows even so
_WINDOW = 5
_ALPHA_PER_NOISE = 0.25
# w = _BOOST / (local difference / noise + _FLOOR): 1 where differences are twice the noise.
_BOOST, _FLOOR = 2.3, 0.3


def usual_alpha(taps: Taps, sigma: float) -> float:
    return _ALPHA_PER_NOISE * sigma * taps.norm()


def momenta(iterations: int, skipped: int = 0) -> list[float]:
    return [min(n / (n + 2), _MOST_MOMENTUM) for n in range(skipped, skipped + iterations)]


class Varying(Protocol):
    @property
    def norms(self) -> np.ndarray:
        """‖k‖₂ at each place."""

    def descent(self, observed: np.ndarray) -> BlendDescent: ...


@dataclass(frozen=True)
class Solver:
    """``taps`` sums to 1. Unless ``deep``, the planes are unrelated: no TV acts across them."""

    taps: Taps
    alpha: float
    iterations: int
    step: float = STEP  # less for a kernel that amplifies some frequency
    deep: bool = True
    sigma: float | None = None  # the noise; with it the fit is robust
    inverse: Taps | None = None  # for a warm start; see numerics.warm_start
    skipped: int = 0  # the momentum starts as it would be after so many iterations

    def solve(
        self,
        observed: np.ndarray,
        spread: np.ndarray | None = None,
        at_least: np.ndarray | None = None,
        varying: Varying | None = None,
    ) -> np.ndarray:
        """The sharp block, margins included.

        ``spread`` is the noise at each voxel over its rms. ``at_least`` holds a lower bound for
        some voxels that ``observed`` lacks, and NaN for the others. With a ``varying`` blur,
        ``taps`` gives only the margins, and ``alpha`` is the weight where there is no blur.
        """
        bounded = None
        if at_least is not None and not np.isnan(at_least).all():
            bounded, observed = ~np.isnan(at_least), np.fmax(observed, at_least)
        observed = as_block(observed)
        sharp = self._start(observed)
        descend = varying.descent(observed) if varying else Descent(observed, self.taps, self.step)
        descend.bounded, doubt = bounded, None
        if self.inverse and isinstance(descend, Descent):
            descend.leap(sharp, self.inverse)
        ahead, spare = sharp.copy(), np.empty_like(sharp)
        tv = TotalVariation(sharp.shape, self.step * self.alpha * np.array([self.deep, 1, 1]))
        padded = None if spread is None else self._padded(np.broadcast_to(spread, observed.shape))
        if padded is not None:
            tv.local = np.stack([padded] * 3)
        norms = self._padded(np.broadcast_to(varying.norms, observed.shape)) if varying else None
        if norms is not None:
            tv.local = np.stack([norms if padded is None else norms * padded] * 3)
        doubting = self.iterations // (6 if self.inverse else 3)
        for n, momentum in enumerate(momenta(self.iterations, self.skipped)):
            stopping.check()
            if (
                n == doubting
                and (doubt := self._doubts(observed, descend, sharp, spread)) is not None
            ):
                descend.weights = 1 - doubt
                self._fall_back(observed, widened(doubt), sharp, ahead)
            if n == self.iterations // 3:
                self._adapt(tv, sharp, padded, norms)
            descend(ahead, ahead)
            tv.prox_with_momentum(ahead, spare, _DUAL_STEPS, sharp, momentum)
            ahead, spare = spare, ahead
        if doubt is not None:
            self._fall_back(observed, doubt, sharp)
        return sharp

    def unexplained(self, observed: np.ndarray, spread: np.ndarray | None) -> np.ndarray | None:
        """The doubts that ``solve`` would have."""
        sharp = replace(self, iterations=self.iterations // 3, sigma=None).solve(observed, spread)
        return self._doubts(as_block(observed), Descent(observed, self.taps), sharp, spread)

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """3 iterates, 3 duals, 3 weights, the misfit, the spread twice, 2 doubts, 3 passing."""
        arrays = 17 + 6 * prefers_fft(self.taps)
        sides = zip(shape, self.taps.shape, strict=True)
        return 4 * arrays * prod(n + max(k, _WINDOW) for n, k in sides)

    def _start(self, observed: np.ndarray) -> np.ndarray:
        if not np.isnan(observed).any():
            return self._padded(observed)
        start = filled(filled(observed, (1, 3, 3), rounds=1), self._window, rounds=2)
        return self._padded(np.where(np.isnan(start), np.float32(0.5), start))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, self.taps.margins, mode="edge")

    def _doubts(
        self,
        observed: np.ndarray,
        descend: Descent | BlendDescent,
        sharp: np.ndarray,
        spread: np.ndarray | None,
    ) -> np.ndarray | None:
        if self.sigma is None or self.taps.shape == (1, 1, 1):
            return None
        return doubts(observed, as_block(descend.misfit(sharp)), self.sigma, spread)

    def _fall_back(self, observed: np.ndarray, share: np.ndarray, *iterates: np.ndarray) -> None:
        """Move them this share of the way to the observation."""
        some = np.flatnonzero(share > 0)
        places = np.unravel_index(some[~np.isnan(observed.ravel()[some])], share.shape)
        for values in map(self.taps.crop, iterates):
            values[places] += share[places] * (observed[places] - values[places])

    @property
    def _window(self) -> tuple[int, ...]:
        return (_WINDOW if self.deep else 1, _WINDOW, _WINDOW)

    def _adapt(
        self, tv: TotalVariation, sharp: np.ndarray, spread: np.ndarray | None, norms: Any
    ) -> None:
        if self.alpha == 0:
            return
        taps = self.taps if norms is None else Taps.identity()
        noise = np.float32(self.alpha / usual_alpha(taps, 1.0))  # what this α would suit
        if not tv.local.size:
            tv.local = np.empty((3, *sharp.shape), np.float32)
        means = LocalMeans(sharp.shape, self._window)
        for axis, weights in enumerate(tv.local):
            _differences(sharp, axis, means.padded)
            means.write(weights)
            for n, plane in enumerate(weights):  # one stays in the cache
                level = np.float32(1) if spread is None else spread[n]
                plane += _FLOOR * noise * level
                np.divide(_BOOST * noise * level**2, plane, out=plane)
                if norms is not None:
                    plane *= norms[n]


@kernel(reads(3), types.intp, writes(3))
def _differences(values: Any, axis: int, padded: Any) -> None:
    """|values − the one before|, in the middle of ``padded``; the first layer is the second."""
    n0, n1, n2 = values.shape
    z, y, x = (padded.shape[0] - n0) // 2, (padded.shape[1] - n1) // 2, (padded.shape[2] - n2) // 2
    for i in range(n0):
        for j in range(n1):
            out, row = padded[z + i, y + j, x:], values[i, j]
            if axis == 0:
                other = values[min(abs(i - 1), n0 - 1), j]
            elif axis == 1:
                other = values[i, min(abs(j - 1), n1 - 1)]
            else:
                out[0] = abs(row[min(1, n2 - 1)] - row[0])
                out, row, other = out[1:], row[1:], row
            for k in range(len(row)):
                out[k] = abs(row[k] - other[k])
