"""Run any number of tasks, with only a bounded number known to the scheduler at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.callbacks import Callback
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from bigcp import progress
from bigcp.chunked.resources import active_client, local_threads
from bigcp.chunked.source import Source, graph_of, layer_name
from bigcp.chunked.threads import InterruptiblePool
from bigcp.progress import Advance

if TYPE_CHECKING:
    from distributed import Client

_TASKS_PER_THREAD = 8
_LEAST_BATCH = 256
_RETRIES = 2


def submit(tasks: Iterable[Task], sources: Sequence[Source], advance: Advance) -> None:
    """Run tasks for their effects. On any exception, Ctrl-C included, the rest are dropped."""
    client = active_client()
    if client is None:
        _on_threads(tasks, sources, advance)
    else:
        _on_cluster(client, tasks, sources, advance)


def gathered(array: da.Array, stage: str) -> np.ndarray:
    """Compute it as a stage. A cluster does not say how many of its chunks are done."""
    if active_client():
        with progress.stage(stage):
            return array.compute()
    keys = set(flatten(array.__dask_keys__()))
    with progress.stage(stage, len(keys)) as advance:
        ours = (None, None, None, _counter(keys, advance), None)
        return array.compute(callbacks=[*Callback.active, ours])


def settle(writes: Sequence[Delayed]) -> None:
    """Like ``dask.compute``, but a failure is raised only once nothing is being written."""
    if client := active_client():
        from distributed import wait

        futures = client.compute(writes)
        wait(futures)
        client.gather(futures)
    else:
        with InterruptiblePool(local_threads()) as pool:
            dask.compute(*writes, scheduler="threads", pool=pool)


def batches(
    tasks: Iterable[Task], sources: Sequence[Source], threads: Callable[[], int]
) -> Iterator[tuple[HighLevelGraph, list[Any]]]:
    """Graphs and their keys. ``threads`` is asked anew for each, since workers come and go."""
    tasks = iter(tasks)
    while some := list(islice(tasks, max(_LEAST_BATCH, _TASKS_PER_THREAD * threads()))):
        name = layer_name("block")
        layer = {(name, i): task for i, task in enumerate(some)}
        yield graph_of(name, layer, sources).cull(set(layer)), list(layer)


def _on_threads(tasks: Iterable[Task], sources: Sequence[Source], advance: Advance) -> None:
    with InterruptiblePool(local_threads()) as pool:
        for graph, keys in batches(tasks, sources, local_threads):
            callbacks = [(None, None, None, _counter(set(keys), advance), None)]
            dask.threaded.get(graph, keys, pool=pool, callbacks=callbacks)


def _counter(keys: set[Any], advance: Advance) -> Callable[..., None]:
    return lambda key, *state: advance(1) if key in keys else None


def _on_cluster(
    client: "Client", tasks: Iterable[Task], sources: Sequence[Source], advance: Advance
) -> None:
    from distributed import as_completed

    finishing = as_completed(loop=client.loop)
    pending: set[Any] = set()

    def wait_until(left: int) -> None:
        while len(pending) > left:
            future = next(finishing)
            if future.status != "finished":
                future.result()
            pending.remove(future)
            advance(1)

    try:
        for graph, keys in batches(tasks, sources, lambda: sum(client.nthreads().values())):
            for future in client.get(graph, keys, sync=False, retries=_RETRIES):
                pending.add(future)
                finishing.add(future)
            # The next batch goes out while half of this one is left, so no worker waits for it.
            wait_until(len(keys) // 2)
        wait_until(0)
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))
