"""The light in a job's input, and in the blocks that it writes."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bigcp import progress
from bigcp.chunked.regions import Region
from bigcp.io.dataset.stack import variables_of
from bigcp.io.packing import Packing
from bigcp.jobs.channels import Work
from bigcp.jobs.resume.fingerprint import over_pieces, whole
from bigcp.labels import Layout
from bigcp.location import Location
from bigcp.methods import light
from bigcp.methods.estimate import Estimate
from bigcp.methods.light import Light


def dark_levels(work: Work, estimates: Sequence[Estimate]) -> list[float]:
    """From which each channel's light is counted: zero, unless a level is known."""
    stated = (work.settings_of(n).dark_level for n in range(len(estimates)))
    return [own or e.dark_level or 0.0 for e, own in zip(estimates, stated, strict=True)]


def in_memory(work: Work, estimates: Sequence[Estimate], restored: xr.DataArray) -> list[Light]:
    both = zip(*map(work.layout.split, (work.volume, restored)), strict=True)
    return [
        Light.of(light.sums(before, dark), light.sums(after, dark), dark)
        for (before, after), dark in zip(both, dark_levels(work, estimates), strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Tallies:
    """A small file for each block that is written, with its light before and after, and more."""

    folder: Location
    layout: Layout
    dark: Sequence[float]
    limits: xr.Variable | None  # the least and the greatest value, and along what they change

    def sums(self, channel: int, values: np.ndarray) -> list[list[float]]:
        """Runs on the workers. With one more axis in front, the values are of several channels."""
        return [light.sums(own, self.dark[n]).tolist() for n, own in self._each(channel, values)]

    def _each(self, first: int, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        return enumerate(values if values.ndim > len(self.layout.shape) else [values], first)

    def add(
        self, name: str, channel: int, region: Region, values: np.ndarray, before: list[list[float]]
    ) -> None:
        """``before`` are the ``sums`` of the block's input."""
        tally = {}
        for (n, own), given in zip(self._each(channel, values), before, strict=True):
            clipped = 0
            if self.limits is not None:
                spans, own = self.layout.place(n, region, own)
                ends = self.limits.isel(dict(zip(self.layout.order, spans, strict=True)), "ignore")
                low, high, slack = ends.set_dims(("end", *self.layout.order)).values
                # In the values' own type, or they would all be widened for each step.
                low, high, under, over = np.array([low, high, low - slack, high + slack], own.dtype)
                clipped = int(np.count_nonzero(own < under) + np.count_nonzero(own > over))
                own = np.clip(own, low, high) if clipped else own
            tally[n] = [*given, *light.sums(own, self.dark[n]).tolist(), clipped, own.size]
        self.folder.child(name).write_json(tally)

    def light(self, work: Work) -> list[Light] | None:
        """None if blocks lack their tally, as those of earlier releases do."""
        totals, names = np.zeros((len(self.dark), 8)), sorted(self.folder.names())
        for text in self.folder.read_files([name for name in names if name[0] != "."]):
            for channel, tally in json.loads(text).items():
                totals[int(channel)] += tally
        before, after, (clipped, covered) = totals[:, :3], totals[:, 3:6], totals[:, 6:].T
        if (covered < prod(self.layout.shape)).any():
            return None
        if work.request.knobs:  # its blocks are copies of what it has restored
            with progress.stage("Summing the light"):
                functions = [partial(_sums, dark) for dark in self.dark]
                found = over_pieces(work.sources, whole(work.sources[0]), functions)
            before = np.sum(found, axis=1)
        return list(map(Light.of, before, after, self.dark, map(int, clipped)))


def _sums(dark: float, values: np.ndarray, region: Region) -> np.ndarray:
    return light.sums(values, dark)


def limits_of(like: xr.DataArray, packing: Packing, dtype: DTypeLike | None) -> xr.Variable | None:
    """What an output can hold, and half its step; None if that is any value."""
    if variables := variables_of(like):
        each = [_limits(Packing.for_output(own, dtype)) for own in variables.volumes.values()]
        limits = xr.Variable((like.dims[0], "end"), each)
    else:
        limits = xr.Variable("end", _limits(packing))
    if np.isinf(limits.isel(end=0)).all():
        return None
    if packing.by_band:
        limits = limits * like["band_scale"].variable
        limits += (
            xr.Variable("end", [1, 1, 0]) * like.coords.get("band_offset", xr.DataArray(0)).variable
        )
    return limits


def _limits(packing: Packing) -> list[float]:
    if packing.dtype.kind == "f":
        return [-np.inf, np.inf, 0.0]
    own = np.iinfo(packing.dtype)
    ends = sorted(packing.scale * end + packing.offset for end in (own.min, own.max))
    return [*ends, abs(packing.scale) / 2]
