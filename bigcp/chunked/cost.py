"""What each way of cutting a volume costs, in time and in memory."""

from itertools import product
from math import lcm, prod
from typing import NamedTuple

import numpy as np

from bigcp.chunked.job import BlockJob
from bigcp.chunked.readers import piece_voxels
from bigcp.chunked.regions import Shape

# Only their ratios to the job's cost matter here; benchmarks/cost_model.py measures them.
DECODE_SECONDS = 5e-9  # per voxel of a compressed chunk
TASK_SECONDS = 0.01

# A chunk on its way in or out exists as bytes, decoded, and as the part that was asked for.
_CODEC_COPIES = 3
_SMALL_BYTES = 2**20  # the interpreter's own allocations in a task


class Cut(NamedTuple):
    """A block size, and its totals over the volume. They are products of the same for each axis."""

    block: Shape
    padded: Shape  # the largest block with its halo
    touched: int  # the most voxels that one block decodes
    tasks: int
    computed: int  # voxels
    decoded: int  # voxels

    def work(self, job: BlockJob) -> float:
        """Seconds on one thread."""
        compute = self.computed * job.nanoseconds * 1e-9
        return compute + self.decoded * DECODE_SECONDS + self.tasks * TASK_SECONDS

    def seconds(self, job: BlockJob, threads: int) -> float:
        """On several threads, which take the tasks in waves, the last one as long as any task."""
        mean = self.work(job) / self.tasks
        longest = mean * prod(self.padded) * self.tasks / self.computed
        return (self.tasks - 1) // threads * mean + longest


def cuts(shape: Shape, job: BlockJob, stored: Shape, unit: Shape) -> list[Cut]:
    """Blocks that are multiples of ``unit``, from the whole volume down to the smallest."""
    volumes, stored_together = prod(shape[:-3]), prod(stored[:-3])
    unit = tuple(map(lcm, unit, job.panes)) if job.panes else unit
    axes = [
        [_cut_axis(n, side, halo, chunk) for side in _sides(n, n if a in job.whole_axes else step)]
        for a, (n, halo, chunk, step) in enumerate(
            zip(shape[-3:], job.halo, stored[-3:], unit, strict=True)
        )
    ]
    return [
        Cut(
            a.block + b.block + c.block,
            a.padded + b.padded + c.padded,
            stored_together * a.touched * b.touched * c.touched,
            volumes * a.tasks * b.tasks * c.tasks,
            volumes * a.computed * b.computed * c.computed,
            volumes * stored_together * a.decoded * b.decoded * c.decoded,
        )
        for a, b, c in product(*axes)
    ]


def _sides(length: int, unit: int) -> list[int]:
    """Sides that split an axis about evenly, in steps of some 10%."""
    units = -(-length // unit)
    wanted = {*range(1, 9), *(int(8 * 1.12**i) for i in range(1, 48))}
    parts = {1, *(-(-units // size) for size in wanted if size < units)}
    return sorted({min(-(-units // k) * unit, length) for k in parts}, reverse=True)


def _cut_axis(length: int, side: int, halo: int, chunk: int) -> Cut:
    starts = np.arange(0, length, side)
    low, high = np.maximum(starts - halo, 0), np.minimum(starts + side + halo, length)
    decoded = np.minimum(-(-high // chunk) * chunk, length) - low // chunk * chunk
    padded = high - low
    largest = (side,), (int(padded.max()),), int(decoded.max())
    return Cut(*largest, len(starts), int(padded.sum()), int(decoded.sum()))


def peak_bytes(cut: Cut, job: BlockJob, stored_voxels: int, itemsize: int) -> int:
    """The most that a task holds while it reads its block, works on it, or writes the result."""
    padded = job.channels * prod(cut.padded)
    piece = job.channels * (
        max(stored_voxels, min(piece_voxels(stored_voxels), cut.touched)) if stored_voxels else 0
    )
    # Zarr's own threads may let go of a piece only after the next read, or the work, has begun.
    reading = (padded + (_CODEC_COPIES + 1) * piece) * itemsize
    working = (padded + 2 * piece) * itemsize + job.peak_bytes(cut.padded)
    writing = (1 + _CODEC_COPIES) * job.channels * prod(cut.block) * itemsize
    return int(max(reading, working, writing)) + _SMALL_BYTES
