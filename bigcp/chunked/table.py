"""A kernel for each frame, as a zarr array that tasks fill a chunk at a time and can go on with."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from operator import setitem
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.array.core import normalize_chunks
from dask.task_spec import Task

from bigcp import progress
from bigcp.chunked.blocks import from_tasks
from bigcp.chunked.checkpoint import check_version
from bigcp.chunked.regions import Shape
from bigcp.chunked.source import Source
from bigcp.chunked.submit import submit
from bigcp.location import Location
from bigcp.numerics.operators.variation import Frames

FORMAT_VERSION = 1
CHUNK, _READ_AT_ONCE = 8, 512  # frames
_STAGE = "Finding each frame's blur"

RowsTask = Callable[[slice], Task]  # gives the kernels of these frames


def computed(task_of: RowsTask, source: Source, shape: Shape, chunk: int = CHUNK) -> np.ndarray:
    """A table in memory."""
    grid = normalize_chunks((chunk, -1, -1), shape)
    with progress.stage(_STAGE):
        return np.asarray(from_tasks(lambda at: task_of(at[0]), [source], grid, "f4").compute())


def filled(task_of: RowsTask, source: Source, shape: Shape, place: Location) -> Any:
    """The table at ``place``, with the chunks that no earlier run has written."""
    with progress.stage(_STAGE, ceil(shape[0] / CHUNK)) as advance:
        table = _table(place, shape)
        spans = (slice(n, min(n + CHUNK, shape[0])) for n in range(0, shape[0], CHUNK))
        missing = (rows for rows in spans if np.isnan(table[rows.start, 0, 0]))
        tasks = (Task(None, setitem, table, rows, task_of(rows)) for rows in missing)
        submit(tasks, [source], advance)
    return table


def as_blur(table: Any, shape: Shape, most_terms: int | None) -> Frames:
    """A table as the blur of a video of this shape."""
    used = np.argwhere((_lazy(table) > 0).any(axis=0).compute())
    return Frames(table, shape, int(np.abs(used - table.shape[1] // 2).max()), most_terms)


def copied(frames: Frames, place: Location | None) -> Frames:
    """The same blur with its table at ``place``, if there is one."""
    if place is None:
        return frames
    table = _table(place, frames.table.shape)
    da.store(_lazy(frames.table), table, lock=False)
    return replace(frames, table=table)


def opened(place: Location, about: dict[str, Any]) -> Frames | None:
    """The blur whose table is at ``place``; None if it is not there."""
    if not place.child("zarr.json").exists():
        return None
    table = zarr.open_array(place.zarr_store(read_only=True), mode="r")
    check_version(dict(table.attrs), FORMAT_VERSION, place)
    return Frames(table, **{**about, "shape": tuple(about["shape"])})


def _table(place: Location, shape: Shape) -> Any:
    return zarr.open_array(
        place.zarr_store(),
        mode="a",
        shape=shape,
        chunks=(CHUNK, *shape[1:]),
        dtype="float32",
        fill_value=np.nan,
        attributes={"format": "bigcp kernels", "format_version": FORMAT_VERSION},
    )


def _lazy(table: Any) -> da.Array:
    return da.from_array(table, chunks=(_READ_AT_ONCE, -1, -1), name=False)
