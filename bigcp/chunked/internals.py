"""Every use of what xarray and Dask do not promise to keep.

Nothing here falls back quietly: a release that changes one of these names fails in this module, and
in its tests.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import dask.array as da
import dask.base
import numpy as np
from dask.array.core import getter, getter_nofancy
from dask.blockwise import Blockwise
from dask.core import keys_in_tasks
from dask.highlevelgraph import HighLevelGraph, Layer

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client, Nanny


def in_memory(volume: "xr.DataArray") -> bool:
    """False for Dask, and for a file that xarray opened without Dask and has not read yet."""
    return volume.variable._in_memory


def active_client() -> "Client | None":
    """The client that ``dask.compute`` would use."""
    from distributed import Client

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def held_keys(client: "Client") -> set[Any]:
    """The keys of all its futures, with those that a blocked ``dask.compute`` waits for."""
    return set(client.futures.copy())


def cancel_keys(client: "Client", keys: Iterable[Any]) -> None:
    """Whoever waits for one of them gets a CancelledError.

    After ``client.cancel``, a scheduler drops the client if a task that it holds no future of
    needs such a key. So the keys are released instead.
    """

    async def release() -> None:
        for key in keys:
            client._release_key(key)

    client.sync(release)


def forbid_restart(nanny: "Nanny") -> None:
    from distributed.core import Status

    nanny.status = Status.closing_gracefully


def stored_array(array: da.Array, own_getter: Callable[..., Any]) -> Any | None:
    """The zarr array or other array-like that ``array`` merely slices into chunks, if any."""
    layers, origin = array.dask.layers, f"original-{array.name}"
    layer = layers.get(array.name)
    if not isinstance(layer, Blockwise) or set(layers) - {array.name, origin}:
        return None
    if layer.task.func not in (getter, getter_nofancy, own_getter) or layer.task.kwargs.get("lock"):
        return None
    stored = layers[origin][origin] if origin in layers else layer.indices[0][0]  # inlined
    return stored if getattr(stored, "shape", None) == array.shape else None


def array_likes(array: da.Array) -> list[Any]:
    """All that ``da.from_array`` has put into the array's graph."""
    layers = array.dask.layers
    return [layers[name].get(name) for name in layers if str(name).startswith("original-")]


def first_task(layer: Layer) -> Any | None:
    """None for a layer that makes its tasks on demand: asking it would make them all."""
    return None if isinstance(layer, Blockwise) else next(iter(layer.values()), None)


class Recipe:
    """The layers of a graph, from which the tasks behind a few keys can be picked."""

    def __init__(self, graph: HighLevelGraph) -> None:
        self._blockwise = {x.output: x for x in graph.layers.values() if isinstance(x, Blockwise)}
        self._listed = [x for x in graph.layers.values() if not isinstance(x, Blockwise)]

    def __contains__(self, key: Any) -> bool:
        return self._is_blockwise(key) or any(key in layer for layer in self._listed)

    def _is_blockwise(self, key: Any) -> bool:
        return isinstance(key, tuple) and bool(key) and key[0] in self._blockwise

    def _lookup(self, keys: set[Any]) -> dict[Any, Any]:
        generated = {key for key in keys if self._is_blockwise(key)}
        found = {key: x[key] for key in keys - generated for x in self._listed if key in x}
        for name in {key[0] for key in generated}:
            found.update(self._blockwise[name].cull(generated, ())[0])
        return found

    def tasks(self, keys: Iterable[Any], limit: float = np.inf) -> dict[Any, Any]:
        """The tasks that ``keys`` need; the search ends early once it has more than ``limit``."""
        tasks: dict[Any, Any] = {}
        wanted = set(keys)
        while wanted and len(tasks) <= limit:
            found = self._lookup(wanted)
            tasks.update(found)
            needed = keys_in_tasks(self, found.values())  # type: ignore[arg-type]
            wanted = {key for key in needed if key not in tasks}
        return tasks

    def only(self, keys: Iterable[Any]) -> "Recipe":
        return Recipe(HighLevelGraph({"tasks": self.tasks(keys)}, {"tasks": set()}))
