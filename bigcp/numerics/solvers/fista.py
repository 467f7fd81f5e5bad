"""FISTA (Beck and Teboulle), for least squares and a prior with a proximal map.

    u ← prox(v + step · Aᵀ(g − Av)),    v ← u + momentum · (u − the last u)

A third of the way through, the prior adapts its weights. At the same point, or sooner after a warm
start, a robust fit gives up its outliers.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bigcp import stopping
from bigcp.numerics.fidelity.gaussian import Gaussian, LeastSquares
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Basis, Blur, Prior, Solver
from bigcp.numerics.priors.proximal import Proximal
from bigcp.numerics.priors.tv import suited_noise
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import schedule

MOST_ITERATIONS = 45
_CHROMA_ITERATIONS = 8  # colour is smooth, and more gain nothing
_UNEVEN = 1.04  # where kernels change, a sharp sample gives a little more than all its light
# After a warm start, this share of the iterations restores real volumes as well as all would.
_LEFT, _FEWEST, _SKIPPED = 0.65, 10, 8
_SKIPPED_WITHOUT = 3  # a kernel with zeros gains from momentum at once
_NANOSECONDS = 10  # per voxel and iteration


@dataclass(frozen=True, eq=False)
class FISTA(Solver):
    iterations: int
    step: float = schedule.STEP
    inverse: Taps | None = None  # the filter of a warm start
    skipped: int = 0  # the momentum starts as it would be after so many iterations
    probing: bool = False  # it stops as soon as the fit knows its outliers
    takes = Gaussian, Proximal
    arrays = 6  # 3 iterates, and 3 in passing

    @classmethod
    def usual(cls, blur: Blur, sigma: float, most: int = MOST_ITERATIONS) -> Self:
        """FISTA from a cold start, with the iterations and step that suit this blur and noise."""
        needed = min(max(schedule.iterations_for(taps, sigma) for taps in blur.extremes), most)
        step = schedule.STEP / max(map(schedule.strongest, blur.extremes)) ** 2
        if blur.axes:
            return cls(needed, step / _UNEVEN)
        return cls(round(needed * schedule.slowness(blur.envelope)), step)

    def warm(self, inverse: Taps | None) -> Self:
        """FISTA with momentum from the start; after an inverse filter, with fewer iterations."""
        if inverse is None:
            return replace(self, skipped=_SKIPPED_WITHOUT)
        left = max(round(_LEFT * self.iterations), min(self.iterations, _FEWEST))
        return replace(self, iterations=left, inverse=inverse, skipped=_SKIPPED)

    def for_the_volume(self, blur: Blur, basis: Basis, prior: Prior, sigma: float) -> Self:
        """It starts warm, where one inverse filter suits all places."""
        solver, taps = self.usual(blur, sigma), blur.envelope
        if blur.axes:
            return solver
        noise = suited_noise(prior.alpha, taps)
        return solver.warm(schedule.inverse_of(taps, noise) if basis.keeps(blur) else None)

    def for_chroma(self, blur: Blur, sigma: float) -> Self:
        return self.usual(blur, sigma, _CHROMA_ITERATIONS)

    def solve(self, fit: LeastSquares, prior: Proximal) -> np.ndarray:
        sharp, inverse = warm_start(fit, self.inverse), self.inverse
        ahead, spare, prox = sharp.copy(), np.empty_like(sharp), prior.on(fit, self.step)
        for n, momentum in enumerate(schedule.momenta(self.iterations, self.skipped)):
            stopping.check()
            if n == self.iterations // (6 if inverse else 3):
                fit.reweigh(sharp, ahead)
                if self.probing:
                    break
            if n == self.iterations // 3:
                prox.adapt(sharp)
            fit.operator.descend(ahead, fit.misfit(ahead), self.step)
            prox.step(ahead, spare, sharp, momentum)
            ahead, spare = spare, ahead
        return sharp

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        taps, momenta = blur.envelope, schedule.momenta(self.iterations, self.skipped)
        spreading = prior.reach(self.iterations + self.skipped / 2)
        return tuple(
            max(schedule.ringing(taps, axis, momenta, self.inverse) + n // 2, spreading + n // 4)
            for axis, n in enumerate(taps.shape)
        )

    @property
    def nanoseconds(self) -> float:
        return _NANOSECONDS * self.iterations

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "inverse": self.inverse and self.inverse.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{**stored, "inverse": stored["inverse"] and Taps.from_dict(stored["inverse"])})


def warm_start(fit: LeastSquares, inverse: Taps | None) -> np.ndarray:
    """The observation, plus its misfit through the ``inverse`` filter."""
    sharp = fit.start()
    if inverse:
        update = convolve(np.pad(fit.misfit(sharp), inverse.margins), inverse)
        fit.operator.crop(sharp)[...] += update
    return sharp
