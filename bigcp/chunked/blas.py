"""Keep BLAS to one thread during a job, whose blocks use every core already.

After each small product its other threads spin for a while, on cores that other blocks need.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock, _limit = threading.Lock(), ExitStack()
_jobs = 0


@contextmanager
def serial() -> Iterator[None]:
    """The limit is the whole process's, so the last of several jobs at once lifts it."""
    global _jobs
    with _lock:
        if not _jobs:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                _limit.close()
