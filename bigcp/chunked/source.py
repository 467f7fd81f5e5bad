"""One channel of a volume, from which tasks take the regions they need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from bigcp.chunked import graphs
from bigcp.chunked.internals import Recipe
from bigcp.chunked.readers import GraphReader, MixedReader, Reader, StoreReader, assemble, touched
from bigcp.chunked.regions import Region, Shape, extent, inside, intersection

_VIEW_SHAPE = (64, 256, 256)
# An array-like that names no chunks, and that Dask was told to take in pieces larger than this,
# is a contiguous file, of which any part can be read.
_CONTIGUOUS_BYTES = 2**27


class Source:
    """A ``(*batch, n0, n1, n2)`` array, read as floats with NaN for what is missing.

    Where the array comes from a store, each task reads its own region with ``reader``: no chunk
    waits in memory for a neighbour. Where it is in memory or costly to compute, ``reader`` is None,
    and tasks depend on its chunks in the ordinary way.
    """

    def __init__(self, array: da.Array | np.ndarray) -> None:
        self.array = array if isinstance(array, da.Array) else _as_views(array)
        self.shape: Shape = self.array.shape
        self.dtype = np.dtype(np.float32 if np.can_cast(array.dtype, np.float32) else np.float64)
        self._edges = graphs.chunk_edges(self.array)
        self.chunk_shape: Shape = tuple(map(int, self.array.chunksize))
        self.reader: Reader | None = None
        self.sequential = sequential = graphs.is_sequential(self.array)
        if (stored := graphs.stored_array(self.array)) is not None:
            self.chunk_shape = _decoded_shape(stored, self.array) or self.chunk_shape
            self.reader = StoreReader(stored, self.chunk_shape, self.dtype, sequential)
        elif graphs.is_cheap_to_repeat(self.array):
            recipe = Recipe(self.array.dask)
            name, size = self.array.name, self.array.itemsize
            self.reader = GraphReader(recipe, name, self._edges, self.dtype, size, sequential)
        if self.reader and sequential:  # all sources of one opened video share its decoded frames
            self.reader = replace(self.reader, token=self.array.name)

    def task(self, region: Region) -> Task:
        """A task, to be nested in another, that gives the region as a new C-contiguous array."""
        region = tuple(slice(*s.indices(n)[:2]) for s, n in zip(region, self.shape, strict=True))
        if self.reader is not None:
            return Task(None, self.reader.within(region).read, region)
        indices, places = zip(*touched(region, self._edges), strict=True)
        chunks = [TaskRef((self.array.name, *index)) for index in indices]
        return Task(None, _from_chunks, region, self.dtype, places, *chunks)

    def shifted(self, region: Region, shift: Sequence[int]) -> Task:
        """The same of the volume moved by ``shift`` on its last axes, with NaN all around it."""
        steps = (0,) * (len(self.shape) - len(shift)) + tuple(shift)
        wanted = tuple(slice(s.start - d, s.stop - d) for s, d in zip(region, steps, strict=True))
        known = intersection(wanted, tuple(slice(0, n) for n in self.shape))
        if min(extent(known)) <= 0:
            return Task(None, np.full, extent(region), np.nan, self.dtype)
        return Task(None, _surrounded, self.task(known), inside(known, wanted), extent(region))

    def delayed(self, region: Region) -> Delayed:
        name = layer_name("read")
        return Delayed(name, graph_of(name, {name: self.task(region)}, [self]))


class Mixed(Source):
    """A function of some channels of ``whole``, whose first axis holds them.

    All that are made of one ``whole`` share its decoded chunks. ``mix`` may keep the first axis,
    for a job that takes the channels together.
    """

    def __init__(
        self, whole: Source, channels: slice, mix: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._whole, self._channels, self._mix = whole, channels, mix
        self.array, self.dtype = whole.array, whole.dtype
        self.sequential = whole.sequential
        self.shape, self.chunk_shape = whole.shape[1:], whole.chunk_shape[1:]
        self.reader = whole.reader and MixedReader(whole.reader, channels, mix)

    def task(self, region: Region) -> Task:
        return Task(None, self._mix, self._whole.task((self._channels, *region)))


def layer_name(purpose: str) -> str:
    return f"{graphs.PREFIX}{purpose}-{uuid4().hex}"


def graph_of(name: str, tasks: Mapping[Any, Task], sources: Sequence[Source]) -> HighLevelGraph:
    """A layer of tasks on top of whatever their sources need."""
    layer = {key: Task(key, task.func, *task.args) for key, task in tasks.items()}
    needed: list[Any] = [source.array for source in sources if source.reader is None]
    return HighLevelGraph.from_collections(name, layer, dependencies=needed)


def _from_chunks(
    region: Region, dtype: np.dtype, places: Sequence[Region], *chunks: np.ndarray
) -> np.ndarray:
    return assemble(region, dtype, zip(places, chunks, strict=True))


def _surrounded(values: np.ndarray, place: Region, shape: Shape) -> np.ndarray:
    if values.shape == shape:
        return values
    block = np.full(shape, np.nan, values.dtype)
    block[place] = values
    return block


def _as_views(array: np.ndarray) -> da.Array:
    """Like ``da.from_array``, which would copy and hash the whole volume."""
    name = layer_name("memory")
    chunks = normalize_chunks((1,) * (array.ndim - 3) + _VIEW_SHAPE, array.shape)
    keys = product([name], *(range(len(sizes)) for sizes in chunks))
    places = zip(keys, slices_from_chunks(chunks), strict=True)
    views = {key: DataNode(key, array[place]) for key, place in places}
    return da.Array(views, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def _decoded_shape(stored: Any, array: da.Array) -> Shape | None:
    """The unit that the store decodes, if known: in a sharded zarr array, the inner chunk."""
    own = getattr(stored, "chunks", None)
    if isinstance(own, tuple) and len(own) == array.ndim and all(isinstance(n, int) for n in own):
        return own
    if prod(array.chunksize) * array.itemsize > _CONTIGUOUS_BYTES:
        return (1,) * (array.ndim - 1) + array.shape[-1:]
    return None
