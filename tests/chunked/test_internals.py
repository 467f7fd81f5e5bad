"""What xarray and Dask do not promise still holds."""

from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, Nanny
from distributed.core import Status

from bigcp.chunked import graphs, internals

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
VALUES = np.arange(24.0).reshape(2, 3, 4)


def test_only_loaded_values_are_in_memory(tmp_path):
    volume = xr.DataArray(VALUES, name="v")
    volume.to_zarr(tmp_path, consolidated=False)
    unread = xr.open_zarr(tmp_path, chunks=None, consolidated=False).v
    volumes = (volume, volume.chunk(), unread, unread.compute())
    assert list(map(internals.in_memory, volumes)) == [True, False, False, True]


@pytest.mark.parametrize("inline", [False, True])
def test_the_store_behind_an_array_is_found_until_it_is_calculated_with(inline):
    stored = zarr.create_array({}, data=VALUES)
    array = da.from_array(stored, (1, 3, 2), inline_array=inline)
    assert internals.stored_array(array, graphs.take) is stored
    assert internals.stored_array(array + 1, graphs.take) is None


def test_a_recipe_gives_the_tasks_of_one_chunk():
    array = da.from_array(VALUES, (1, 3, 2)) * 2
    key = (array.name, 1, 0, 1)
    tasks = internals.Recipe(array.dask).tasks([key])
    assert len(tasks) == 2
    np.testing.assert_array_equal(dask.get(tasks, key), 2 * VALUES[1:, :, 2:])
    assert internals.first_task(array.dask.layers[array.name]) is None


def test_the_client_and_its_futures_are_found():
    assert internals.active_client() is None
    with Client(n_workers=0, processes=False, **LOCAL) as client:
        assert internals.active_client() is client
        with dask.config.set(scheduler="threads"):
            assert internals.active_client() is None
        kept, dropped = client.map(abs, [1, 2])
        assert internals.held_keys(client) == {kept.key, dropped.key}
        internals.cancel_keys(client, [dropped.key])
        with pytest.raises(CancelledError):
            dropped.result()
        assert kept.status == "pending"


def test_a_future_that_other_tasks_need_can_be_cancelled():
    with Client(n_workers=0, processes=False, **LOCAL) as client:
        needed = client.submit(abs, -1)
        kept = client.compute(dask.delayed(abs)(dask.delayed(abs)(needed)))
        internals.cancel_keys(client, [needed.key])
        with pytest.raises(CancelledError):
            needed.result()
        client.cluster.scale(1)
        assert kept.result(timeout=60) == 1


def test_a_nanny_that_is_told_so_starts_no_new_worker():
    async def outlive(client):
        async with Nanny(client.scheduler.address, host="127.0.0.1", nthreads=1) as nanny:
            internals.forbid_restart(nanny)
            await nanny.process.process.kill()
            await nanny.finished()
            return nanny.status

    with Client(n_workers=0, processes=False, **LOCAL) as client:
        assert client.sync(outlive, client, callback_timeout=240) == Status.closed
