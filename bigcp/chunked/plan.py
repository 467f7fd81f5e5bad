"""Choose the working block from the workers' memory, the halo and the store's chunks."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise
from math import isqrt, prod
from typing import Any, Self

import dask
from dask.utils import format_bytes

from bigcp.chunked import cost
from bigcp.chunked.cost import Cut
from bigcp.chunked.job import BlockJob
from bigcp.chunked.regions import Chunks, Region, Shape, tiles
from bigcp.chunked.resources import Resources, available
from bigcp.chunked.source import Source
from bigcp.errors import InputError

# Blocks stop growing here even where memory is plentiful, so that it stays flat as volumes grow,
# and a task is seconds long. A wide halo lifts the cap to a cube of _HALOS_PER_SIDE halos.
_MOST_VOXELS = 11_000_000
_HALOS_PER_SIDE = 7
_MOST_PANE_VOXELS = 45_000_000
_EXTRA_WORK = 1.25  # that may be spent on halos to keep more threads busy
DEPTH_UNIT = 8  # a block's first side is a multiple of it, or the whole axis
_UNIT = (DEPTH_UNIT, 16, 16)
_CHUNK_VOXELS = 2**22


@dataclass(frozen=True)
class Plan:
    """How a ``(*batch, n0, n1, n2)`` volume is cut up. A block has one index on each batch axis."""

    shape: Shape
    block: Shape
    halo: Shape
    chunks: Shape  # for the output: no two blocks share one
    overhead: float  # voxels computed, per voxel of the volume
    read_amplification: float  # voxels decoded, per voxel of the volume
    peak_bytes: int  # of one task
    resources: Resources

    @property
    def edges(self) -> list[list[int]]:
        sides = (1,) * (len(self.shape) - 3) + self.block
        return [[*range(0, n, side), n] for n, side in zip(self.shape, sides, strict=True)]

    @property
    def grid(self) -> Chunks:
        """The blocks, as Dask writes chunks."""
        return tuple(tuple(b - a for a, b in pairwise(e)) for e in self.edges)

    @property
    def tasks(self) -> int:
        return prod(len(axis) - 1 for axis in self.edges)

    def regions(self) -> Iterator[Region]:
        return tiles(self.edges)

    def describe(self) -> list[tuple[str, str]]:
        """Labelled facts for the user."""
        workers, threads = self.resources.workers, self.resources.threads
        needed = format_bytes(self.resources.limit_for(self.peak_bytes))
        return [
            ("block", _sides(self.block)),
            ("halo", _sides(self.halo)),
            ("halo overhead", f"{self.overhead - 1:.0%}"),
            ("input decoded", f"at most {self.read_amplification:.1f} times"),
            ("output chunks", _sides(self.chunks)),
            ("tasks", f"{self.tasks:,}"),
            ("threads", f"{threads} on {workers} workers" if workers else f"{threads}, local"),
            ("memory per task", format_bytes(self.peak_bytes)),
            ("memory per worker" if workers else "memory in all", needed),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        return cls(**{**fields, "resources": Resources(**stored["resources"])})


def plan_for(source: Source, job: BlockJob, *, unit: Shape | None = None) -> Plan:
    # Chunks in memory cost nothing to decode.
    stored = source.chunk_shape if source.reader else None
    return plan_blocks(source.shape, job, stored=stored, itemsize=source.dtype.itemsize, unit=unit)


def plan_blocks(
    shape: Shape,
    job: BlockJob,
    *,
    stored: Shape | None = None,
    itemsize: int = 4,
    unit: Shape | None = None,
    resources: Resources | None = None,
) -> Plan:
    """The quickest way to cut the volume that fits in memory.

    ``stored`` is the input's chunk shape, and ``unit`` the chunk or shard of an output that
    exists already. Raises ``InputError`` if not even the smallest block fits.
    """
    resources = resources or available()
    cuts = cost.cuts(shape, job, stored or (1,) * len(shape), unit[-3:] if unit else _UNIT)

    def peak(cut: Cut) -> int:
        return cost.peak_bytes(cut, job, prod(stored) if stored else 0, itemsize)

    best = _quickest(cuts, job, resources.threads, lambda cut: peak(cut) <= resources.task_bytes)
    if best is None:
        raise InputError(_refusal(cuts[-1], peak(cuts[-1]), resources))
    chunks = unit[-3:] if unit else _output_chunks(best.block, shape[-3:])
    return Plan(
        shape=tuple(shape),
        block=best.block,
        halo=tuple(int(h) for h in job.halo),
        chunks=(1,) * (len(shape) - 3) + tuple(chunks),
        overhead=best.computed / prod(shape),
        read_amplification=best.decoded / prod(shape),
        peak_bytes=peak(best),
        resources=resources,
    )


def _quickest(
    cuts: list[Cut], job: BlockJob, threads: int, fits: Callable[[Cut], bool]
) -> Cut | None:
    if not fits(cuts[-1]):
        return None
    work = {cut: cut.work(job) for cut in _small_enough(cuts, job)}
    least = work[next(filter(fits, sorted(work, key=work.__getitem__)))]
    frugal = [cut for cut in work if least <= work[cut] <= _EXTRA_WORK * least]
    return next(filter(fits, sorted(frugal, key=lambda cut: cut.seconds(job, threads))))


def _small_enough(cuts: list[Cut], job: BlockJob) -> list[Cut]:
    """The cuts under the cap, and always the finest. Dask's configuration can set another cap."""
    whole, finest = cuts[0], cuts[-1]
    if voxels := dask.config.get("bigcp.block-voxels", None):
        return [cut for cut in cuts if prod(cut.block) <= float(voxels) or cut is finest]
    if job.panes:  # a wider block saves no work
        single = [cut for cut in cuts if cut.block[1:] == finest.block[1:]]
        most = max(_MOST_PANE_VOXELS, prod(finest.padded))
        return [cut for cut in single if prod(cut.padded) <= most]
    sides = zip(finest.padded, whole.padded, job.halo, strict=True)
    around_halo = prod(max(least, min(n, _HALOS_PER_SIDE * halo)) for least, n, halo in sides)
    return [cut for cut in cuts if prod(cut.padded) <= max(_MOST_VOXELS, around_halo)]


def _output_chunks(block: Shape, shape: Shape) -> Shape:
    def side(axis: int, most: int) -> int:
        parts = -(-block[axis] // most)
        while block[axis] < shape[axis] and block[axis] % parts:
            parts += 1
        return -(-block[axis] // parts)

    depth = side(0, 64)
    width = isqrt(_CHUNK_VOXELS // depth)
    return depth, side(1, width), side(2, width)


def _refusal(smallest: Cut, peak: int, resources: Resources) -> str:
    needed = format_bytes(resources.limit_for(peak))
    if resources.workers:
        way_out = f"give each worker {needed} (--memory-limit), or fewer threads"
    else:
        way_out = f"use a machine with {needed}, or fewer threads (--workers 1)"
    return (
        f"not enough memory: the smallest block ({_sides(smallest.padded)} with its halo) and the "
        f"input chunk it reads need {format_bytes(peak)} per thread, but only "
        f"{format_bytes(resources.task_bytes)} is free; {way_out}"
    )


def _sides(shape: Shape) -> str:
    return " x ".join(map(str, shape))
