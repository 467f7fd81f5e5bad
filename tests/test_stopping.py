"""Ctrl-C ends the long loops of a running task, and never lands in a library's code."""

import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
from dask.task_spec import Task

import bigcp
from bigcp import stopping
from bigcp.chunked.submit import submit
from bigcp.chunked.threads import InterruptiblePool
from bigcp.methods import poisson
from bigcp.methods.finders import neighbours
from bigcp.methods.model import Model
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.parts import Basis
from bigcp.numerics.psf.cp import Taps

VALUES = np.random.default_rng(0).random((3, 32, 32), np.float32)
POINT, SENSOR = Uniform(Taps.identity()), Sensor(sigma=0.01)
LONG_WORK = {
    "tv": lambda folder: Model.usual(POINT, SENSOR, Basis()).solve(VALUES),
    "photons": lambda folder: poisson.usual(POINT, SENSOR, 0.0).solve(VALUES),
    "frames": lambda folder: neighbours.kernel_of(VALUES[0], VALUES[1], 5),
    "encoding": lambda folder: bigcp.save_volume(
        xr.DataArray(VALUES), folder / "a.mkv", dtype="uint8"
    ),
}


def wait_for_ctrl_c():
    for _ in range(2000):
        try:
            stopping.check()
        except KeyboardInterrupt:
            return
        time.sleep(0.01)
    raise AssertionError("Ctrl-C never came")


def interrupted(work):
    """Run ``work`` within a task, once Ctrl-C has come. Gives its result, if it got to one."""
    started, results = threading.Event(), []

    def task():
        started.set()
        wait_for_ctrl_c()
        results.append("begun")
        results.append(work())

    def ctrl_c(count):
        raise KeyboardInterrupt

    with dask.config.set(scheduler="threads", num_workers=2), pytest.raises(KeyboardInterrupt):
        submit([Task(None, task), Task(None, started.wait, 20)], [], ctrl_c)
    assert results[0] == "begun"
    return results[1:]


@pytest.mark.parametrize("name", LONG_WORK)
def test_long_work_ends_at_ctrl_c(name, tmp_path):
    assert interrupted(lambda: LONG_WORK[name](tmp_path)) == []
    assert not any(tmp_path.iterdir())
    LONG_WORK[name](tmp_path)  # it was Ctrl-C that ended it, and only in that thread


def test_a_librarys_call_is_left_to_end(tmp_path):
    def write_and_read():
        bigcp.save_volume(xr.DataArray(VALUES), tmp_path / "a.zarr")
        return bigcp.open_volume(tmp_path / "a.zarr").values

    (values,) = interrupted(write_and_read)
    np.testing.assert_array_equal(values, VALUES)


def test_tasks_that_have_not_begun_are_dropped():
    with pytest.raises(KeyboardInterrupt), InterruptiblePool(1) as pool:
        pool.submit(wait_for_ctrl_c)
        waiting = pool.submit(time.sleep, 0)
        raise KeyboardInterrupt
    assert waiting.cancelled()
