import threading

import dask
import pytest

from bigcp.chunked.submit import settle


def test_a_failure_is_raised_only_once_the_other_writes_have_ended():
    begun, failed, written = threading.Event(), threading.Event(), []

    def slow():
        begun.set()
        failed.wait()
        threading.Event().wait(0.2)
        written.append("late")

    def fail():
        begun.wait()
        failed.set()
        raise OSError("full")

    with dask.config.set(num_workers=2), pytest.raises(OSError, match="full"):
        settle([dask.delayed(slow)(), dask.delayed(fail)()])
    assert written == ["late"]
