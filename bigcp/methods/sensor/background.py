"""The level at which there is no light: the camera's offset, or an even background on top of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bigcp.methods.sensor.model import Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.holes import mean_of_known

_DARKEST, _NEXT = (0.0, 0.05), (0.15, 0.3)  # quantiles of the brightness around a voxel
# Of the range. Where the rise from the darkest places to the next is this large, they hold as much
# haze as that; in a more crowded stack they hold far more, and around a lone object next to none.
_CROWDED = 0.05
_MOST_READ = 400.0  # photons²: the variance of a poor camera's read noise


@dataclass(frozen=True)
class Background:
    """The darkest places' mean, and the rise to the next darkest, in the sensor's scaled units."""

    darkest: float
    rise: float
    stated: float | None = None  # the camera's offset, if it is known

    @classmethod
    def of(cls, found: Survey, dark_level: float | None = None) -> Self:
        """``dark_level`` is in the data's units."""
        sensor, (darkest, rise) = found.sensor, found.sample.pool(_pairs, _levels)
        stated = None if dark_level is None else (dark_level - sensor.offset) / sensor.scale
        return cls(darkest, rise, stated)

    def is_even(self, sensor: Sensor) -> bool:
        """Whether much of the sample is a background of one level, with all else above it."""
        return self.rise < 0.1 * sensor.sigma

    def is_signed(self, sensor: Sensor) -> bool:
        """Whether the data go well below zero. Photon noise shows light, whatever was taken off."""
        zero = min(-sensor.offset / sensor.scale, np.inf if self.stated is None else self.stated)
        return not sensor.photons and self.darkest < zero - sensor.sigma

    def floor(self, sensor: Sensor) -> float:
        """The level of no light. In doubt it is lower: too high a floor clips the specimen."""
        if self.stated is not None:
            return self.stated
        lowest, highest = -sensor.offset / sensor.scale, self.darkest
        if law := sensor.photons:
            # The variance would vanish here; the read noise puts the offset above that.
            lowest = -law.base / law.gain
            if not self.is_even(sensor):
                highest = lowest + _MOST_READ * law.gain
        even = self.darkest - self.rise**2 / _CROWDED
        return float(min(np.clip(even, lowest, max(highest, lowest)), self.darkest))


def _pairs(block: np.ndarray) -> np.ndarray:
    """Voxels, each with its neighbours' brightness, by which they can be ranked without bias."""
    half = block.shape[2] // 2
    own, others = (block[:, :, 1::2], block[:, :, : 2 * half : 2]) if half else (block, block)
    pairs = np.stack([own.ravel(), mean_of_known(others, (3, 5, 3)).ravel()])
    return pairs[:, ~np.isnan(pairs).any(axis=0)]


def _levels(parts: list[np.ndarray]) -> tuple[float, float]:
    values, around = np.concatenate(parts, axis=1)
    if not values.size:
        return 0.0, 0.0
    last = len(values) - 1
    ends = [(int(a * len(values)), min(int(b * len(values)), last)) for a, b in (_DARKEST, _NEXT)]
    ranked = values[np.argpartition(around, np.ravel(ends))]
    darkest, next_ = (float(ranked[a : b + 1].mean(dtype=np.float64)) for a, b in ends)
    return darkest, max(next_ - darkest, 0.0)
