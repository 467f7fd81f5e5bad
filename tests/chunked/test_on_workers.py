"""Blocks and the alternating method on real worker processes."""

import time
from dataclasses import replace
from functools import partial
from math import prod

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.task_spec import Task
from distributed import Client
from scipy.ndimage import gaussian_filter, maximum_filter

from bigcp.chunked import blocks, resources, scratch, submit, workspace
from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import plan_for
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods.alternating import algorithm as alternating
from bigcp.methods.alternating import state as alternating_state
from bigcp.methods.settings import Settings

VALUES = gaussian_filter(np.random.default_rng(0).random((12, 30, 28), np.float32), 1)
JOB = BlockJob(partial(maximum_filter, size=5), (2, 2, 2), lambda shape: 8 * prod(shape))


@pytest.fixture(scope="module")
def client():
    sizes = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GiB"}
    with Client(host="127.0.0.1", dashboard_address=None, **sizes) as client:
        yield client


@pytest.fixture
def stored(tmp_path):
    return da.from_zarr(zarr.array(VALUES, chunks=(1, 30, 28), store=tmp_path / "in.zarr"))


def files(folder):
    return len(list(folder.iterdir()))


def remembered(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_the_plan_comes_from_the_workers(client):
    found = resources.available()
    assert (found.workers, found.threads) == (2, 2)
    assert found.limit_for(found.task_bytes) == pytest.approx(2**30, rel=1e-3)
    with dask.config.set(scheduler="threads"):
        assert resources.available().workers == 0


def test_a_worker_that_could_stay_paused_is_refused(client, stored, monkeypatch):
    small = {"workers": {"one": {"memory_limit": 512 * 2**20, "nthreads": 1}}}
    monkeypatch.setattr(client, "scheduler_info", lambda n_workers: small)
    with pytest.raises(InputError, match="give each worker 640"):
        plan_for(Source(stored), JOB)


@pytest.mark.parametrize("kind", ["store", "flipped", "futures", "ndarray", "p2p"])
def test_every_kind_of_source_reaches_the_workers(client, stored, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(submit, "_LEAST_BATCH", 1)
    arrays = {
        "store": lambda: stored,
        "flipped": lambda: stored[::-1][::-1] * 1,
        "futures": stored.persist,
        "ndarray": lambda: VALUES,
        "p2p": lambda: stored.rechunk((12, 15, 14), method="p2p"),
    }
    source = Source(arrays[kind]())
    plan = replace(plan_for(source, JOB), block=(6, 10, 10) if kind == "store" else (12, 15, 28))
    out = zarr.create_array(tmp_path / "out.zarr", shape=plan.shape, chunks=plan.block, dtype="f4")
    blocks.run(source, JOB, plan, out.__setitem__)
    np.testing.assert_array_equal(out[:], maximum_filter(VALUES, 5))
    np.testing.assert_array_equal(blocks.lazy(source, JOB, plan), out[:])


def test_a_task_that_fails_once_is_tried_again(client, tmp_path):
    def flaky(folder):
        tries = len(list(folder.iterdir()))
        (folder / str(tries)).touch()
        if not tries:
            raise OSError("try again")

    submit.submit([Task(None, flaky, tmp_path)], [], lambda count: None)
    assert files(tmp_path) == 2


def test_the_scheduler_sees_a_bounded_part_and_an_interrupt_cancels_it(client, tmp_path):
    def slow(path):
        time.sleep(0.05)
        path.touch()

    def interrupt(count):
        seen.append(remembered(client))
        raise KeyboardInterrupt

    seen = []
    with pytest.raises(KeyboardInterrupt):
        submit.submit((Task(None, slow, tmp_path / str(i)) for i in range(10**5)), [], interrupt)
    client.gather(client.map(abs, range(4), priority=-10))  # these run after whatever is left
    assert files(tmp_path) < 128 < seen[0] <= 400


@pytest.mark.parametrize("in_memory", [True, False])
def test_alternating_agrees_with_one_local_block(client, tmp_path, monkeypatch, in_memory):
    values = np.pad(VALUES, [(0, 0), (0, 110), (0, 100)], "symmetric")
    stored = da.from_zarr(zarr.array(values, chunks=(5, 40, 50), store=tmp_path / "in.zarr"))
    settings = Settings(support=(3, 5, 5), rank=2, noise=0.01)
    knobs = alternating.Alternating(max_iterations=10, discrepancy_stop=False, image_steps=1)
    with dask.config.set(scheduler="sync"):
        expected = alternating.solve(Source(values), settings, knobs)[0].compute()

    tasks, one_round = [], alternating._round

    def counted(*arguments):
        one_round(*arguments)
        tasks.append(remembered(client))

    monkeypatch.setattr(alternating, "_round", counted)
    monkeypatch.setattr(alternating_state, "_REMEMBERED_STEPS", 3)
    if not in_memory:
        monkeypatch.setattr(workspace, "_HELD_BYTES", 2**30)
    with dask.config.set({"bigcp.block-voxels": 150_000}):
        restored, _ = alternating.solve(Source(stored), settings, knobs)
    assert restored.npartitions > 1
    assert (Source(restored).reader is None) == in_memory
    np.testing.assert_allclose(restored, expected, atol=1e-4 * np.ptp(values))
    assert min(tasks[-3:]) <= max(*tasks[:3], 20)  # finished tasks take a moment to be forgotten


def test_no_temporary_folder_serves_workers_that_may_be_elsewhere(client, monkeypatch):
    monkeypatch.setattr(client, "scheduler_info", lambda: {"address": "tcp://head.invalid:8786"})
    with pytest.raises(InputError, match="pass out="):
        scratch.temporary(1)
