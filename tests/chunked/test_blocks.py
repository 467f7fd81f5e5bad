import threading
import tracemalloc
from dataclasses import replace
from functools import partial
from math import prod

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.task_spec import Task
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

from bigcp import progress
from bigcp.chunked import blocks, submit
from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import plan_blocks, plan_for
from bigcp.chunked.reduce import tree_sum
from bigcp.chunked.regions import extent, widened
from bigcp.chunked.resources import Resources
from bigcp.chunked.source import Source
from bigcp.methods import auto
from bigcp.methods.settings import Settings
from bigcp.methods.tuning import Finding
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.cp import Taps

VALUES = np.random.default_rng(0).random((2, 7, 12, 10), np.float32)
JOB = BlockJob(partial(maximum_filter, size=(3, 5, 7)), (1, 2, 3), lambda shape: 8 * prod(shape))
EXPECTED = maximum_filter(VALUES, size=(1, 3, 5, 7))


def cut(source, block):
    return replace(plan_for(source, JOB), block=block)


@given(st.tuples(*[st.integers(3, 12)] * 3), st.booleans())
def test_any_blocks_give_what_one_block_gives(block, from_store):
    source = Source(
        da.from_zarr(zarr.array(VALUES, chunks=(2, 4, 12, 5))) if from_store else VALUES
    )
    written = np.zeros_like(VALUES)
    blocks.run(source, JOB, cut(source, block), written.__setitem__)
    np.testing.assert_array_equal(written, EXPECTED)
    np.testing.assert_array_equal(blocks.lazy(source, JOB, cut(source, block)), EXPECTED)


def test_only_the_chosen_regions_are_done_and_each_is_counted(monkeypatch):
    monkeypatch.setattr(submit, "_LEAST_BATCH", 1)
    source, written, counted = Source(VALUES), [], []
    plan = cut(source, (2, 3, 3))
    chosen = list(plan.regions())[::2]

    def listener(name, total):
        counted.append(-total)
        return progress.nullcontext(counted.append)

    with progress.listening(listener):
        blocks.run(source, JOB, plan, lambda region, values: written.append(region), chosen)
    assert sorted(written) == chosen
    assert counted == [-len(chosen)] + [1] * len(chosen)


def test_tasks_are_made_a_batch_at_a_time_and_a_failure_stops_the_rest():
    made, done = [], []

    def work(number):
        if number == 0:
            raise KeyboardInterrupt
        done.append(number)

    def tasks():
        for number in range(10**6):
            made.append(number)
            yield Task(None, work, number)

    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        submit.submit(tasks(), [], lambda count: None)
    assert len(done) < len(made) <= 256
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("bigcp")]


@pytest.mark.parametrize("count", [1, 8, 9, 100, 4100])
def test_a_tree_sums_in_float64(count):
    shares = (Task(None, np.float32, [2**24, 1]) for _ in range(count))
    with dask.config.set(scheduler="sync"):
        assert tree_sum(shares, []).tolist() == [count * 2**24, count]


def test_the_graph_of_ten_terabytes_has_no_task_until_it_is_needed():
    huge = zarr.full((10_000, 16_000, 16_000), 3, chunks=(64, 128, 128), dtype="f4")
    source = Source(da.from_zarr(huge))
    with dask.config.set({"bigcp.block-voxels": 2**21}):
        result = blocks.lazy(source, replace(JOB, function=np.negative))
    assert result.npartitions > 10**6
    assert not any(layer.is_materialized() for layer in result.dask.layers.values())


@pytest.mark.parametrize("chunks", [(1, 700, 700), (32, 64, 64), (48, 350, 350)])
@pytest.mark.parametrize("copies", [0, 8])
def test_the_predicted_peak_holds(tmp_path, chunks, copies):
    """With no copies, reading or writing sets the peak; with eight, the work does."""
    values = np.random.default_rng(0).random((48, 700, 700), np.float32)
    source = Source(da.from_zarr(zarr.array(values, chunks=chunks, store=tmp_path / "in")))
    job = BlockJob(
        lambda block: np.stack([block] * copies).max(0) if copies else -block,
        (4, 8, 8),
        lambda s: 4 * (copies + 1) * prod(s),
    )
    budget = Resources(0, 1, 100 * 2**20)
    plan = plan_blocks(source.shape, job, stored=source.chunk_shape, resources=budget)
    measured = measured_peak(source, job, plan, tmp_path / "out")
    assert 0.4 * plan.peak_bytes <= measured <= plan.peak_bytes <= budget.task_bytes


@pytest.mark.parametrize("role", ["space", "band"])
def test_the_predicted_peak_holds_for_a_real_restoration(tmp_path, role):
    rng = np.random.default_rng(0)
    values = np.linspace(1, 2, 32)[:, None, None] * rng.random((20, 20)).repeat(8, 0).repeat(8, 1)
    values = (values + rng.normal(0, 0.05, values.shape)).astype(np.float32)
    values[5, 70:90, 70:90] = np.nan
    source = Source(da.from_zarr(zarr.array(values, chunks=(8, 32, 32), store=tmp_path / "in")))
    settings = Settings(roles=(role, "space", "space"), noise=0.05, alpha=0.01)
    taps = Taps.separable([[1.0], [0.2, 0.6, 0.2], [0.2, 0.6, 0.2]])
    job = auto.learn(Source(values[:, :40, :40]), settings, Finding(Uniform(taps))).job()
    budget = Resources(0, 1, 32 * 2**20)
    plan = plan_blocks(source.shape, job, stored=source.chunk_shape, resources=budget)
    measured = measured_peak(source, job, plan, tmp_path / "out")
    assert 0.3 * plan.peak_bytes <= measured <= plan.peak_bytes <= budget.task_bytes


def measured_peak(source, job, plan, path):
    """Of the tasks with the largest halos. NumPy and Numba both report to tracemalloc."""
    out = zarr.create_array(path, shape=plan.shape, chunks=plan.chunks, dtype="f4")
    regions = sorted(plan.regions(), key=lambda r: prod(extent(widened(r, job.halo, plan.shape))))
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            blocks.run(source, job, plan, out.__setitem__, regions[-2:])
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
