"""Compute an array a few blocks at a time, so that writing it takes flat memory."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from bigcp import progress
from bigcp.chunked.regions import Region, extent
from bigcp.chunked.submit import settle
from bigcp.io.lazy import slab_chunks

_BATCH_BYTES = 2**26
_WORKER_BATCH = 1024


def as_dask(values: Any) -> da.Array:
    if isinstance(values, da.Array):
        return values
    values = np.asarray(values)
    return da.from_array(_View(values), slab_chunks(values.shape, values.itemsize), name=False)


def tiles(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Region]:
    """The regions of a regular grid, in C order."""
    spans = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, chunks, strict=True)
    ]
    return itertools.product(*spans)


def blocks(values: Any) -> Iterator[tuple[Region, np.ndarray]]:
    """Each block of ``values`` with its region, computed once and brought to this process."""
    if not isinstance(values, da.Array):
        for region in tiles(values.shape, slab_chunks(values.shape, values.itemsize)):
            yield region, values[region]
        return
    size = int(math.prod(values.chunksize)) * values.itemsize
    for batch in _batches(values, min(max(_BATCH_BYTES // size, 2), _WORKER_BATCH)):
        regions, tasks = zip(*batch, strict=True)
        for region, block in zip(regions, dask.compute(*tasks), strict=True):
            yield region, np.asarray(block).reshape(extent(region))


def store(values: da.Array, write: Callable[[Region, np.ndarray], None]) -> None:
    """Call the picklable ``write`` on each block, where the block is computed."""
    call = dask.delayed(_call, pure=False)
    writer = dask.delayed(write, traverse=False)
    for batch in _batches(values, _WORKER_BATCH):
        settle([call(writer, region, task) for region, task in batch])


def _call(write: Callable[[Region, np.ndarray], None], region: Region, block: np.ndarray) -> None:
    write(region, block)


def _batches(values: da.Array, size: int) -> Iterator[list[tuple[Region, Any]]]:
    regions = da.core.slices_from_chunks(values.chunks)
    pairs = zip(regions, values.to_delayed().flat, strict=True)
    with progress.stage("writing", len(regions)) as advance:
        while batch := list(itertools.islice(pairs, size)):
            yield batch
            advance(len(batch))


class _View:
    """Keeps Dask from copying a whole NumPy array, which may be a memory map, up front."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.shape = values, values.shape
        self.dtype, self.ndim = values.dtype, values.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.values[key]
