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

from bigcp.numerics.compiled import kernel, reads, writes
from bigcp.numerics.convolution import as_block
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.layers import Layers
from bigcp.numerics.roughness import Roughness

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
        """3 iterates, 2 weights, the steps, their 2 parts, 3 passing, and the map."""
        sharp = prod(n + k + 1 for n, k in zip(shape, self.layers.middle.shape, strict=True))
        return 4 * 9 * sharp + self.layers.peak_bytes(shape)


class Descent:
    """The iterates of one block. At the ``bounded`` places the data are only a lower bound."""

    def __init__(
        self, solver: LightSolver, observed: np.ndarray, bounded: np.ndarray, top: int
    ) -> None:
        self._solver, self._observed, self._bounded = solver, observed, bounded.ravel()
        self._blur, self._done = solver.layers.on(observed.shape, top), 0
        self._sharp, precision, self._stiffness = self._first()
        self._ahead, self._work = self._sharp.copy(), np.square(self._sharp)
        self.prior = Roughness(solver.strength, precision)

    def advance(self, rounds: int) -> np.ndarray:
        """√u, in an array that the next round changes."""
        for _ in range(rounds):
            self.prior.adapt(self._sharp)
            steps = self.prior.curvature()
            _steps(self._stiffness, steps)
            for _ in range(ROUND):
                self._step(steps)
        return self._sharp

    def _step(self, steps: np.ndarray) -> None:
        solver, misfit = self._solver, self._blur.forward(self._work)
        _misfit(misfit.ravel(), self._observed.ravel(), self._bounded, solver.gain, solver.dark)
        pull = self._blur.adjoint(misfit)
        self.prior.gradient(self._ahead, self._work)
        momentum = min(self._done / (self._done + _LAG), _MOST_MOMENTUM)
        _leap(pull, steps, momentum, self._sharp, self._ahead, self._work)
        self._done += 1

    def _first(self) -> tuple[np.ndarray, ...]:
        """The first amplitude; light over its variance; and the curvature of D."""
        observed, blur, solver = self._observed, self._blur, self._solver
        known = (~np.isnan(observed)).astype(np.float32)
        seen = np.maximum(blur.adjoint(known), 0)

        def gathered(values: np.ndarray, unseen: float) -> np.ndarray:
            """For each voxel of the specimen, the mean of the values that its light falls on."""
            total = np.maximum(blur.adjoint(values * known), 0)
            total += np.float32(_UNSEEN * unseen)
            return np.asarray(np.divide(total, seen + np.float32(_UNSEEN), out=total))

        noise = sqrt(solver.dark)
        light = np.maximum(np.nan_to_num(mean_of_known(observed, (3, 5, 5)), copy=False), 0)
        sharp = np.sqrt(gathered(light + _FAINT * noise, _FAINT * noise))
        light += noise
        light /= solver.gain * light + solver.dark
        precision = gathered(light, noise / (solver.gain * noise + solver.dark))
        return sharp, precision, 4 * precision * np.maximum(seen, _LEAST_SEEN)


@kernel(reads(3), writes(3))
def _steps(stiffness: Any, curvature: Any) -> None:
    """The fit is stiffest at low frequencies and the prior at high ones, so they need not add."""
    fit, out = stiffness.ravel(), curvature.ravel()
    for n in range(len(out)):
        out[n] = _STEP / np.sqrt(fit[n] * fit[n] + out[n] * out[n])


@kernel(writes(1), reads(1), reads(1, types.boolean), types.float32, types.float32)
def _misfit(blurred: Any, observed: Any, bounded: Any, gain: float, dark: float) -> None:
    """In place: the derivative of D."""
    zero = np.float32(0)
    for n in range(len(blurred)):
        slope = (blurred[n] - observed[n]) / (gain * max(blurred[n], zero) + dark)
        blurred[n] = zero if np.isnan(slope) else slope
    for n in range(len(bounded)):
        if bounded[n]:
            blurred[n] = min(blurred[n], zero)


@kernel(reads(3), reads(3), types.float32, writes(3), writes(3), writes(3))
def _leap(pull: Any, steps: Any, momentum: float, sharp: Any, ahead: Any, work: Any) -> None:
    """One step from ``ahead``. ``work`` brings R's gradient, and takes the light of the next."""
    p, t, s, a, w = pull.ravel(), steps.ravel(), sharp.ravel(), ahead.ravel(), work.ravel()
    half, one = np.float32(0.5), np.float32(1)
    for n in range(len(s)):
        # The curvature holds near the fit. Far from it, the light may only change fourfold.
        change = min(max(-(p[n] + p[n]) * t[n], -half), one)
        new = abs(a[n] + a[n] * change - t[n] * w[n])
        a[n] = max(new + momentum * (new - s[n]), half * new)
        s[n], w[n] = new, a[n] * a[n]
