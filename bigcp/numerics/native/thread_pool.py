"""Threads for the work within one block, where a volume has fewer blocks than there are threads.

Only work whose result does not depend on the number of threads may be shared out.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from itertools import pairwise
from math import prod
from typing import Any

_SLAB_VOXELS, _LEAST_PLANES = 2**17, 6

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("thread pool", default=None)


@contextmanager
def using(threads: int) -> Iterator[None]:
    """A context in which work is shared among so many threads, the calling one included."""
    if threads < 2:
        yield
        return
    with ThreadPoolExecutor(threads - 1, "bigcp-pool") as pool:
        token = _pool.set((pool, threads))
        try:
            yield
        finally:
            _pool.reset(token)


def share(work: Callable[[int, int], object], count: int) -> None:
    """Call ``work(start, stop)`` on runs that together make ``range(count)``."""
    pool, threads = _pool.get() or (None, 1)
    parts = max(min(threads, count), 1)
    own, *others = pairwise(count * n // parts for n in range(parts + 1))
    futures = [pool.submit(work, *run) for run in others] if pool else []
    work(*own)
    for future in futures:
        future.result()


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``map`` for items of unlike cost. The pool starts at the front, and the caller at the end."""
    pool, _ = _pool.get() or (None, 1)
    if pool is None:
        return list(map(function, items))
    futures = [pool.submit(function, item) for item in items]
    pairs = reversed(list(zip(futures, items, strict=True)))
    try:  # in a context of its own, the function does not wait for the pool
        found = [Context().run(function, item) if f.cancel() else f.result() for f, item in pairs]
    finally:
        for future in futures:
            future.cancel()
    return found[::-1]


def slab_planes(shape: Sequence[int]) -> int:
    """The planes in a slab: few enough for the cache, and enough that neighbours cost little."""
    return min(max(_SLAB_VOXELS // prod(shape[1:]), _LEAST_PLANES), shape[0])


def by_slabs(work: Callable[[slice], object], shape: Sequence[int]) -> None:
    """Call ``work`` on runs of planes that together make a block of this shape."""
    step = slab_planes(shape)

    def some(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            work(slice(first, min(first + step, stop)))

    share(some, shape[0])
