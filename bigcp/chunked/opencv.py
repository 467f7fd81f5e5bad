"""Keep OpenCV to one thread within a task, since the other tasks use every core already."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from bigcp.chunked.process_wide import ProcessWide
from bigcp.errors import RunError
from bigcp.numerics.estimation.flow import opencv


@contextmanager
def _one_thread() -> Iterator[None]:
    if (module := opencv()) is None:
        raise RunError(
            "this job follows a video's motion, and OpenCV cannot be imported where it runs; "
            'install the "video" extra on every worker'
        )
    before = module.getNumThreads()
    module.setNumThreads(1)
    try:
        yield
    finally:
        module.setNumThreads(before)


_limit = ProcessWide(_one_thread)


def serial() -> AbstractContextManager[object]:
    return _limit.held()
