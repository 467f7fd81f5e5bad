"""Where an iteration keeps its volumes between steps: in the workers' memory, or in a store.

Both give the same numbers. Every volume that they return is computed already, so no graph reaches
back to an earlier step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, prod

import dask.array as da
import numpy as np
import zarr
from dask.array.overlap import ensure_minimum_chunksize
from dask.task_spec import Task

from bigcp.chunked import blocks
from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import Plan, plan_blocks
from bigcp.chunked.regions import Chunks, Region, Shape, inside, widened
from bigcp.chunked.resources import Resources, active_client
from bigcp.chunked.source import Source, layer_name
from bigcp.chunked.submit import submit
from bigcp.location import Location

Stencil = Callable[..., np.ndarray]
TaskOf = Callable[[Region], Task]

# Bytes a voxel: two volumes and the next version of one, and as much again in flight with halos.
_HELD_BYTES = 24
STORED_BYTES = 12
# Small, uncompressed chunks, since each step reads those around every block again.
_STORED_DEPTH, _STORED_VOXELS = 32, 2**17


def plan_workspace(
    shape: Shape, job: BlockJob, source: Source, resources: Resources
) -> tuple[Plan, bool]:
    """The blocks for volumes of ``shape``, and whether those volumes can stay in memory."""
    half = replace(resources, task_bytes=resources.task_bytes // 2)
    in_memory = prod(shape) * _HELD_BYTES <= half.task_bytes * half.threads
    depth = min(shape[-3], _STORED_DEPTH)
    side = isqrt(_STORED_VOXELS // depth)
    unit = None if in_memory else (depth, side, side)
    plan = plan_blocks(
        shape,
        # The input is read just once, so its chunks matter to memory but not to speed.
        replace(job, peak_bytes=partial(_or_reading, job, source)),
        stored=unit and (1,) * (len(shape) - 3) + unit,
        unit=unit,
        resources=half if in_memory else resources,
    )
    return plan, in_memory


def _or_reading(job: BlockJob, source: Source, padded: Shape) -> int:
    decoded = prod(source.chunk_shape) if source.reader else 0
    return max(job.peak_bytes(padded), (2 * prod(padded) + 4 * decoded) * source.dtype.itemsize)


@dataclass(frozen=True)
class InMemory:
    plan: Plan

    def keep(self, name: str, task_of: TaskOf, sources: Sequence[Source]) -> da.Array:
        return _persisted(blocks.from_tasks(task_of, sources, self._grid(), np.float32))

    def stencil(self, name: str, function: Stencil, volumes: Sequence[da.Array]) -> da.Array:
        """Keep ``function`` of the volumes' 3-D blocks, each with the plan's halo."""
        halos = zip(self._halo(), volumes[0].numblocks, strict=True)
        meta = np.empty((0,) * volumes[0].ndim, volumes[0].dtype)
        result = da.map_overlap(
            partial(_in_three_axes, function),
            *volumes,
            depth=tuple(halo if count > 1 else 0 for halo, count in halos),
            boundary="none",
            allow_rechunk=False,
            name=layer_name("step"),
            meta=meta,
        )
        # Trimming leaves views, which would keep the halos alive.
        return _persisted(result.map_blocks(np.ascontiguousarray, meta=meta))

    def _halo(self) -> Shape:
        return (0,) * (len(self.plan.shape) - 3) + self.plan.halo

    def _grid(self) -> Chunks:
        """``map_overlap`` takes a halo from the next chunk alone, so none may be thinner."""
        axes = zip(self.plan.grid, self._halo(), self.plan.shape, strict=True)
        return tuple(ensure_minimum_chunksize(min(halo, n), sizes) for sizes, halo, n in axes)


def _persisted(array: da.Array) -> da.Array:
    array = array.persist()
    if active_client():
        from distributed import wait

        wait(array)  # or the next step could start, and hold yet another copy
    return array


def _in_three_axes(function: Stencil, *padded: np.ndarray) -> np.ndarray:
    shape = padded[0].shape
    return function(*(block.reshape(shape[-3:]) for block in padded)).reshape(shape)


class InStore:
    """Each name has two arrays that take turns, since a step reads one and writes the other."""

    def __init__(self, plan: Plan, folder: Location) -> None:
        self.plan = plan
        self._folder = folder
        self._turns: dict[str, int] = {}

    def keep(self, name: str, task_of: TaskOf, sources: Sequence[Source]) -> da.Array:
        turn = self._turns[name] = self._turns.get(name, -1) + 1
        place = self._folder.child(f"{name}-{turn % 2}.zarr")
        if turn < 2:
            self._create(place)
        stored = zarr.open_array(place.zarr_store(read_only=False), mode="r+")
        tasks = (Task(None, stored.__setitem__, r, task_of(r)) for r in self.plan.regions())
        submit(tasks, sources, lambda count: None)
        return da.from_array(stored, chunks=self.plan.grid, name=layer_name("state"))

    def stencil(self, name: str, function: Stencil, volumes: Sequence[da.Array]) -> da.Array:
        sources = [Source(volume) for volume in volumes]

        def task_of(region: Region) -> Task:
            padded = widened(region, self.plan.halo, self.plan.shape)
            reads = (source.task(padded) for source in sources)
            return Task(None, _trimmed, function, inside(region, padded), *reads)

        return self.keep(name, task_of, sources)

    def _create(self, place: Location) -> None:
        zarr.create_array(
            place.zarr_store(read_only=False),
            shape=self.plan.shape,
            chunks=self.plan.chunks,
            dtype=np.float32,
            compressors=None,
            fill_value=np.nan,  # so that a lost chunk cannot pass for data
            overwrite=True,
        )


def _trimmed(function: Stencil, core: Region, *padded: np.ndarray) -> np.ndarray:
    return _in_three_axes(function, *padded)[core].copy()


Workspace = InMemory | InStore
