"""A checked request on one volume, and what each method makes of a channel of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import dask.array as da
import xarray as xr

from bigcp.chunked import blocks
from bigcp.chunked.checkpoint import Checkpoints
from bigcp.chunked.internals import in_memory
from bigcp.chunked.plan import Plan
from bigcp.chunked.preflight import Needs, landmarks
from bigcp.chunked.source import Source
from bigcp.jobs.origins import named_origins, origins, read_origins
from bigcp.jobs.request import Request
from bigcp.jobs.resume.marks import plan_output
from bigcp.jobs.volumes import CHOSEN, as_known_kernel, is_path, parts_of
from bigcp.kernel import CPKernel, Optics, as_kernel, terms_of
from bigcp.kernel.match import ByChannel, computed
from bigcp.kernel.optics import microscopes, stated
from bigcp.labels import Layout
from bigcp.location import Location
from bigcp.methods import auto, restore
from bigcp.methods.alternating import algorithm as alternating
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.numerics.cp import Taps
from bigcp.numerics.microscope import Microscope

STALE_ENCODING = ("chunks", "preferred_chunks", "shards", "compressors", "filters", "serializer")


@dataclass(frozen=True, eq=False)
class Work:
    volume: xr.DataArray
    request: Request
    layout: Layout
    settings: Settings
    known: Any  # the kernel as it was given or opened; for optics, each channel's Microscope
    kernel: CPKernel | None  # and laid on the volume

    @classmethod
    def of(cls, volume: xr.DataArray, request: Request) -> Self:
        layout = Layout.of(volume)
        settings = replace(request.resolve(layout), bad_bands=_bad_bands(volume, layout))
        known = as_known_kernel(request.kernel, request.storage_options)
        kernel = None
        if isinstance(known, Optics):
            each, note = microscopes(known, volume, layout)
            known, kernel = ByChannel(each), computed(each, note, layout)
        elif known is not None:
            kernel = as_kernel(known, layout)
        return cls(volume, request, layout, settings, known, kernel)

    @cached_property
    def sources(self) -> list[Source]:
        return [Source(channel) for channel in self.layout.split(self.volume)]

    @property
    def taps(self) -> Sequence[Taps]:
        """The known kernel of each channel."""
        return terms_of(self.kernel).taps if self.kernel else ()

    @cached_property
    def files(self) -> list[Location]:
        """Those that are still to be read."""
        return [] if in_memory(self.volume) else read_origins(self.volume)

    @property
    def protected(self) -> list[Location]:
        """All that must not be written to."""
        places = origins(self.volume)
        for known in self.known if isinstance(self.known, ByChannel) else [self.known]:
            if isinstance(known, xr.DataArray):
                places += named_origins(known)
        return [*places, *map(Location.of, filter(is_path, parts_of(self.request.kernel)))]

    def needs(self, ticket: Location | None = None) -> Needs:
        source = self.sources[0]
        corner = (slice(0, 1),) * len(source.shape)
        trial = source.delayed(corner) if self.files and source.reader else None
        return Needs(landmarks(self.files), trial, ticket)

    def outline(self) -> Plan:
        """The plan before anything is learnt. It raises if the job cannot fit in memory."""
        if knobs := self.request.knobs:
            return alternating.plan(self.sources[0], self.settings, knobs)
        known: Sequence[Taps | None] = self.taps or [None]
        jobs = [restore.outline_job(self.settings, taps) for taps in known]
        return plan_output(self.sources[0], jobs)

    def learn(self, channel: int) -> Estimate:
        """The streaming methods' few numbers."""
        source = self.sources[channel]
        if self.kernel is None:
            return auto.learn(source, self.settings)
        terms = terms_of(self.kernel)
        own = self.known[channel] if isinstance(self.known, ByChannel) else None
        microscope = own if isinstance(own, Microscope) else None
        estimate = restore.tune(source, terms.taps[channel], self.settings, microscope)
        return replace(estimate, notes=[*terms.notes, *estimate.notes])

    def solve(
        self, channel: int, checkpoints: Checkpoints | None = None
    ) -> tuple[da.Array, Estimate]:
        """The restored channel, lazily, by whichever method was asked for."""
        source = self.sources[channel]
        if knobs := self.request.knobs:
            return alternating.solve(source, self.settings, knobs, checkpoints)
        estimate = self.learn(channel)
        return blocks.lazy(source, restore.block_job(estimate)), estimate

    def join(self, channels: Sequence[Any]) -> xr.DataArray:
        """The encoding lets ``save_volume`` give the result back in the input's flavour."""
        joined = self.layout.join(channels, like=self.volume)
        joined.encoding = {k: v for k, v in self.volume.encoding.items() if k not in STALE_ENCODING}
        return joined

    def given(self) -> dict[str, Any]:
        """What it takes to repeat the run, as JSON and without secrets."""
        parts, named = parts_of(self.request.kernel), named_origins(self.volume)
        paths = [str(Location.of(part)) for part in parts] if all(map(is_path, parts)) else []
        variable = self.volume.encoding.get(CHOSEN, self.volume.name)
        return {
            **self.request.as_given(),
            "kernel": paths[0] if len(paths) == 1 else None,
            **({"kernels": paths} if len(paths) > 1 else {}),
            **({"optics": stated(parts[0])} if isinstance(parts[0], Optics) else {}),
            "input": str(named[0]) if named else None,
            "variable": None if variable is None else str(variable),
            "dims": list(self.layout.order),
            "output": None,
            "dtype": None,
        }


def _bad_bands(volume: xr.DataArray, layout: Layout) -> tuple[int, ...]:
    """Those at 0 in ENVI's bad band list. A list that leaves no band says nothing."""
    listed = volume.coords.get("bbl")
    if listed is None or listed.dims != (layout.axes[0],) or not (listed != 0).any():
        return ()
    return tuple((listed.values == 0).nonzero()[0].tolist())
