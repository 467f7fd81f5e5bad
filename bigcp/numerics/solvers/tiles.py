"""Least squares on a video in two passes, each a damped inverse filter and shrinkage.

    u ← shrink(u + H (g − Au)),        H = K* / (|K|² + damping · σ²)

The first pass knows nothing of the scene. Its result is the pilot of the second, a Wiener filter,
which can afford less damping. A robust fit gives up its outliers before either. Where a kernel
has zeros, the prior must fill them in, and TV does that better: it then gives the pilot.
"""

from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
from scipy import fft

from bigcp.numerics.fidelity.gaussian import Gaussian, LeastSquares
from bigcp.numerics.operators.convolution import convolution, convolve
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Blur, Observation, Prior, Solver
from bigcp.numerics.priors.shrinkage import SIDE, Groups, Shrinkage, noise_powers, shrink
from bigcp.numerics.priors.tv import TotalVariation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.schedule import inverse_of

STEP = 4  # frames: a run that starts and ends at multiples of it needs only this many more
_ROUGH, _FINE, _ONLY = Groups(STEP, STEP, 10), Groups(2 * STEP, STEP, 9), Groups(2 * STEP, STEP, 12)
_FIRST_DAMPING, _DAMPING = 10.0, 4.0
_FALL = 30.0  # a scene's power falls with the frequency f, so the damping is times 1 + _FALL · f²
_LEAST_DAMPING = 1e-4  # no kernel is known better
_WIDEST = 64  # pixels that the inverse filter may reach
_TAIL = 1e-2  # of its energy, which is tapered away
_GRID = 256
_TRUNCATION = 1e-2  # of the filter's largest singular value
_NANOSECONDS = 60  # per voxel and pass


@dataclass(frozen=True, eq=False)
class Tiles(Solver):
    """For one kernel within the plane, which sums to 1. Chroma needs only one pass."""

    taps: Taps
    passes: int = 2
    pilot: FISTA | None = None  # TV takes the place of the first pass
    takes = Gaussian, Shrinkage

    def solve(self, fit: LeastSquares, prior: Shrinkage) -> np.ndarray:
        noise = prior.noise(self.taps)
        if self.pilot:
            sharp = self.pilot.solve(fit, TotalVariation(prior.alpha))
        else:
            self._probe(fit, noise)
            sharp = fit.start()
            powers = self._invert(fit, sharp, _FIRST_DAMPING, noise)
            _shrink(fit, sharp, None, powers, _ROUGH if self.passes > 1 else _ONLY)
        if self.passes > 1:
            pilot = fit.operator.crop(sharp).copy()
            _shrink(fit, sharp, pilot, self._invert(fit, sharp, _DAMPING, noise), _FINE)
        return sharp

    def _probe(self, fit: LeastSquares, noise: float) -> None:
        """Let the fit find its outliers behind a filter too mild to explain them by ringing."""
        if self.passes > 1 and (mild := inverse_of(self.taps, noise)):
            sharp = fit.start()
            for frame, misfit in zip(fit.operator.crop(sharp), fit.misfit(sharp), strict=True):
                frame += convolve(np.pad(misfit[None], mild.margins), mild)[0]
            fit.reweigh(sharp)

    def _invert(
        self, fit: LeastSquares, sharp: np.ndarray, damping: float, noise: float
    ) -> np.ndarray:
        """Add the filtered misfit to ``sharp``. Returns the noise powers that it then has."""
        inverse = _inverse(self.taps, max(damping * noise**2, _LEAST_DAMPING))
        misfit = fit.misfit(sharp)
        margins = np.add(inverse.margins, fit.operator.margins)[1:]
        operator = convolution(inverse, (1, *sharp.shape[1:]))
        # Unless TV has fitted the margins, the misfit goes on past the edge: a step would ring.
        beyond: Any = {} if self.pilot else {"mode": "reflect", "reflect_type": "odd"}
        for frame, change in zip(sharp, misfit, strict=True):
            frame += operator.forward(np.pad(change, margins, **beyond)[None])[0]
        # What the filter leaves of the last iterate holds noise too, at most as much as the data.
        gain = _transfer(inverse)
        power = np.abs(gain + 1 - gain * _transfer(self.taps)) ** 2
        return noise_powers(fft.irfft2(power * _noise_spectrum(fit.seen, noise, self.taps)))

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        own = (STEP, *(SIDE + 2 * n for n in self.taps.shape[1:]))
        before = self.pilot.reach(blur, TotalVariation(prior.alpha)) if self.pilot else own
        return max(STEP, before[0]), *map(max, own[1:], before[1:])

    def peak_bytes(self, sharp: Shape) -> int:
        """The iterate and its pilot, or what TV needs."""
        parts = (self.pilot, TotalVariation(0)) if self.pilot else ()
        return max(2 * 4 * prod(sharp), sum(part.peak_bytes(sharp) for part in parts))

    @property
    def nanoseconds(self) -> float:
        return _NANOSECONDS * self.passes + (self.pilot.nanoseconds if self.pilot else 0)

    def to_dict(self) -> dict[str, Any]:
        pilot = self.pilot and self.pilot.to_dict()
        return {**vars(self), "taps": self.taps.to_dict(), "pilot": pilot}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        pilot = stored["pilot"] and FISTA.from_dict(stored["pilot"])
        return cls(Taps.from_dict(stored["taps"]), stored["passes"], pilot)


def _shrink(
    fit: LeastSquares,
    sharp: np.ndarray,
    pilot: np.ndarray | None,
    noise: np.ndarray,
    groups: Groups,
) -> None:
    assert fit.seen.flow
    shrink(fit.operator.crop(sharp), pilot, noise, fit.seen.flow, groups, fit.seen.spread)


def _noise_spectrum(seen: Observation, level: float, taps: Taps) -> Any:
    """Of the sensor's grain, and as strong behind the kernel as white noise of this ``level``."""
    if seen.grain is None:
        return level**2
    shape = seen.grain(fft.fftfreq(_GRID), fft.rfftfreq(_GRID))
    return level**2 * shape / np.average(shape, weights=np.abs(_transfer(taps)) ** 2)


def _transfer(taps: Taps) -> np.ndarray:
    plane = np.zeros((_GRID, _GRID))
    plane[np.ix_(taps.lags(1) % _GRID, taps.lags(2) % _GRID)] = taps.dense()[0]
    return np.asarray(fft.rfft2(plane))


def _inverse(taps: Taps, damping: float) -> Taps:
    """The damped inverse of a kernel, tapered to a bounded support, in few separable terms."""
    if max(taps.shape) == 1:
        return taps
    gain, squares = _transfer(taps), fft.fftfreq(_GRID)[:, None] ** 2 + fft.rfftfreq(_GRID) ** 2
    whole = fft.irfft2(gain.conj() / (np.abs(gain) ** 2 + damping * (1 + _FALL * squares)))
    reaches = [_reach(np.square(whole).sum(axis=axis)) for axis in (1, 0)]
    lags = [np.arange(-reach, reach + 1) for reach in reaches]
    tapers = [np.cos(np.pi * np.clip(np.abs(n) / (n[-1] + 1) - 0.5, 0, 1)) ** 2 for n in lags]
    down, sizes, across = np.linalg.svd(whole[np.ix_(*lags)] * np.outer(*tapers))
    rank = np.count_nonzero(sizes > _TRUNCATION * sizes[0])
    factors = sizes[None, :rank], down[:, :rank], across[:rank].T
    return Taps(factors, (0, -reaches[0], -reaches[1])).normalised()


def _reach(energies: np.ndarray) -> int:
    """Twice the lag beyond which a filter has only its tail. Lag 0 comes first."""
    distances = np.abs(fft.fftfreq(_GRID, 1 / _GRID)).astype(int)
    within = np.cumsum(np.bincount(distances, energies))
    return min(2 * int(np.searchsorted(within, (1 - _TAIL) * within[-1])), _WIDEST)
