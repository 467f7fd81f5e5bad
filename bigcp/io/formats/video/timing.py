"""When each frame of an output is shown."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes

DEFAULT_RATE = Fraction(25)
FASTEST_AVI = 1000  # frames a second
_MOST_SKIPPED = 60_000  # ticks in a row that FFmpeg lets an AVI leave empty
_LEAST_TICKS, _MOST_TICKS = 90_000, 2**31 - 1  # in a second


@dataclass(frozen=True, eq=False)
class Timing:
    rate: Fraction
    uneven: np.ndarray | None = None  # each frame's time in seconds
    is_from_labels: bool = False
    grid: Fraction | None = None  # a tick of which the uneven times are whole multiples

    @classmethod
    def of(cls, volume: xr.DataArray, dim: Hashable) -> "Timing":
        try:
            rate = Fraction(str(volume.attrs.get("frame_rate", 0))).limit_denominator(10**6)
        except (ValueError, ZeroDivisionError):
            raise InputError('the attribute frame_rate must be like 25 or "24000/1001"') from None
        coord, spacing = volume[dim], axes.spacing_of(volume, dim)
        if coord.dtype.kind in "mM":  # dates are shown one to a frame, not in real time
            return cls(rate or DEFAULT_RATE)
        if spacing and (seconds := spacing.to("second")):
            stride = _simple(abs(seconds.step) * float(rate or 1))
            return cls(_simple((rate or 1) / stride), None, True)
        unit = axes.Spacing(1.0, unit=axes.unit_name(coord.attrs.get("units"))).to("second")
        if unit is None or coord.size < 2 or (np.diff(coord) <= 0).any():
            return cls(rate or DEFAULT_RATE)
        times = (coord.values - coord.values[0]) * unit.step
        return cls(rate or _simple(1 / np.median(np.diff(times))), times, True)

    def times(self, count: int) -> np.ndarray:
        return np.arange(count) / float(self.rate) if self.uneven is None else self.uneven

    def for_avi(self) -> "Timing":
        """AVI has one rate, but may leave ticks empty. Where that fails, the length is kept."""
        if self.uneven is None:
            return Timing(self.rate if self.rate <= FASTEST_AVI else DEFAULT_RATE)
        gaps = np.diff(self.uneven)
        for parts in range(1, min(FASTEST_AVI // self.rate, FASTEST_AVI) + 1):
            tick = 1 / (self.rate * parts)
            times = np.rint(self.uneven / float(tick)) * float(tick)
            is_near = np.abs(times - self.uneven).max() < gaps.min() / 4
            if is_near and gaps.max() / tick < _MOST_SKIPPED:
                return Timing(self.rate, times, grid=tick)
        return Timing(_simple(1 / gaps.mean())).for_avi()

    @property
    def fine_tick(self) -> Fraction:
        """Far shorter than any frame, and a whole part of an even one."""
        shortest = 1 / self.rate if self.uneven is None else np.diff(self.uneven).min()
        ticks, whole = max(_LEAST_TICKS, 100 / shortest), self.rate.numerator
        return Fraction(1, whole * max(min(math.ceil(ticks / whole), _MOST_TICKS // whole), 1))


def _simple(number: float | Fraction) -> Fraction:
    """A ratio of small whole numbers, however large or small it is."""
    if number > 1:
        return 1 / _simple(1 / number)
    return Fraction(number).limit_denominator(max(10**5, math.ceil(10 / number)))
