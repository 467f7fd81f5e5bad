"""How tall a single voxel must be to count as a defect: taller than this scene ever gets."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.numerics.estimation.spikes import REACH, find_spikes, heights_of, without_shared
from bigcp.numerics.holes import grown

_SCENE_QUANTILE, _SCENE_MARGIN = 0.995, 3.0
_LEAST_STEPS = 8.0  # of the data's type: a few photons on a dark background are no spike


@dataclass(frozen=True)
class Spikes:
    """The least height of a spike, and of a hot pixel; None where there can be none."""

    passing: float
    lasting: float | None
    by_band: bool = False  # each plane has its own contrast

    @classmethod
    def learn(cls, sample: Sample, step: float, is_cube: bool) -> Self | None:
        """The least heights of defects in a sample, if any. ``step`` is the data's quantisation."""
        if min(sample.shape[1:]) < 8:
            return None
        tallest = np.array(sample.collect(partial(_scene_heights, step=step)))
        if not tallest.any():  # without noise, it was drawn and not recorded
            return None
        passing, lasting = np.maximum(_SCENE_MARGIN * tallest.max(axis=0), _LEAST_STEPS * step)
        on_camera = not is_cube and sample.shape[0] > REACH
        return cls(float(passing), float(lasting) if on_camera else None, is_cube)

    @property
    def reach(self) -> tuple[int, ...]:
        return (REACH if self.lasting else 1, 3, 3)

    def over(self, scale: float) -> Self:
        """The least heights of defects, for values that are divided by ``scale``."""
        return replace(
            self, passing=self.passing / scale, lasting=self.lasting and self.lasting / scale
        )

    def find(self, block: np.ndarray) -> np.ndarray:
        found = find_spikes(block, self.passing, self.lasting)
        return without_shared(found, block) if self.by_band else found


def _scene_heights(block: np.ndarray, step: float) -> tuple[float, float]:
    """How tall the scene and its noise get: where they change between planes, and in all."""
    heights = heights_of(block)
    usable = heights != 0
    if not usable.any():
        return 0.0, 0.0
    tall = 4 * _quantile(np.abs(heights[usable][::7]), 0.9) + 2 * step
    suspects = grown(find_spikes(block, tall, tall if len(block) > REACH else None))
    usable &= ~(suspects | np.roll(suspects, 1, 0) | np.roll(suspects, -1, 0))
    change = heights
    if len(block) > 1:
        padded = np.pad(heights, [(1, 1), (0, 0), (0, 0)], "reflect")
        change = heights - (padded[:-2] + padded[2:]) / 2
    sizes = (np.abs(h[usable]) if usable.any() else np.zeros(1) for h in (change, heights))
    tallest = [_quantile(size, _SCENE_QUANTILE) for size in sizes]
    return min(tallest), tallest[1]


def _quantile(values: np.ndarray, share: float) -> float:
    """The value nearest to a quantile: NumPy finds one rank far faster than it blends two."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])
