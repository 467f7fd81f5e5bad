"""Keep BLAS to one thread during a job, whose blocks use every core already.

After each small product its other threads spin for a while, on cores that other blocks need.
"""

from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits

from bigcp.chunked.process_wide import ProcessWide

_limit = ProcessWide(lambda: threadpool_limits(1, "blas"))


def serial() -> AbstractContextManager[object]:
    return _limit.held()
