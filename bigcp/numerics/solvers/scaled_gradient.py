"""Scaled gradient descent with momentum, for photon counts.

    minimise  Σ D(k*u, g) + R(s),    u = s²

A step in s that is scaled by the curvature of the likelihood D is a Richardson–Lucy step in u. Here
the curvature of the roughness R joins it, and Nesterov's momentum speeds it up.
"""

from dataclasses import dataclass
from math import ceil, prod, sqrt
from typing import Any

import numpy as np
from numba import types

from bigcp import stopping
from bigcp.numerics.fidelity.poisson import Likelihood, PoissonGaussian
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.native import bfloat, thread_pool
from bigcp.numerics.native.bfloat import BITS, full, short
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Blur, Prior, Solver
from bigcp.numerics.priors.roughness import Penalty, Roughness, stiffness_at
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.schedule import MOST_MOMENTUM, STEP

_ROUND = 5  # iterations for which the prior's weights stay
_STEP = np.float32(STEP)
_LAG = 1.5  # the momentum is n / (n + _LAG)
_FAINT = 0.05  # of the dark's noise: a start of 0 would stay 0
# Shares of a voxel's light that reach the data. One that is hardly seen moves slowly.
_LEAST_SEEN, _UNSEEN = 0.02, 1e-3
_HALO_WIDTHS = 9  # times the kernel's rms lag, which is how far one iteration carries a change
_FREQUENCIES = 17  # along each axis
_NANOSECONDS = 22  # per voxel and iteration


@dataclass(frozen=True, eq=False)
class ScaledGradient(Solver):
    rounds: int
    takes = PoissonGaussian, Roughness

    def solve(self, fit: Likelihood, prior: Roughness) -> np.ndarray:
        return Iterates(fit, prior).advance(self.rounds)

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        def along(axis: int) -> int:
            profiles = ((k.lags(axis), np.abs(k.profile(axis))) for k in blur.extremes)
            width = max(sqrt(np.average(lags**2, weights=light)) for lags, light in profiles)
            spread = ceil(_HALO_WIDTHS * width) + prior.reach(_ROUND * self.rounds)
            return max(spread, *blur.envelope.margins[axis])

        return tuple(map(along, range(3)))

    def peak_bytes(self, sharp: Shape) -> int:
        """Peak memory: 2 iterates, 1 array in passing, steps and 2 parts as bfloats, 3 slabs."""
        slab = min(thread_pool.slab_planes(sharp) + 2, sharp[0])
        return ((3 * 4 + 3 * 2) * sharp[0] + 3 * 4 * slab) * prod(sharp[1:])

    @property
    def nanoseconds(self) -> float:
        return _NANOSECONDS * _ROUND * self.rounds


class Iterates:
    """The amplitude s of one block, and the point ahead of it from which the next step is made."""

    def __init__(self, fit: Likelihood, prior: Roughness) -> None:
        self._fit, self._done, self._overlap = fit, 0, max(map(_overlap, fit.operator.extremes))
        self._sharp, self._ahead, precision, self._stiffness = self._first()
        self._steps, self.prior = np.empty_like(precision), Penalty(prior, fit.operator, precision)

    def advance(self, rounds: int) -> np.ndarray:
        """Run so many rounds, and return the amplitude √u in an array that the next one changes."""
        for _ in range(rounds):
            self.prior.adapt(self._sharp)
            thread_pool.by_slabs(self._size_steps, self._sharp.shape)
            for _ in range(_ROUND):
                stopping.check()
                self._step()
        return self._sharp

    def _size_steps(self, slab: slice) -> None:
        _steps(self._stiffness[slab], self.prior.curvature(slab), self._overlap, self._steps[slab])

    def _step(self) -> None:
        ahead, momentum = self._ahead, min(self._done / (self._done + _LAG), MOST_MOMENTUM)
        rows = self._fit.gradient(ahead)

        def move(slab: slice) -> None:
            rough = self.prior.gradient(ahead, slab)
            _move(ahead[slab], rough, self._steps[slab], momentum, self._sharp[slab], rows[slab])

        def land(slab: slice) -> None:
            ahead[slab] = rows[slab, : ahead[0].size].reshape(ahead[slab].shape)

        thread_pool.by_slabs(move, ahead.shape)
        thread_pool.by_slabs(land, ahead.shape)  # only now, since a slab reads its neighbours
        self._done += 1

    def _first(self) -> tuple[np.ndarray, ...]:
        """The first amplitude, twice; light over its variance; and the likelihood's curvature."""
        observed, blur, law = self._fit.observed, self._fit.operator, self._fit.law
        light = np.fmax(mean_of_known(observed, (3, 5, 5)), 0)
        known, noise = ~np.isnan(observed), sqrt(law.dark)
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
            return lit / (law.gain * lit + law.dark)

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


def _overlap(taps: Taps) -> float:
    """The least c for which √(f² + p² + 2cfp) bounds the sum of the curvatures f and p.

    A wide kernel makes the fit stiff at other frequencies than the prior, so c is 0. A narrow one
    passes those of the prior too, and then the two add.
    """
    frequencies = np.linspace(-0.5, 0.5, _FREQUENCIES)
    waves = (np.exp(2j * np.pi * np.outer(frequencies, range(len(f)))) @ f for f in taps.factors)
    passed = np.abs(np.einsum("zr,yr,xr->zyx", *waves) / taps.total()) ** 2
    angles = np.arccos(np.clip([passed, stiffness_at(frequencies)], 0, 1))
    return max(float(np.cos(angles.sum(axis=0)).max()), 0.0)


@kernel(reads(3, BITS), reads(3), types.float32, writes(3, BITS))
def _steps(stiffness: Any, curvature: Any, overlap: float, steps: Any) -> None:
    """Write the step sizes."""
    fit, prior, out = stiffness.ravel(), curvature.ravel(), steps.ravel()
    for n in range(len(out)):
        f, p = full(fit[n]), prior[n]
        out[n] = short(_STEP / np.sqrt(f * f + p * p + (overlap + overlap) * f * p))


@kernel(reads(3), reads(3), reads(3, BITS), types.float32, writes(3), writes(2))
def _move(ahead: Any, rough: Any, steps: Any, momentum: float, sharp: Any, rows: Any) -> None:
    """Take a scaled gradient step. ``rows`` bring the fit's gradient, and take the next point."""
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
