from contextlib import nullcontext

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bigcp
from bigcp import progress
from bigcp.chunked import blas


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS cannot have two threads")
        yield


def test_the_job_that_ends_last_gives_the_threads_back():
    first, second = blas.serial(), blas.serial()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


@pytest.mark.parametrize("stored", [False, True])
def test_every_stage_of_a_job_has_one_thread(tmp_path, stored):
    seen = []

    def listen(*_):
        seen.append(threads())
        return nullcontext(lambda _: None)

    volume = np.random.default_rng(0).random((8, 32, 32), np.float32)
    with progress.listening(listen):
        bigcp.deconvolve(
            volume, kernel=np.ones((1, 3, 3)), out=tmp_path / "a.zarr" if stored else None
        )
    assert len(seen) > 2 and all(count == {1} for count in seen)
    assert threads() == {2}
