"""What a sample shows of its blur, for the finders and the evidence. Each part is read once."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from bigcp.methods.finders import trends
from bigcp.methods.finders.probes import Probes
from bigcp.methods.pictures import Pictures, deep_window, mean_power, power_sums
from bigcp.methods.poisson import Counts
from bigcp.methods.sensor import floor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import trails
from bigcp.numerics.estimation.periodograms import Axial

_SERIES = 1000


class Clues(Protocol):
    """Those within a plane."""

    @property
    def pictures(self) -> Pictures: ...


class FrameClues(NamedTuple):
    """A single frame has no others."""

    pictures: Pictures


@dataclass(frozen=True, eq=False)
class VolumeClues:
    found: Survey
    settings: Settings
    travels: bool = False  # a video's scene moves several pixels a frame, along a smooth path

    @cached_property
    def pictures(self) -> Pictures:
        return Pictures.draw(self.found)

    @cached_property
    def power(self) -> np.ndarray:
        """The sample's 3-D periodogram."""
        depth, side, _ = deep_window(self.found.sample.shape)
        sums = self.found.sample.sum(partial(power_sums, side=side, depth=depth))
        return mean_power(sums, self.found.sensor, depth)

    @cached_property
    def axial(self) -> Axial:
        return Axial(self.power, partial(floor.of, self.found.sensor))

    @cached_property
    def counts(self) -> Counts | None:
        is_stack = self.settings.roles[0] == "space" and not self.settings.causal
        return Counts.of(self.found, self.settings) if is_stack else None

    @cached_property
    def series(self) -> np.ndarray:
        """The differences along the first axis of the busiest pixels, as (planes − 1, pixels)."""
        parts = self.found.sample.collect(partial(trails.busiest, most=_SERIES))
        return trails.strongest(np.hstack(parts), _SERIES)

    @cached_property
    def probes(self) -> Probes:
        return Probes.of(self.found.sample, self.found.sensor)

    @cached_property
    def trends(self) -> tuple[trends.Trend | None, ...]:
        """Of Gaussians by plane, of Gaussians by place, and of discs by plane."""
        shape, probes = self.found.source.shape[-3:], self.probes
        each = (probes.by_plane, shape[:1]), (probes.by_place, shape[1:]), (probes.discs, shape[:1])
        return tuple(trends.fitted(*pair) for pair in each)
