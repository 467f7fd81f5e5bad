"""A checked request on one volume, and what each method makes of a channel of it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from operator import itemgetter
from typing import Any, Self

import dask.array as da
import xarray as xr

from bigcp.chunked import scratch
from bigcp.chunked.checkpoint import Checkpoints
from bigcp.chunked.internals import in_memory
from bigcp.chunked.plan import Plan
from bigcp.chunked.preflight import Needs, landmarks
from bigcp.chunked.source import Mixed, Source
from bigcp.errors import InputError
from bigcp.io import selection
from bigcp.io.dataset.stack import STALE_ENCODING, as_channels, variables_of
from bigcp.jobs.like import Earlier, channel_names
from bigcp.jobs.origins import named_origins, origins, read_origins
from bigcp.jobs.passes import Pass
from bigcp.jobs.request import Request
from bigcp.jobs.resume.marks import plan_output
from bigcp.jobs.volumes import CHOSEN, as_known_kernel, is_path, parts_of
from bigcp.kernel import CPKernel, Gaussian, Optics, as_kernel, gaussian, terms_of
from bigcp.kernel.match import ByChannel, computed, turned
from bigcp.kernel.optics import microscopes, stated
from bigcp.kernel.stack import from_stack
from bigcp.labels import Layout
from bigcp.labels.steps import is_dated
from bigcp.location import Location
from bigcp.methods import auto, channels, reuse, video
from bigcp.methods.alternating import algorithm as alternating
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.methods.tuning import Finding, outline_job
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope

_TABLE_IN_MEMORY = 2**20  # bytes: it travels with every task
_WHOLE = 1e-4  # a kernel whose sum is this near to 1
_NOT_LIGHT = (
    "dark_level does not change this result: the data were not restored as photon counts, and "
    "the usual solver gives the same picture on any offset."
)


@dataclass(frozen=True, eq=False)
class Work:
    volume: xr.DataArray
    request: Request
    layout: Layout
    settings: Settings
    known: Any  # the kernel as it was given or opened; for optics, each channel's Microscope
    kernel: CPKernel | None  # and laid on the volume
    earlier: Earlier | None = None  # the result whose settings are applied

    @classmethod
    def of(cls, volume: xr.DataArray, request: Request) -> Self:
        earlier = (
            None if request.like is None else Earlier.of(request.like, request.storage_options)
        )
        volume = arranged(volume, replace(request, like=earlier))
        layout = Layout.of(volume)
        if variables := variables_of(volume):
            layout = replace(layout, notes=(*variables.notes(layout), *layout.notes))
        settings = replace(request.resolve(layout), bad_bands=_bad_bands(volume, layout))
        if settings.is_video and not settings.shutter and is_dated(volume, layout.axes[0]):
            settings = replace(settings, is_video=False)
        known = as_known_kernel(request.kernel, request.storage_options)
        kernel = None
        if isinstance(known, Optics):
            each, note = microscopes(known, volume, layout)
            known, kernel = ByChannel(each), computed(each, note, layout)
        elif settings.varies and not isinstance(known, CPKernel | ByChannel | Gaussian | None):
            kernel = from_stack(known, settings.varies, layout)
        elif known is not None:
            kernel = as_kernel(_on_the_grid(known, volume, layout), layout)
            if settings.varies and not kernel.varies:
                raise InputError(
                    "this kernel does not vary; leave out varies, or pass a stack of PSFs"
                )
            kernel = kernel.at() if settings.varies == () else kernel
        if earlier:
            earlier.check(volume, layout)
        return cls(volume, request, layout, settings, known, kernel, earlier)

    def settings_of(self, channel: int) -> Settings:
        """With this channel's own levels."""
        own = self.request.resolve(self.layout, channel)
        return replace(self.settings, noise=own.noise, alpha=own.alpha, dark_level=own.dark_level)

    @cached_property
    def _whole(self) -> Source:
        return Source(self.layout.stacked(self.volume))

    @cached_property
    def sources(self) -> list[Source]:
        """One for each channel. Those that are stored together are decoded together."""
        if self.layout.channel and self._whole.reader and self._whole.chunk_shape[0] > 1:
            spans = (slice(n, n + 1) for n in range(self.layout.channels))
            return [Mixed(self._whole, span, itemgetter(0)) for span in spans]
        return [Source(channel) for channel in self.layout.split(self.volume)]

    @property
    def taps(self) -> Sequence[Taps]:
        """The known kernel of each channel."""
        return terms_of(self.kernel).taps if self.kernel else ()

    def variation(self, channel: int) -> Variation | None:
        """How the known kernel of a channel changes."""
        some = terms_of(self.kernel).variations if self.kernel else ()
        return turned(some, self.layout.descending)[channel] if some else None

    @cached_property
    def files(self) -> list[Location]:
        """Those that are still to be read."""
        return [] if in_memory(self.volume) else read_origins(self.volume)

    @property
    def protected(self) -> list[Location]:
        """All that must not be written to."""
        places = origins(self.volume)
        if (variables := variables_of(self.volume)) and not variables.is_stored:
            given = variables.groups[""]
            places += [place for name in given.variables for place in origins(given[name])]
        for known in self.known if isinstance(self.known, ByChannel) else [self.known]:
            if isinstance(known, xr.DataArray):
                places += named_origins(known)
        named: list[Any] = [*parts_of(self.request.kernel), self.earlier and self.earlier.path]
        return [*places, *map(Location.of, filter(is_path, named))]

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
        if self.earlier:
            known = [estimate.taps for estimate in self.earlier.estimates]
        jobs = [outline_job(self.settings, taps) for taps in known]
        return plan_output(self.sources[0], jobs)

    def learn(self, channel: int, apart: bool = False) -> Estimate:
        """The streaming methods' few numbers. Unless kept apart, alike colours share theirs."""
        estimate = self.earlier.noted(self._as_before(channel)) if self.earlier else None
        estimate = reuse.smoothed(estimate or self.anew(channel, apart), self.request.smoothing)
        return video.within_memory(estimate, self.sources[channel])

    def anew(self, channel: int, apart: bool = False) -> Estimate:
        """What this volume itself shows, at the weight that is found or given."""
        settings = self.settings_of(channel)
        if isinstance(self.known, ByChannel) and self.known[channel] is None:
            return channels.untouched(self.sources[channel], settings)
        shared = None if apart and self.kernel else self._as_colour
        if isinstance(shared, list) and not apart:
            return _with_dark_note(shared[channel], settings)
        given = shared if isinstance(shared, Finding) else self._given(channel)
        estimate = auto.learn(self.sources[channel], settings, given)
        kept = terms_of(self.kernel).kept_in(channel) if self.kernel else 1.0
        return _with_dark_note(reuse.with_kept(estimate, kept), settings)

    def _as_before(self, channel: int) -> Estimate:
        assert self.earlier
        if self.earlier.estimates[0].is_shared:
            return self._colours_as_before[channel]
        return reuse.applied(self.earlier.estimates[channel], self.sources[channel], self.settings)

    @cached_property
    def _colours_as_before(self) -> list[Estimate]:
        assert self.earlier
        return channels.colour_like(self.earlier.estimates, self._whole, self.settings)

    @cached_property
    def _as_colour(self) -> list[Estimate] | Finding | None:
        layout = self.layout
        is_picture = layout.roles[0] == "time" or layout.shape[-3] == 1
        if layout.channels != 3 or not is_picture or not self.has_one_kernel:
            return None
        levels = {(own.noise, own.alpha) for own in map(self.settings_of, range(3))}
        if len(levels) > 1 and self.kernel:
            return None
        settings = self.settings if len(levels) == 1 else replace(self.settings, noise=None)
        return channels.learn_colour(self._whole, settings, self._given(0), len(levels) == 1)

    @property
    def has_one_kernel(self) -> bool:
        """For all channels, and one that keeps the light; or none."""
        if self.kernel is None:
            return True
        first, *others = self.taps
        is_plain = not self.kernel.varies and abs(first.total() - 1) < _WHOLE
        return is_plain and all(taps.to_dict() == first.to_dict() for taps in others)

    def blur(self, channel: int) -> Blur:
        """The known blur of a channel."""
        return self.variation(channel) or Uniform(self.taps[channel])

    def _given(self, channel: int) -> Finding | None:
        if self.kernel is None:
            return None
        own = self.known[channel] if isinstance(self.known, ByChannel) else None
        microscope = own if isinstance(own, Microscope) else None
        return Finding(self.blur(channel), microscope, list(terms_of(self.kernel).notes))

    def with_frames(
        self, estimates: Sequence[Estimate], place_of: Callable[[int], Location | None]
    ) -> list[Estimate]:
        """With the kernel of each frame, if they need them. Each channel's are kept at a place."""
        done: list[Estimate] = []
        for n, (estimate, source) in enumerate(zip(estimates, self.sources, strict=True)):
            given = done[0].frames if done and estimate.is_shared else self.variation(n)
            done.append(channels.with_frames(estimate, source, self._whole, given, place_of(n)))
        return done

    def passes(self, estimates: Sequence[Estimate]) -> list[Pass]:
        if estimates[0].is_shared:
            return [Pass(channels.all_channels(self._whole), estimates[0].job(), 0)]
        return list(map(Pass, self.sources, map(Estimate.job, estimates), count()))

    def plan(self, estimates: Sequence[Estimate]) -> Plan:
        """How a run with these estimates would cut the volume."""
        return plan_output(self.sources[0], [one.job for one in self.passes(estimates)])

    def restored(self, estimates: Sequence[Estimate]) -> list[da.Array]:
        """Each channel, lazily."""
        return [channel for one in self.passes(estimates) for channel in one.lazy()]

    def solve(self) -> tuple[list[da.Array], list[Estimate]]:
        """The restored channels, lazily, by whichever method was asked for."""
        if self.request.knobs:
            restored, estimates = zip(*map(self.alternate, range(len(self.sources))), strict=True)
            return list(restored), list(estimates)
        learnt = [self.learn(channel) for channel in range(len(self.sources))]
        complete = self.with_frames(learnt, lambda n: _table_place(learnt[n], self.sources[n]))
        return self.restored(complete), complete

    def alternate(
        self, channel: int, checkpoints: Checkpoints | None = None
    ) -> tuple[da.Array, Estimate]:
        """The paper's method, which restores a channel while it learns."""
        knobs, settings, times = (
            self.request.knobs,
            self.settings_of(channel),
            self.request.smoothing,
        )
        assert knobs
        knobs = replace(
            knobs, alpha_start=times * knobs.alpha_start, alpha_min=times * knobs.alpha_min
        )
        settings = replace(settings, alpha=settings.alpha and times * settings.alpha)
        restored, estimate = alternating.solve(self.sources[channel], settings, knobs, checkpoints)
        return restored, _with_dark_note(estimate, settings)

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
            **(
                gaussian.stated(parts[0])
                if len(parts) == 1 and isinstance(parts[0], Gaussian)
                else {}
            ),
            **(self.earlier.given() if self.earlier else {"like": None}),
            "input": str(named[0]) if named else None,
            "variable": None if variable is None else str(variable),
            "dims": list(self.layout.order),
            "select": self.volume.encoding.get(selection.KEY),
            **({"dataset": True} if variables_of(self.volume) else {}),
            "roles": list(self.layout.roles),
            "channels": channel_names(self.volume, self.layout),
            "output": None,
            "dtype": None,
        }


def arranged(volume: xr.DataArray, request: Request) -> xr.DataArray:
    """A Dataset's variables are channels where each is given something of its own."""
    earlier = request.like.estimates if isinstance(request.like, Earlier) else ()
    is_apart = request.is_by_channel or len(parts_of(request.kernel)) > 1 or len(earlier) > 1
    return as_channels(volume) if is_apart else volume


def _on_the_grid(known: Any, volume: xr.DataArray, layout: Layout) -> Any:
    if isinstance(known, ByChannel):
        return ByChannel(_on_the_grid(own, volume, layout) for own in known)
    return gaussian.on_volume(known, volume, layout) if isinstance(known, Gaussian) else known


def _with_dark_note(estimate: Estimate, settings: Settings) -> Estimate:
    if settings.dark_level is None or estimate.is_light:
        return estimate
    return replace(estimate, notes=[*estimate.notes, _NOT_LIGHT])


def _table_place(estimate: Estimate, source: Source) -> Location | None:
    search = estimate.varying.get("search")
    if search and (size := 4 * source.shape[0] * search["side"] ** 2) > _TABLE_IN_MEMORY:
        with suppress(InputError):  # the workers share no disk
            return scratch.temporary(size).child("kernels.zarr")
    return None


def _bad_bands(volume: xr.DataArray, layout: Layout) -> tuple[int, ...]:
    """Those at 0 in ENVI's bad band list. A list that leaves no band says nothing."""
    listed = volume.coords.get("bbl")
    if listed is None or listed.dims != (layout.axes[0],) or not (listed != 0).any():
        return ()
    return tuple((listed.values == 0).nonzero()[0].tolist())
