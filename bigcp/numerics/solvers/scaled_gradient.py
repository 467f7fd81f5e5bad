"""Non-blind deconvolution of one block of photon counts.

    minimise  Σ D(k*u, g) + R(s),    u = s²

D is the negative log-likelihood of Poisson noise shifted by the read noise, so that its derivative
is (k*u − g) / variance(k*u). R is in ``roughness``. A step in s that is scaled by the curvature of
D is a Richardson–Lucy step in u; here R's curvature joins it, and Nesterov's momentum speeds it up.
The specimen goes on beyond the block as far as the kernel reaches.
"""

from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np
from numba import types

from bigcp import stopping
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.native import bfloat, thread_pool
from bigcp.numerics.native.bfloat import BITS, full, short
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.convolution import as_block
from bigcp.numerics.operators.layers import Layers
from bigcp.numerics.priors.roughness import Roughness

ROUND = 5  # iterations for which the prior's weights stay
_STEP = np.float32(1.25)  # with momentum, steps are stable up to 4/3
_LAG = 1.5  # the momentum is n / (n + _LAG)
_MOST_MOMENTUM = 0.955  # beyond it, ripples from a block's edge travel on undamped
_FAINT = 0.05  # of the dark's noise: a start of 0 would stay 0
# Shares of a voxel's light that reach the data. One that is hardly seen moves slowly.
_LEAST_SEEN, _UNSEEN = 0.02, 1e-3


@dataclass(frozen=True)
class LightSolver:
    """The kernels sum to 1, no light is 0, and variance = gain · light + dark."""

    layers: Layers
    gain: float
    dark: float
    strength: float

    def solve(
        self, observed: np.ndarray, rounds: int, at_least: np.ndarray | None = None, top: int = 0
    ) -> np.ndarray:
        """The sharp block, margins included. ``top`` is the block's first plane in the volume.

        ``at_least`` holds a lower bound for some voxels that ``observed`` lacks, and NaN elsewhere.
        """
        amplitude = self.start(observed, at_least, top).advance(rounds)
        return np.square(amplitude, out=amplitude)

    def start(
        self, observed: np.ndarray, at_least: np.ndarray | None = None, top: int = 0
    ) -> "Descent":
        if at_least is None:
            return Descent(self, as_block(observed), np.zeros(0, bool), top)
        return Descent(self, as_block(np.fmax(observed, at_least)), ~np.isnan(at_least), top)

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """2 iterates; 2 weights, the steps and their 2 parts, as bfloats; 3 slabs; and the map."""
        sharp = [n + k - 1 for n, k in zip(shape, self.layers.middle.shape, strict=True)]
        slab = min(thread_pool.slab_planes(sharp) + 2, sharp[0])
        per_pixel = (2 * 4 + 5 * 2) * sharp[0] + 3 * 4 * slab
        return per_pixel * prod(sharp[1:]) + self.layers.peak_bytes(shape)


class Descent:
    """The iterates of one block. At the ``bounded`` places the data are only a lower bound."""

    def __init__(
        self, solver: LightSolver, observed: np.ndarray, bounded: np.ndarray, top: int
    ) -> None:
        self._solver, self._observed, self._bounded = solver, observed, bounded
        self.blur, self._done = solver.layers.on(observed.shape, top), 0
        self._sharp, self._ahead, precision, self._stiffness = self._first()
        self._steps, self.prior = np.empty_like(precision), Roughness(solver.strength, precision)

    def advance(self, rounds: int) -> np.ndarray:
        """√u, in an array that the next round changes."""
        for _ in range(rounds):
            self.prior.adapt(self._sharp)
            thread_pool.by_slabs(self._size_steps, self._sharp.shape)
            for _ in range(ROUND):
                stopping.check()
                self._step()
        return self._sharp

    def _size_steps(self, slab: slice) -> None:
        _steps(self._stiffness[slab], self.prior.curvature(slab), self._steps[slab])

    def _step(self) -> None:
        solver, observed, ahead = self._solver, self._observed, self._ahead
        momentum = min(self._done / (self._done + _LAG), _MOST_MOMENTUM)

        def compare(slab: slice) -> None:
            bounded = self._bounded[slab].ravel()
            _misfit(rows[slab], observed[slab], bounded, solver.gain, solver.dark)

        def leap(slab: slice) -> None:
            rough = self.prior.gradient(ahead, slab)
            _leap(ahead[slab], rough, self._steps[slab], momentum, self._sharp[slab], rows[slab])

        def land(slab: slice) -> None:
            ahead[slab] = rows[slab, : ahead[0].size].reshape(ahead[slab].shape)

        rows = self.blur.spread(ahead)
        thread_pool.by_slabs(compare, observed.shape)
        rows = self.blur.gather(rows)
        thread_pool.by_slabs(leap, ahead.shape)
        thread_pool.by_slabs(land, ahead.shape)  # only now, since a slab reads its neighbours
        self._done += 1

    def _first(self) -> tuple[np.ndarray, ...]:
        """The first amplitude, twice; light over its variance; and the curvature of D."""
        observed, blur, solver = self._observed, self.blur, self._solver
        light = np.fmax(mean_of_known(observed, (3, 5, 5)), 0)
        known, noise = ~np.isnan(observed), sqrt(solver.dark)
        seen = blur.adjoint(known)
        np.maximum(seen, 0, out=seen)
        seen += np.float32(_UNSEEN)

        def gathered(values: np.ndarray, unseen: float) -> np.ndarray:
            """For each voxel of the specimen, the mean of the values that its light falls on."""
            total = blur.adjoint(np.multiply(values, known, out=values))
            np.maximum(total, 0, out=total)
            total += np.float32(_UNSEEN * unseen)
            return np.asarray(np.divide(total, seen, out=total))

        def over_variance(lit: Any) -> Any:
            return lit / (solver.gain * lit + solver.dark)

        precision = bfloat.packed(gathered(over_variance(light + noise), over_variance(noise)))
        light += _FAINT * noise
        sharp = gathered(light, _FAINT * noise)
        np.sqrt(sharp, out=sharp)
        stiffness = np.empty_like(precision)
        for out, share, bits in zip(stiffness, seen, precision, strict=True):
            share = np.maximum(share - np.float32(_UNSEEN), _LEAST_SEEN)
            out[...] = bfloat.packed(4 * share * bfloat.unpacked(bits))
        seen[...] = sharp
        return sharp, seen, precision, stiffness


@kernel(reads(3, BITS), reads(3), writes(3, BITS))
def _steps(stiffness: Any, curvature: Any, steps: Any) -> None:
    """The fit is stiffest at low frequencies and the prior at high ones, so they need not add."""
    fit, prior, out = stiffness.ravel(), curvature.ravel(), steps.ravel()
    for n in range(len(out)):
        stiff = full(fit[n])
        out[n] = short(_STEP / np.sqrt(stiff * stiff + prior[n] * prior[n]))


@kernel(writes(2), reads(3), reads(1, types.boolean), types.float32, types.float32)
def _misfit(rows: Any, observed: Any, bounded: Any, gain: float, dark: float) -> None:
    """In place, from the blurred planes to the derivative of D."""
    zero = np.float32(0)
    for z in range(len(observed)):
        blurred, seen = rows[z], observed[z].ravel()
        for n in range(len(seen)):
            slope = (blurred[n] - seen[n]) / (gain * max(blurred[n], zero) + dark)
            blurred[n] = zero if np.isnan(slope) else slope
        for n in range(len(seen) if len(bounded) else 0):
            if bounded[z * len(seen) + n]:
                blurred[n] = min(blurred[n], zero)


@kernel(reads(3), reads(3), reads(3, BITS), types.float32, writes(3), writes(2))
def _leap(ahead: Any, rough: Any, steps: Any, momentum: float, sharp: Any, rows: Any) -> None:
    """One step from ``ahead``. ``rows`` bring D's gradient in u, and take the next ``ahead``."""
    half, one = np.float32(0.5), np.float32(1)
    for z in range(len(sharp)):
        a, r, s, w = ahead[z].ravel(), rough[z].ravel(), sharp[z].ravel(), rows[z]
        sizes = steps[z].ravel()
        for n in range(len(s)):
            step = full(sizes[n])
            # The curvature holds near the fit. Far from it, the light may only change fourfold.
            change = min(max(-(w[n] + w[n]) * step, -half), one)
            new = abs(a[n] + a[n] * change - step * r[n])
            s[n], w[n] = new, max(new + momentum * (new - s[n]), half * new)
