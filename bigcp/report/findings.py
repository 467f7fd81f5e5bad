"""What a report is made from."""

from dataclasses import dataclass

import xarray as xr

from bigcp.labels import Layout
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.spread import Spread
from bigcp.report.excerpt import Box


@dataclass(frozen=True)
class Channel:
    taps: Taps
    variation: Variation | None
    shape: str  # what the blur in the plane is, if it has a name
    sensor: xr.Dataset  # this channel's part of ``Result.sensor``
    sensor_notes: list[str]
    noise: float
    rounds: list[float]  # the rms residual after each round of the paper's method
    spectrum: list[dict[str, list[float]]]
    before: dict[int, Spread]  # by axis
    after: dict[int, Spread]
    streaks: Motion | None = None

    @property
    def kernel(self) -> Taps | Variation:
        return self.variation or self.taps

    @property
    def is_blurred(self) -> bool:
        return self.variation is not None or max(self.taps.trimmed().shape) > 1


@dataclass(frozen=True)
class Findings:
    observed: xr.DataArray
    restored: xr.DataArray
    layout: Layout
    channels: list[Channel]
    is_blind: bool
    title: str
    facts: list[tuple[str, str]]
    notes: list[str]
    methods: str
    command: str
    preview: Box | None = None  # all that a preview has restored
