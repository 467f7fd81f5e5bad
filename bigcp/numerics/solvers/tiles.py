"""Least squares in two passes, each a damped inverse filter and shrinkage.

    u ← shrink(u + H (g − Au)),        H = K* / (|K|² + damping · σ²)

The first pass knows nothing of the scene. Its result is the pilot of the second, a Wiener filter,
which can afford less damping, if the noise is new in each frame. A robust fit gives up its outliers
before either. Where a kernel has zeros, the prior must fill them in, and TV does that better: it
then gives the pilot. The rest takes a frame at a time, which stays in the cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any, Self

import numpy as np
from scipy import fft

from bigcp.numerics.fidelity.gaussian import Gaussian, LeastSquares
from bigcp.numerics.fidelity.spots import SPOT, keep_spots
from bigcp.numerics.operators.convolution import Uniform, convolution
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Basis, Blur, Observation, Prior, Solver
from bigcp.numerics.priors.shrinkage import SIDE, Groups, Shrinkage, Still, noise_powers, shrink
from bigcp.numerics.priors.tv import TotalVariation, suited_noise
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import FISTA, warm_start
from bigcp.numerics.solvers.schedule import inverse_of, is_bell, taper

STEP = 4  # frames: a run that starts and ends at multiples of it needs only this many more
_ROUGH, _FINE = Groups(STEP, STEP, 10), Groups(2 * STEP, STEP, 9)
_FIRST_DAMPING, _DAMPING = 10.0, 4.0
_FALL = 30.0  # a scene's power falls with the frequency f, so the damping is times 1 + _FALL · f²
_LEAST_DAMPING = 1e-4  # no kernel is known better
_TAIL = 1e-2  # what a filter may lose: of its energy, and of its largest singular value
_GRID = 256
_KEPT = 8  # filters: a job's blocks all use the same few
_IN_PASSING = 10  # planes
_NANOSECONDS = 60  # per voxel and pass

_Frames = list[tuple[LeastSquares, np.ndarray]]  # each one's fit, and its part of the iterate


@dataclass(frozen=True, eq=False)
class Tiles(Solver):
    """For one kernel within the plane, which sums to 1."""

    passes: int = 2
    pilot: FISTA | None = None  # TV in place of the first pass; on the whole run in stored models
    takes = Gaussian, Shrinkage
    needs_flow = True
    _only = Groups(2 * STEP, STEP, 10)  # of a single pass
    _finds_outliers = True
    _widest = 64  # pixels that the inverse filter may reach

    @property
    def is_single_pass(self) -> bool:
        return self.passes == 1

    def suits(self, blur: Blur, basis: Basis) -> bool:
        return isinstance(blur, Uniform) and blur.is_planar and type(basis) is Basis

    def for_chroma(self, blur: Blur, sigma: float) -> "Tiles":
        return _OfChroma(passes=1)

    def solve(self, fit: LeastSquares, prior: Shrinkage) -> np.ndarray:
        seen, taps = fit.seen, fit.operator.nominal
        flow = seen.flow or Still(seen.corner)
        noise, (sharp, frames) = suited_noise(prior.alpha, taps), self._start(fit, prior)
        inner, is_single = fit.operator.crop(sharp), self.is_single_pass
        if not self.pilot:
            first = _Inversion(
                taps, _FIRST_DAMPING, noise, sharp.shape, self._widest, is_fitted=False
            )
            mild = inverse_of(taps, noise) if self._finds_outliers else None
            for own, frame in frames:
                if mild:  # too mild to explain the outliers by ringing
                    own.reweigh(warm_start(own, mild))
                first.apply(own, frame)
            groups, wanted = (self._only, seen.wanted) if is_single else (_ROUGH, None)
            shrink(inner, None, first.noise(seen), flow, groups, seen.spread, wanted)
        if not is_single:
            second = _Inversion(
                taps, _DAMPING, noise, sharp.shape, self._widest, is_fitted=bool(self.pilot)
            )

            def pilots() -> Iterator[np.ndarray]:
                for (own, frame), visible in zip(frames, inner, strict=True):
                    before = visible.copy()
                    second.apply(own, frame)
                    yield before

            shrink(inner, pilots(), second.noise(seen), flow, _FINE, seen.spread, seen.wanted)
        chance = _chance(seen, noise, taps)
        for n in seen.wanted or range(len(frames)):
            own, frame = frames[n]
            if self._finds_outliers:
                keep_spots(own, frame, chance)
            own.finish(frame)
        return sharp

    def _start(self, fit: LeastSquares, prior: Prior) -> tuple[np.ndarray, _Frames]:
        sharp = self.pilot.solve(fit, TotalVariation(prior.alpha)) if self.pilot else fit.start()
        return sharp, _frames(fit, sharp)

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        own = (STEP, *(SIDE + 2 * n for n in blur.envelope.shape[1:]))
        before = self.pilot.reach(blur, TotalVariation(prior.alpha)) if self.pilot else own
        return max(STEP, before[0]), *map(max, own[1:], before[1:])

    def halo(self, blur: Blur, prior: Prior, local: np.ndarray) -> np.ndarray:
        """Along time nothing fades: a frame is in a group or it is not."""
        halo = super().halo(blur, prior, local)
        halo[0] = max(self.reach(blur, prior)[0], local[0])
        return halo

    def peak_bytes(self, sharp: Shape) -> int:
        """The iterate, or what TV needs."""
        parts = (self.pilot, TotalVariation(0)) if self.pilot else ()
        return max(4 * prod(sharp), sum(part.peak_bytes(sharp) for part in parts))

    @property
    def nanoseconds(self) -> float:
        return _NANOSECONDS * self.passes + (self.pilot.nanoseconds if self.pilot else 0)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "pilot": self.pilot and self.pilot.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["passes"], stored["pilot"] and FISTA.from_dict(stored["pilot"]))


class FramePiloted(Tiles):
    """Its TV takes each frame alone. That pilots as well, and needs no halo along time."""

    def _start(self, fit: LeastSquares, prior: Prior) -> tuple[np.ndarray, _Frames]:
        assert self.pilot
        frames = _frames(fit, sharp := fit.start())
        for own, frame in frames:
            frame[...] = self.pilot.solve(own, TotalVariation(prior.alpha))
        return sharp, frames

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        return STEP, *super().reach(blur, prior)[1:]

    def peak_bytes(self, sharp: Shape) -> int:
        return Tiles().peak_bytes(sharp) + super().peak_bytes((1, *sharp[1:]))


class _OfChroma(Tiles):
    """Colour differences are smooth, and need fewer tiles."""

    _only = Groups(2 * STEP, STEP, 12)
    _finds_outliers = False


class Standing(Tiles):
    """Without a flow the tiles stand still, and TV on the whole block is their pilot."""

    needs_flow = False
    _widest = 24  # blocks are cut anywhere, and a longer one would show their seams

    def for_chroma(self, blur: Blur, sigma: float) -> "Standing":
        assert self.pilot
        return Standing(pilot=self.pilot.for_chroma(blur, sigma))

    def reach(self, blur: Blur, prior: Prior) -> Shape:
        """A block may start anywhere in a group, and tiles carry the pilot's errors further."""
        planes, *sides = super().reach(blur, prior)
        return max(planes, _FINE.length - 1), *(n + SIDE for n in sides)

    def peak_bytes(self, sharp: Shape) -> int:
        planes = sharp[0] + 4 * min(sharp[0], _FINE.length) + _IN_PASSING
        return max(super().peak_bytes(sharp), 4 * planes * prod(n + 2 * SIDE for n in sharp[1:]))


def in_place_of(
    solver: Solver, blur: Blur, basis: Basis, passes: int, has_flow: bool
) -> Tiles | None:
    """Only a final FISTA gives way. It stays as the pilot unless so many ``passes`` will do."""
    if not (isinstance(solver, FISTA) and Tiles().suits(blur, basis)):
        return None
    if not has_flow:
        return Standing(pilot=solver)
    is_plain = solver.inverse or is_bell(blur.envelope)
    return Tiles(passes) if is_plain and passes else FramePiloted(pilot=solver)


class _Inversion:
    """The inverse filter of one pass. TV ``is_fitted`` in the margins too, and other starts not."""

    def __init__(
        self, taps: Taps, damping: float, noise: float, sharp: Shape, widest: int, is_fitted: bool
    ) -> None:
        self._taps, self._level = taps, noise
        self._inverse = _inverse(taps, max(damping * noise**2, _LEAST_DAMPING), widest)
        self._operator = convolution(self._inverse, (1, *sharp[1:]))
        self._margins = np.add(self._inverse.margins, taps.margins)
        # Where the margins are not fitted, the misfit goes on past the edge: a step would ring.
        self._beyond: Any = {} if is_fitted else {"mode": "reflect", "reflect_type": "odd"}

    def apply(self, fit: LeastSquares, sharp: np.ndarray) -> None:
        """Add one frame's filtered misfit to it."""
        sharp += self._operator.forward(np.pad(fit.misfit(sharp), self._margins, **self._beyond))

    def noise(self, seen: Observation) -> np.ndarray:
        """The noise powers of its result."""
        # What the filter leaves of the last iterate holds noise too, at most as much as the data.
        gain = _transfer(self._inverse)
        power = np.abs(gain + 1 - gain * _transfer(self._taps)) ** 2
        return noise_powers(fft.irfft2(power * _noise_spectrum(seen, self._level, self._taps)))


def _chance(seen: Observation, level: float, taps: Taps) -> float:
    """The rms of the noise in a spot's mean."""
    power = np.abs(_transfer(SPOT)) ** 2 * _noise_spectrum(seen, level, taps)
    return float(np.sqrt(fft.irfft2(power)[0, 0]))


def _frames(fit: LeastSquares, sharp: np.ndarray) -> _Frames:
    taps = fit.operator.nominal
    operator = convolution(taps, (1, *fit.operator.shape[1:]))
    operator.nominal = taps
    return [(fit.plane(n, operator), sharp[n : n + 1]) for n in range(len(sharp))]


def _noise_spectrum(seen: Observation, level: float, taps: Taps) -> Any:
    """Of the sensor's grain, and as strong behind the kernel as white noise of this ``level``."""
    if seen.grain is None:
        return level**2
    shape = seen.grain(fft.fftfreq(_GRID), fft.rfftfreq(_GRID))
    return level**2 * shape / np.average(shape, weights=np.abs(_transfer(taps)) ** 2)


@lru_cache(maxsize=_KEPT)
def _transfer(taps: Taps) -> np.ndarray:
    plane = np.zeros((_GRID, _GRID))
    plane[np.ix_(taps.lags(1) % _GRID, taps.lags(2) % _GRID)] = taps.dense()[0]
    return np.asarray(fft.rfft2(plane))


@lru_cache(maxsize=_KEPT)
def _inverse(taps: Taps, damping: float, widest: int) -> Taps:
    """The damped inverse of a kernel, tapered to a bounded support, in few separable terms."""
    if max(taps.shape) == 1:
        return taps
    gain, squares = _transfer(taps), fft.fftfreq(_GRID)[:, None] ** 2 + fft.rfftfreq(_GRID) ** 2
    whole = fft.irfft2(gain.conj() / (np.abs(gain) ** 2 + damping * (1 + _FALL * squares)))
    reaches = [min(_reach(np.square(whole).sum(axis=axis)), widest) for axis in (1, 0)]
    lags = [np.arange(-reach, reach + 1) for reach in reaches]
    window = np.outer(*map(taper, reaches))
    down, sizes, across = np.linalg.svd(whole[np.ix_(*lags)] * window)
    rank = np.count_nonzero(sizes > _TAIL * sizes[0])
    factors = sizes[None, :rank], down[:, :rank], across[:rank].T
    return Taps(factors, (0, -reaches[0], -reaches[1])).normalised()


def _reach(energies: np.ndarray) -> int:
    """Twice the lag beyond which a filter has only its tail. Lag 0 comes first."""
    distances = np.abs(fft.fftfreq(_GRID, 1 / _GRID)).astype(int)
    within = np.cumsum(np.bincount(distances, energies))
    return 2 * int(np.searchsorted(within, (1 - _TAIL) * within[-1]))
