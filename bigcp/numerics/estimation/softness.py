"""How soft a small part of a volume is: the round blur that best explains its spectrum, by rings.

    power = level · (D + corner)^−p · exp(−t·D) · |K|² + noise

It is much rougher than the finders, and cheap enough to ask of every plane and every place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bigcp.numerics.estimation.planar_model import seen_through
from bigcp.numerics.estimation.spectra import hann, power, roughness_of
from bigcp.numerics.holes import filled

SIDE = 32
_RINGS = np.r_[np.arange(1.5, 12, 1), np.arange(12.5, 21, 2)]  # their borders, in bins
_DIRECTIONS, _BANDS = 6, (2.5, 5.5, 9.5, 14.5)
_SLOPE, _SLOPE_WEIGHT, _SOFTNESS, _CORNER = 1.3, 0.05, 0.2, 0.01
_SCATTER = 0.01  # the misfit that even the right blur leaves
_DOWN, _ACROSS = np.meshgrid(fft.fftfreq(SIDE, 1 / SIDE), np.arange(SIDE // 2 + 1), indexing="ij")


def window_powers(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Periodograms as (planes, windows, frequencies), NaN with a hole; and the windows' middles."""
    starts = [
        np.unique(np.linspace(0, n - SIDE, round((n - SIDE) / SIDE) + 1).astype(int))
        for n in block.shape[1:]
    ]
    windows = sliding_window_view(filled(block, (1, 3, 3), rounds=1), (SIDE, SIDE), (1, 2))
    windows = windows[:, starts[0][:, None], starts[1]].reshape(len(block), -1, SIDE, SIDE)
    taper = np.outer(hann(SIDE), hann(SIDE)).astype(np.float32)
    windows -= (np.tensordot(windows, taper, 2) / taper.sum())[..., None, None]
    powers = power(fft.rfft2(windows * taper)) / np.square(taper).sum()
    middles = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2) + SIDE // 2
    return powers.reshape(*powers.shape[:2], -1), middles


def by_ring(powers: np.ndarray) -> np.ndarray:
    return np.asarray(powers @ _means(False))


def by_sector(powers: np.ndarray) -> np.ndarray:
    """The mean power in each sector: a few wide rings of frequencies, each cut into directions."""
    return np.asarray(powers @ _means(True))


@cache
def _means(sectors: bool) -> np.ndarray:
    borders = np.array(_BANDS) if sectors else _RINGS
    cells = np.digitize(np.hypot(_DOWN, _ACROSS), borders) - 1
    inside = (cells >= 0) & (cells < len(borders) - 1)
    if sectors:
        turns = np.round(np.arctan2(_DOWN, _ACROSS) / np.pi * _DIRECTIONS).astype(int)
        cells = cells * _DIRECTIONS + turns % _DIRECTIONS
    members = np.equal.outer(cells.ravel(), np.unique(cells[inside])) & inside.reshape(-1, 1)
    return np.asarray(members / members.sum(axis=0), np.float32)


@dataclass(frozen=True, eq=False)
class Ladder:
    """Round kernels of rising size, and what the rings show of a usual scene through each."""

    sizes: np.ndarray
    passed: np.ndarray  # (sizes, rings)

    @classmethod
    def of(cls, sizes: np.ndarray, kernels: Sequence[np.ndarray]) -> "Ladder":
        rough = roughness_of((SIDE, SIDE))
        scene = (rough + _CORNER) ** -_SLOPE * np.exp(-_SOFTNESS * rough)
        seen = [(seen_through(taps, SIDE) * scene).ravel() for taps in kernels]
        return cls(sizes, by_ring(np.array(seen)))

    def misfits(self, rings: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """The misfits as (probes, sizes), each with its best level, slope and row of ``floors``."""
        logs = np.log(np.maximum(rings, 1e-6), dtype=np.float32)[:, None, None]
        tilt = -np.log(by_ring(roughness_of((SIDE, SIDE)).ravel()))
        tilt, passed = tilt - tilt[2], np.log(self.passed, dtype=np.float32)[:, None]
        level = (logs - passed)[..., :3].mean(axis=-1, keepdims=True)
        slope = np.zeros_like(level)
        for _ in range(5):
            signal = np.exp(passed + level + slope * tilt)
            total = signal + floors.astype(np.float32)
            ratios, share = logs - np.log(total), signal / total
            a, b, c = ((share**2 * tilt**n).mean(axis=-1, keepdims=True) for n in range(3))
            a, c = a + 1e-3, c + _SLOPE_WEIGHT
            up, steeper = ((ratios * share * t).mean(axis=-1, keepdims=True) for t in (1, tilt))
            steeper = steeper - _SLOPE_WEIGHT * slope
            misfit = (ratios**2).mean(axis=-1) + _SLOPE_WEIGHT * slope[..., 0] ** 2
            level = level + np.clip((c * up - b * steeper) / (a * c - b * b), -2, 2)
            slope = slope + np.clip((a * steeper - b * up) / (a * c - b * b), -0.5, 0.5)
        return np.asarray(misfit.min(axis=-1))

    def estimates(self, rings: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size of the blur at each probe, and how uncertain that is."""
        misfits = self.misfits(rings, floors)
        least = misfits.min(axis=1, keepdims=True)
        odds = np.exp(-3 * (misfits - least) / (least + _SCATTER))
        odds /= odds.sum(axis=1, keepdims=True)
        sizes = odds @ self.sizes
        return sizes, np.sqrt(np.maximum(odds @ self.sizes**2 - sizes**2, 0))
