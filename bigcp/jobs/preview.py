"""Learn as a run would, restore only what a report shows, and write only the page."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from math import prod
from time import perf_counter
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bigcp import progress
from bigcp.chunked import blas
from bigcp.chunked.plan import Plan
from bigcp.chunked.regions import Region, Shape, extent, inside, snapped, tiles, widened
from bigcp.chunked.workspace import STORED_BYTES
from bigcp.errors import InputError
from bigcp.io.encoder import Encoder
from bigcp.io.formats.zarr.plate import Plate
from bigcp.io.packing import Packing
from bigcp.jobs import forecast
from bigcp.jobs.channels import Work
from bigcp.jobs.deconvolution import ready
from bigcp.jobs.faults import explained
from bigcp.jobs.forecast import Encoded, Forecast, Stored, pace
from bigcp.jobs.guards import check_apart
from bigcp.jobs.output import Output
from bigcp.jobs.passes import Pass
from bigcp.kernel import CPKernel
from bigcp.location import Location
from bigcp.methods.alternating.knobs import Alternating
from bigcp.methods.estimate import Estimate
from bigcp.report import command, file, page
from bigcp.result import Result, findings_of

_FRAMES_PER_TASK = 8
_FROM_THE_PART = (
    "The paper's method learns from all that it restores, so the whole run will find a somewhat "
    "different kernel."
)


@dataclass(frozen=True)
class Glimpse:
    result: Result  # NaN outside the box
    box: Region
    kernel: CPKernel  # where only some frames have theirs, that of the middle one
    forecast: Forecast


@dataclass
class _Trial:
    """What has been done on the box, and how long it would take on the whole volume."""

    plan: Plan
    estimates: list[Estimate] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)  # of the channels that are shown
    seconds: float = 0.0

    @contextmanager
    def timing(self, times: float) -> Iterator[None]:
        start = perf_counter()
        yield
        self.seconds += times * (perf_counter() - start)


@dataclass(frozen=True, eq=False)
class Preview:
    work: Work
    page: Location
    dtype: DTypeLike | None = None  # of the output to come
    plate: Plate | None = None  # of which ``work`` is the first field
    encoder: Encoder = field(default_factory=Encoder)

    def check(self, overwrite: bool) -> None:
        """Every quick refusal."""
        check_apart([self.page], [*self.work.protected, *([self.plate.file] if self.plate else [])])
        if not self.page.name.lower().endswith((".html", ".htm")):
            raise InputError(
                f"{self.page} is no name for a page; a preview writes no volume, so pass one such "
                "as look.html"
            )
        with explained([self.page], early=True):
            file.check(self.page, overwrite)
        Packing.for_output(self.work.volume, self.dtype)
        self.encoder.check("any.mkv" if self.encoder.codec else "any.mp4")  # .mkv holds them all

    def run(self) -> Glimpse:
        work, layout = self.work, self.work.layout
        with explained(work.files), blas.serial():
            ready(work)
            outline, box = work.outline(), page.shown_box(work.volume, layout)
            trial = (_alternating if work.request.knobs else _streaming)(work, box, outline)
        blank = np.full_like(trial.values[0], np.nan)
        values = [*trial.values, *[blank] * (layout.channels - len(trial.values))]
        restored = work.join([_surrounded(part, box, layout.shape) for part in values])
        notes = [_FROM_THE_PART] * (bool(work.request.knobs) and extent(box) != layout.shape)
        result = Result(work.volume, restored, layout, trial.estimates, self._settings(), notes)
        by_frame = any(estimate.frames for estimate in trial.estimates)
        kernel = result.kernel.at() if by_frame else result.kernel
        return Glimpse(result, box, kernel, self._forecast(trial, restored))

    def write(self, glimpse: Glimpse, more_facts: Sequence[tuple[str, str]]) -> None:
        findings = findings_of(glimpse.result)
        whole_run = command.repeat({**self._settings(), "output": "OUT"}, asdict(Alternating()))
        facts = [*findings.facts, *more_facts]
        with explained(self.work.files), blas.serial():
            text = page.render(
                replace(findings, preview=glimpse.box, facts=facts, command=whole_run)
            )
        file.write(self.page, text)

    def _settings(self) -> dict[str, Any]:
        whole_plate = {"input": str(self.plate.file), "variable": None} if self.plate else {}
        output = Output(self.page.url, dtype=self.dtype, encoder=self.encoder)
        return {**self.work.given(), **whole_plate, **output.given()}

    def _forecast(self, trial: _Trial, like: xr.DataArray) -> Forecast:
        layout, plan, voxels = self.work.layout, trial.plan, like.size
        stored, threads = Stored.of(trial.values, like, self.dtype), plan.resources.threads
        state = voxels * STORED_BYTES * bool(self.work.request.knobs)
        sizes = (round(voxels * each) + state for each in (stored.zarr_bytes, stored.file_bytes))
        writing = voxels * stored.seconds * pace(plan.tasks, threads)
        needs = Forecast(trial.seconds + writing, threads, *sizes)
        if self.plate:
            return needs.times(len(self.plate.fields))
        is_footage = layout.roles[0] == "time" and not layout.batch and layout.channels in (1, 3)
        encoded = is_footage and Encoded.of(
            trial.values, self.work.volume, self.dtype, self.encoder
        )
        if encoded:
            seconds = needs.seconds + voxels * encoded.seconds
            return replace(
                needs, seconds=seconds, mp4_bytes=encoded.most_bytes(voxels, plan) + state
            )
        return needs


def _streaming(work: Work, box: Region, outline: Plan) -> _Trial:
    trial, channels = _Trial(outline), work.layout.channels
    with trial.timing(1):
        learnt = [work.learn(channel) for channel in range(channels)]
    frames, threads = (work.layout.shape[-3], extent(box)[-3]), outline.resources.threads
    waves = [n * pace(-(-n // _FRAMES_PER_TASK), threads) for n in frames]
    with trial.timing(waves[0] / waves[1]):
        trial.estimates = _with_frames(work, learnt, box)

    plan = trial.plan = work.plan(trial.estimates)
    passes = work.passes(trial.estimates)
    regions, shown = _regions(box, plan), passes[: page.MOST_CHANNELS]
    scale = pace(plan.tasks, threads) / pace(len(regions) * len(shown), threads)
    scale *= len(passes) / len(shown)
    worked = [snapped(region, passes[0].job.panes, plan.shape) for region in regions]
    solving = scale * forecast.computed(plan, worked)
    with progress.stage("Restoring what is shown"), trial.timing(solving):
        trial.values = _restored(shown, regions, box)
    # That included the reading, which grows otherwise: a box may decode far more than it needs.
    if work.sources[0].reader:
        reading = scale * forecast.decoded(plan, worked, work.sources[0].chunk_shape)
        padded = [widened(region, plan.halo, plan.shape) for region in worked]
        with trial.timing(max(reading - solving, -solving / 2)):
            dask.compute([one.source.delayed(r).shape for one in shown for r in padded])
    return trial


def _restored(passes: Sequence[Pass], regions: Sequence[Region], box: Region) -> list[np.ndarray]:
    """The box of each of their channels."""
    lazy = [parts for one in passes for parts in zip(*map(one.part, regions), strict=True)]
    values = [np.empty(extent(box), parts[0].dtype) for parts in lazy]
    for whole, parts in zip(values, dask.compute(*lazy), strict=True):
        for region, part in zip(regions, parts, strict=True):
            whole[inside(region, box)] = part
    return values


def _regions(box: Region, plan: Plan) -> list[Region]:
    """The box in one piece if there is the memory for it, and else in the run's own blocks."""
    block = [
        min(n, side + 2 * h)
        for n, side, h in zip(plan.shape[-3:], plan.block, plan.halo, strict=True)
    ]
    blocks = prod(extent(widened(box, plan.halo, plan.shape))) / prod(block)
    if blocks * plan.peak_bytes <= plan.resources.task_bytes:
        return [box]
    sides = (1,) * (len(box) - 3) + plan.block
    return list(
        tiles([[*range(s.start, s.stop, n), s.stop] for s, n in zip(box, sides, strict=True)])
    )


def _alternating(work: Work, box: Region, outline: Plan) -> _Trial:
    """It has no sample: every round passes over all that it is given."""
    trial, layout = _Trial(outline), work.layout
    wide = widened(box, [n // 2 for n in work.settings.support], layout.shape)
    part, threads = _cropped(work, wide), outline.resources.threads
    scale = pace(outline.tasks, threads) / pace(part.outline().tasks, threads)
    with trial.timing(scale * prod(layout.shape) / prod(extent(wide))):
        for lazy, estimate in map(part.alternate, range(layout.channels)):
            trial.values.append(np.asarray(lazy[inside(box, wide)]))
            trial.estimates.append(estimate)
    return trial


def _with_frames(work: Work, estimates: Sequence[Estimate], box: Region) -> list[Estimate]:
    """Kernels that have to be searched for are found for the frames in the box alone."""
    if not any(estimate.varying.get("search") for estimate in estimates):
        return work.with_frames(estimates, lambda _: None)
    shape = work.layout.shape
    clip = _cropped(work, (*box[:-2], *(slice(0, n) for n in shape[-2:])))

    def placed(found: Estimate) -> Estimate:
        if found.frames is None:
            return found
        table = _Nearest(found.frames.table, box[-3].start)
        return found.with_blur(replace(found.frames, table=table, shape=shape[-3:]))

    # The pilot's frames are counted in the whole video.
    anew = [
        replace(e, varying={k: v for k, v in e.varying.items() if k != "known"}) for e in estimates
    ]
    return list(map(placed, clip.with_frames(anew, lambda _: None)))


@dataclass(frozen=True, eq=False)
class _Nearest:
    """A table of which only some rows are known. The halo's frames take the nearest."""

    rows: np.ndarray
    first: int

    def __getitem__(self, span: slice) -> np.ndarray:
        return self.rows.take(np.arange(span.start, span.stop) - self.first, 0, mode="clip")


def _cropped(work: Work, region: Region) -> Work:
    layout = work.layout
    spans, _ = layout.place(0, region, np.empty((1,) * len(region)))
    chosen = {d: span for d, span in zip(layout.order, spans, strict=True) if d != layout.channel}
    volume = work.volume.isel(chosen)
    sizes = {dim: volume.sizes[dim] for dim in layout.sizes}
    return replace(work, volume=volume, layout=replace(layout, sizes=sizes))


def _surrounded(values: np.ndarray, box: Region, shape: Shape) -> da.Array:
    """A lazy volume with these values in the box and NaN elsewhere, in a few chunks."""
    array = da.from_array(values, chunks=-1, name=False)
    for axis, (span, length) in enumerate(zip(box, shape, strict=True)):
        # With other chunks than its neighbour's, a margin would be cut anew, and so made for real.
        margins = (
            (*array.chunks[:axis], (n,), *array.chunks[axis + 1 :])
            for n in (span.start, length - span.stop)
        )
        before, after = (
            da.full(tuple(map(sum, chunks)), np.nan, dtype=array.dtype, chunks=chunks)
            for chunks in margins
        )
        array = da.concatenate([before, array, after], axis)
    return array
