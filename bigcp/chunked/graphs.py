"""What a Dask array is made of, found without building the task of every chunk."""

from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import Layer
from dask.task_spec import DataNode, TaskRef

from bigcp.chunked import internals

# Layers of our own start with this. They are too costly to compute again for each neighbour.
PREFIX = "bigcp-"

_TASKS_PER_CHUNK = 48  # a chain of element-wise steps has fewer; a stencil or a global mean more
_LITERAL_BYTES = 2**12


def take(stored: Any, region: tuple[slice, ...]) -> np.ndarray:
    """Dask folds later indexing into its own getters, but gives this one whole chunks only."""
    return stored[region]


def stored_array(array: da.Array) -> Any | None:
    """The zarr array or other array-like that ``array`` merely slices into chunks, if any."""
    return internals.stored_array(array, take)


def is_sequential(array: da.Array) -> bool:
    """Whether it comes from a store that decodes a chunk only after earlier ones, as a video."""
    return any(getattr(stored, "in_sequence", False) for stored in internals.array_likes(array))


def is_cheap_to_repeat(array: da.Array) -> bool:
    """Whether each chunk is a short chain of tasks on a store, rather than data in memory."""
    layers = array.dask.layers
    # A peer-to-peer rechunk runs only under the scheduler's eye.
    if any(name.startswith((PREFIX, "rechunk-p2p")) for name in layers):
        return False
    if any(map(_holds_data, layers.values())):
        return False
    middle = (array.name, *(n // 2 for n in array.numblocks))
    limit = _TASKS_PER_CHUNK + len(layers)
    tasks = internals.Recipe(array.dask).tasks([middle], limit)
    needed = {key for task in tasks.values() for key in getattr(task, "dependencies", ())}
    return len(tasks) <= limit and needed <= tasks.keys()  # or else it refers to a future


def _holds_data(layer: Layer) -> bool:
    value = internals.first_task(layer)
    value = value.value if isinstance(value, DataNode) else value
    if isinstance(value, np.ndarray):
        return value.ndim >= 3 or value.nbytes > _LITERAL_BYTES
    return isinstance(value, TaskRef)  # a future is one


def chunk_edges(array: da.Array) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(accumulate(sizes, initial=0)) for sizes in array.chunks)
