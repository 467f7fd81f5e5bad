"""The search for a volume's files misses none for what else its graph holds, or says so."""

import threading

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.errors import InputError
from bigcp.jobs import origins

VALUES = np.ones((2, 8, 8))


def found(array):
    return [place.url for place in origins.origins(xr.DataArray(array))]


class Stubborn:
    def __init__(self, held=None):
        self.held = held

    def __reduce__(self):
        raise RuntimeError("not to be pickled")


def first(values, *others):
    return values


@pytest.mark.parametrize("obstacle", [threading.Lock(), Stubborn(), type("Local", (), {})()])
def test_what_does_not_pickle_hides_no_input(obstacle, source):
    stored = da.from_zarr(source, component="cells")
    blocked = da.map_blocks(first, da.ones_like(stored), obstacle, name="a", meta=VALUES)
    for array in (blocked + stored, stored + blocked):
        with pytest.raises(InputError, match="is the input"):
            bigcp.save_volume(array, source, overwrite=True)


def test_files_behind_handles_closures_and_stubborn_objects_are_found(tmp_path):
    path = str(tmp_path / "in.nc")
    xr.DataArray(VALUES, name="v").to_netcdf(path, engine="h5netcdf")
    with h5py.File(path) as file:
        assert found(da.from_array(file["v"], name=False)) == [path]
    with netCDF4.Dataset(path) as file:
        assert found(da.from_array(file["v"], name=False, lock=threading.Lock())) == [path]
    for task in (dask.delayed(lambda: path)(), dask.delayed(first)(Stubborn(path))):
        assert found(da.from_delayed(task, VALUES.shape, float)) == [path]


@pytest.mark.filterwarnings("error:bigcp")
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_xarrays_lazy_arrays_are_seen_through_but_labels_are_not_read(engine, chunks, tmp_path):
    path, other = str(tmp_path / "in.nc"), tmp_path / "other"
    other.touch()
    xr.DataArray(VALUES, attrs={"history": str(other)}).to_netcdf(path, engine=engine)
    with xr.open_dataarray(path, engine=engine, chunks=chunks) as volume:
        assert [place.url for place in origins.read_origins(volume[1:])] == [path]
        assert volume.attrs


def test_what_cannot_be_looked_into_is_named():
    sealed = (n for n in ())
    array = da.ones(VALUES.shape).map_blocks(first, sealed, name="a", meta=VALUES)
    with pytest.warns(UserWarning, match="cannot tell which file a generator"):
        found(array)


def test_a_broken_search_stops_the_write(monkeypatch, tmp_path):
    monkeypatch.setattr(origins, "_location", lambda item: item.renamed_by_a_library)
    with pytest.raises(AttributeError):
        bigcp.save_volume(VALUES, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
