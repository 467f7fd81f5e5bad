"""How well a kernel in the plane explains a periodogram whose frequencies have kept their signs.

    power = leak(|K|²) · S + Σ floors
    log S = level − p·log(D + corner) − t·D + a smooth function of the direction

with D = 4 sin²(ω_y/2) + 4 sin²(ω_x/2). The scene S takes up whatever changes slowly, within the
limits of sharp pictures, so a kernel earns its place by its zeros and by its cut-off.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from bigcp import stopping
from bigcp.numerics.estimation.spectra import hann, roughness_of

_CORNER = 0.005
_HARMONICS = 6
_LOWEST = 2.2  # bins: nearer ones have lost the window's mean
_OUTLIER = 0.7  # a log-ratio beyond which a bin counts for less: a pattern in the scene makes peaks
_LEAST_MISFIT = 2e-3
_STEPS = 4
# Rows of (start, lowest, highest, prior weight).
_LEVEL, _SLOPE, _SOFTNESS = (0, -30, 30, 0), (1.3, 0.7, 1.8, 1e-3), (0.15, 0, 0.35, 1e-2)
_DIRECTION = (0, -1, 1, 5e-3)


@dataclass(frozen=True, eq=False)
class Floor:
    """A part of the noise, whose level may lie between these multiples of ``power``."""

    power: np.ndarray | float
    least: float = 0.8
    most: float = 1.2


class PlanarModel:
    """A model of a plane's periodogram, ``power``, laid out as ``rfft2`` does for a square."""

    def __init__(
        self, power: np.ndarray, floors: Sequence[Floor], usable: np.ndarray | bool = True
    ) -> None:
        self.side = side = len(power)
        down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
        self._used = used = (np.hypot(down, across) * side > _LOWEST) & usable
        self._logs = np.log(np.maximum(power[used], 1e-3)).astype(np.float32)
        self._floors = np.array([(f.power * np.ones(power.shape))[used] for f in floors], "f4")
        rough, angle = roughness_of((side, side))[used], np.arctan2(down, across)[used]
        turns = np.outer(2 * np.arange(1, _HARMONICS + 1), angle)
        laws = [np.ones_like(rough), -np.log(rough + _CORNER), -rough]
        self._basis = np.vstack([laws, np.cos(turns), np.sin(turns)]).astype(np.float32)
        rows = [_LEVEL, _SLOPE, _SOFTNESS, *[_DIRECTION] * (2 * _HARMONICS)]
        self._table = np.array(rows + [(0, np.log(f.least), np.log(f.most), 1e-4) for f in floors])

    def misfit(self, taps: np.ndarray) -> float:
        """A kernel's misfit: the log of the mean squared log-ratio, with its best scene."""
        return self._fit(taps)[0]

    def echoes(self, taps: np.ndarray) -> np.ndarray:
        """The cepstrum of what this kernel leaves unexplained, by lag. A row of zeros is a dip."""
        rest = np.zeros(self._used.shape)
        rest[self._used] = self._fit(taps)[1]
        return np.asarray(fft.irfft2(rest, (self.side, self.side)))

    def _fit(self, taps: np.ndarray) -> tuple[float, np.ndarray]:
        stopping.check()
        passed, count = seen_through(taps, self.side)[self._used], len(self._basis)
        start, low, high, prior = self._table.T
        point, near = start.copy(), np.argsort(self._basis[1])[-len(passed) // 30 :]
        point[0] = np.mean((self._logs - np.log(passed) - start[:count] @ self._basis)[near])
        for step in range(_STEPS + 1):
            signal = passed * np.exp(point[:count].astype(np.float32) @ self._basis)
            floors = np.exp(point[count:, None], dtype=np.float32) * self._floors
            power = signal + floors.sum(axis=0)
            ratios = self._logs - np.log(power)
            softened = np.sqrt(1 + np.square(ratios / _OUTLIER))
            if step == _STEPS:
                break
            slopes = np.vstack([self._basis * signal, floors]) / power
            weighted = slopes / (softened * len(ratios))
            curvature = weighted @ slopes.T + np.diag(prior + 1e-6)
            gradient = weighted @ ratios + prior * (start - point)
            point = _stepped(point, gradient, curvature, low, high)
        misfit = 2 * _OUTLIER**2 * np.mean(softened - 1) + prior @ (point - start) ** 2
        return float(np.log(misfit + _LEAST_MISFIT)), ratios / softened * signal / power


def seen_through(taps: np.ndarray, side: int) -> np.ndarray:
    """|K|² as a window of this side sees it: the kernel's autocorrelation times the window's."""
    size = fft.next_fast_len(2 * len(taps) - 1, real=True)
    echo = fft.irfft2(np.abs(fft.rfft2(taps, (size, size))) ** 2, (size, size))
    fold = _folding(min(len(taps), side) - 1, side, size)
    return np.asarray(fft.rfft2(fold @ echo @ fold.T).real.clip(1e-7), np.float32)


@lru_cache(maxsize=64)
def _folding(reach: int, side: int, size: int) -> np.ndarray:
    taper, lags, fold = hann(side), np.arange(-reach, reach + 1), np.zeros((side, size))
    overlap = np.correlate(taper, taper, "full") / (taper @ taper)
    np.add.at(fold, (lags % side, lags % size), overlap[lags + side - 1])
    return fold


def _stepped(
    point: np.ndarray, rise: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A Newton step, taken again without the parameters that it drove against their limits."""
    moved = np.clip(point + np.linalg.solve(curvature, rise), low, high)
    free = (moved > low) & (moved < high)
    if not free.all():
        rest = rise - curvature @ np.where(free, 0, moved - point)
        moved[free] = point[free] + np.linalg.solve(curvature[np.ix_(free, free)], rest[free])
    return np.asarray(np.clip(moved, np.maximum(low, point - 2), np.minimum(high, point + 2)))
