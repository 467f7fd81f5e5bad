"""Writing the blocks that are still missing, each followed by a mark that says it is done."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigcp.chunked import blocks, resources
from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import Plan, plan_blocks
from bigcp.chunked.preflight import Needs, check_this_worker
from bigcp.chunked.regions import Region
from bigcp.chunked.source import Source
from bigcp.errors import InputError, RunError
from bigcp.io import ZarrWriter
from bigcp.jobs.passes import Pass
from bigcp.labels import Layout
from bigcp.location import Location
from bigcp.methods.estimate import COPY

if TYPE_CHECKING:
    from bigcp.jobs.totals import Tallies

# Seams depend on the cut, so the cut must not depend on how many workers happen to be there.
PLANNED_THREADS = 4

_checked_runs: set[str] = set()


def plan_output(source: Source, jobs: Sequence[BlockJob]) -> Plan:
    """One cut for all channels, since they share the output's chunks."""
    widest = replace(
        jobs[0],
        halo=tuple(map(max, zip(*(job.halo for job in jobs), strict=True))),
        peak_bytes=lambda shape: max(job.peak_bytes(shape) for job in jobs),
        whole_axes=tuple(sorted({axis for job in jobs for axis in job.whole_axes})),
        panes=max(job.panes for job in jobs),
    )
    present = resources.available()
    plan = plan_blocks(
        source.shape,
        widest,
        stored=source.chunk_shape if source.reader else None,
        itemsize=source.dtype.itemsize,
        resources=replace(present, threads=PLANNED_THREADS),
    )
    return replace(plan, resources=present)


def check_fits(plan: Plan) -> None:
    """A resumed job keeps its blocks, so it needs workers as large as it had."""
    present = resources.available()
    if plan.peak_bytes > present.task_bytes:
        needed = present.limit_for(plan.peak_bytes) / 2**30
        raise InputError(
            f"the unfinished output was planned for more memory: resume it with {needed:.2f} GiB "
            "for each worker (--memory-limit), or delete the output to plan anew"
        )


@dataclass(frozen=True)
class BlockWriter:
    """Runs on the workers. Writing a block twice does no harm."""

    write: ZarrWriter
    layout: Layout
    done: Location
    lock: Location
    needs: Needs
    tallies: "Tallies"
    channel: int = 0

    def summarise(self, given: np.ndarray) -> list[list[float]]:
        return self.tallies.sums(self.channel, given)

    def __call__(self, region: Region, values: np.ndarray, summary: list[list[float]]) -> None:
        if self.lock.url not in _checked_runs:
            check_this_worker(self.needs)
            _checked_runs.add(self.lock.url)
        check_lock(self.lock)
        self.write(*self.layout.place(self.channel, region, values))
        self.tallies.add(self.mark(region), self.channel, region, values, summary)
        self.done.child(self.mark(region)).write_json({})

    def mark(self, region: Region) -> str:
        return "-".join(map(str, (self.channel, *(span.start for span in region))))


def check_lock(lock: Location) -> None:
    if not lock.exists():
        raise RunError(
            f"this run's lock {lock} is gone: another run has taken the output over, the folder "
            "was deleted, or a worker that joined late cannot see it"
        )


def write_missing(one: Pass, plan: Plan, writer: BlockWriter) -> None:
    writer = replace(writer, channel=one.channel)
    left = missing(plan, writer)
    name = "Writing" if one.job is COPY else "Restoring"
    if writer.layout.channels > one.job.channels:
        name += f" channel {one.channel}"
    blocks.run(one.source, one.job, plan, writer, left, name=resumed(name, len(left), plan.tasks))


def missing(plan: Plan, writer: BlockWriter) -> list[Region]:
    done = set(writer.done.names())
    return [region for region in regions(plan, writer.layout) if writer.mark(region) not in done]


def resumed(stage: str, left: int, total: int) -> str:
    return (
        f"{stage} (resumed: {total - left} of {total} blocks were done)" if left < total else stage
    )


def regions(plan: Plan, layout: Layout) -> Iterator[Region]:
    """Where time is stored backwards, the output's chunks count from the end of that axis."""
    length = plan.shape[-3]
    for region in plan.regions():
        span = region[-3]
        mirrored = slice(length - span.stop, length - span.start)
        yield (*region[:-3], mirrored, *region[-2:]) if layout.descending else region
