"""Apply a job to every block of a volume: lazily, or straight into a store."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol, runtime_checkable

import dask.array as da
import numpy as np
from dask.task_spec import Task
from numpy.typing import DTypeLike

from bigcp import progress
from bigcp.chunked.graphs import take
from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import Plan, plan_for
from bigcp.chunked.readers import Reader, StoreReader
from bigcp.chunked.regions import (
    Chunks,
    Region,
    Shape,
    extent,
    inside,
    intersection,
    regions_of,
    snapped,
    tiles,
    widened,
)
from bigcp.chunked.resources import active_client, local_threads
from bigcp.chunked.source import Source, graph_of, layer_name
from bigcp.chunked.submit import submit
from bigcp.numerics.native import thread_pool
from bigcp.progress import Advance


@runtime_checkable
class Comparing(Protocol):
    """A writer that also wants a few numbers of each block's input, without reading it again."""

    def summarise(self, given: np.ndarray) -> Any: ...

    def __call__(self, region: Region, values: np.ndarray, summary: Any) -> object: ...


Write = Callable[[Region, np.ndarray], object] | Comparing


def lazy(source: Source, job: BlockJob, plan: Plan | None = None) -> da.Array:
    """The job's result as a Dask array, with one task for each block."""
    plan = plan or plan_for(source, job)
    job = _with_idle_threads(job, plan.tasks)
    if source.reader is None:
        return _by_tasks(lambda region: _task(source, job, region), source, job, plan.grid)
    # This graph is the same size for any number of blocks, until it is computed.
    return da.from_array(
        _Results(source.reader, job, (*_front(job), *source.shape), source.dtype),
        chunks=(*_front(job), *plan.grid),
        name=layer_name("block"),
        getitem=_Results.block,
        meta=np.empty((0,) * len(_front(job) + source.shape), source.dtype),
        asarray=True,
        inline_array=isinstance(source.reader, StoreReader),
    )


def one(source: Source, job: BlockJob, region: Region) -> da.Array:
    """The job's result in any one region, lazily, as a single block."""
    grid = tuple((n,) for n in extent(region))
    return _by_tasks(lambda _: _task(source, job, region), source, job, grid)


def run(
    source: Source,
    job: BlockJob,
    plan: Plan,
    write: Write,
    regions: Iterable[Region] | None = None,
    *,
    name: str = "Restoring",
) -> None:
    """Call ``write(region, values)`` on a worker for each region, by default the plan's blocks.

    A task may run twice, so ``write`` must be idempotent.
    """
    chosen = None if regions is None else list(regions)
    with progress.stage(name, plan.tasks if chosen is None else len(chosen)) as advance:
        if chosen is None:
            tasks = writing(source, _with_idle_threads(job, plan.tasks), plan.regions(), write)
            submit(tasks, [source], advance)
        else:
            run_some(source, job, chosen, write, advance)


def run_some(
    source: Source, job: BlockJob, regions: Sequence[Region], write: Write, advance: Advance
) -> None:
    """The same as a part of a longer stage."""
    tasks = writing(source, _with_idle_threads(job, len(regions)), regions, write)
    submit(tasks, [source], advance)


def writing(
    source: Source, job: BlockJob, regions: Iterable[Region], write: Write
) -> Iterator[Task]:
    for region in regions:
        padded = _padded(job, region, source.shape)
        done = Task(None, _for_writing, write, job, source.task(padded), region, padded)
        yield Task(None, _write, write, region, done)


def from_tasks(
    task_of: Callable[[Region], Task], sources: Sequence[Source], grid: Chunks, dtype: DTypeLike
) -> da.Array:
    """The Dask array with these chunks, each made by a task on the sources."""
    name = layer_name("block")
    keys = product([name], *(range(len(sizes)) for sizes in grid))
    tasks = dict(zip(keys, map(task_of, regions_of(grid)), strict=True))
    meta = np.empty((0,) * len(grid), dtype)
    return da.Array(graph_of(name, tasks, sources), name, grid, meta=meta)


def pointwise(
    task_of: Callable[[Region], Task], sources: Sequence[Source], grid: Chunks, dtype: DTypeLike
) -> da.Array:
    """``from_tasks`` for values that do not depend on the cut, so a Source can read any region."""
    if not all(source.reader for source in sources):
        return from_tasks(task_of, sources, grid, dtype)
    view = _View(task_of, tuple(map(sum, grid)), tuple(map(max, grid)), np.dtype(dtype))
    meta = np.empty((0,) * len(grid), dtype)
    return da.from_array(view, grid, layer_name("view"), asarray=True, getitem=take, meta=meta)


def _front(job: BlockJob) -> Shape:
    return (job.channels,) if job.channels > 1 else ()


def _by_tasks(
    task_of: Callable[[Region], Task], source: Source, job: BlockJob, grid: Chunks
) -> da.Array:
    chunks = (*((n,) for n in _front(job)), *grid)
    return from_tasks(lambda region: task_of(region[-len(grid) :]), [source], chunks, source.dtype)


def _with_idle_threads(job: BlockJob, tasks: int) -> BlockJob:
    """Local threads that get no block help with the others. A cluster's are the scheduler's."""
    if active_client():
        return job
    return replace(job, threads=max(local_threads() // max(tasks, 1), 1))


def _task(source: Source, job: BlockJob, region: Region) -> Task:
    padded = _padded(job, region, source.shape)
    return Task(None, _apply, job, source.task(padded), region, padded)


def _padded(job: BlockJob, region: Region, shape: Shape) -> Region:
    return widened(snapped(region, job.panes, shape), job.halo, shape)


def _apply(job: BlockJob, values: np.ndarray, region: Region, padded: Region) -> np.ndarray:
    """The result in the region, from the values of the padded one."""
    if not job.panes:
        return _applied(job, values, region, padded)
    values, ends = values.reshape(_front(job) + extent(padded)), tuple(s.stop for s in padded)
    spans = zip(snapped(region, job.panes, ends)[-2:], job.panes[1:], strict=True)
    panes = list(tiles([[*range(span.start, span.stop, side), span.stop] for span, side in spans]))
    if len(panes) == 1:
        return _applied(job, values, region, padded)
    result = np.empty(_front(job) + extent(region), values.dtype)
    channels = (slice(None),) * len(_front(job))
    for pane in panes:
        part = intersection((*region[:-2], *pane), region)
        around = _padded(job, part, ends)
        given = np.ascontiguousarray(values[channels + inside(around, padded)])
        result[channels + inside(part, region)] = _applied(job, given, part, around)
    return result


def _applied(job: BlockJob, values: np.ndarray, region: Region, padded: Region) -> np.ndarray:
    core, place = inside(region, padded), dict[str, object]()
    if job.placed:
        place["corner"] = tuple(span.start for span in padded[-3:])
    if job.panes:
        place["wanted"] = range(core[-3].start, core[-3].stop)
        core = (slice(None), *core[-2:])
    with thread_pool.using(job.threads):
        result = job.function(values.reshape(_front(job) + values.shape[-3:]), **place)
    kept = result[(slice(None),) * len(_front(job)) + core[-3:]]
    is_own = job.panes and kept.size == result.size and result.base is None
    # Otherwise a copy, or the halo would stay alive for as long as the result does.
    kept = (np.asarray if is_own else np.array)(kept, values.dtype, order="C")
    return kept.reshape(_front(job) + extent(region))


def _for_writing(
    write: Write, job: BlockJob, values: np.ndarray, region: Region, padded: Region
) -> tuple[Any, ...]:
    """The result; and the input's summary, if that is wanted. The job may overwrite its input."""
    summary = []
    if isinstance(write, Comparing):
        core = (slice(None),) * len(_front(job)) + inside(region, padded)
        summary.append(write.summarise(values.reshape(_front(job) + extent(padded))[core]))
    return _apply(job, values, region, padded), *summary


def _write(write: Callable[..., object], region: Region, done: tuple[Any, ...]) -> None:
    write(region, *done)


@dataclass(frozen=True, eq=False)
class _Results:
    """What ``da.from_array`` needs to know of the blocks."""

    reader: Reader
    job: BlockJob
    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def block(self, region: Region) -> np.ndarray:
        front = len(_front(self.job))
        region = region[front:]
        padded = _padded(self.job, region, self.shape[front:])
        return _apply(self.job, self.reader.read(padded), region, padded)


@dataclass(frozen=True, eq=False)
class _View:
    task_of: Callable[[Region], Task]
    shape: Shape
    chunks: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.task_of(region)()
