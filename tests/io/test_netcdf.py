import netCDF4
import numpy as np
import pytest
import spectral
import xarray as xr

from bigcp import io
from bigcp.errors import InputError, RunError

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def write(path, values, kind, names=("sst",), units="days since 2000-01-01", calendar="standard"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "Sea"
        for dim, length in {"time": None, "lat": 17, "lon": 21, "ends": 2}.items():
            file.createDimension(dim, length)
        if units:
            time = file.createVariable("time", "f8", ("time",))
            time.setncatts({"units": units, "calendar": calendar, "bounds": "time_ends"})
            time[:] = np.arange(5) * 30
            file.createVariable("time_ends", "f8", ("time", "ends"))[:] = np.zeros((5, 2))
        file.createVariable("lat", "f4", ("lat",))[:] = np.linspace(8, 0, 17)
        file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        for name in names:
            sst = file.createVariable(name, "i2", ("time", "lat", "lon"), fill_value=-99)
            sst.setncatts({"scale_factor": 0.01, "add_offset": 290.0, "grid_mapping": "crs"})
            sst.setncatts({"units": "K", "valid_range": np.array([0, 250], "i2")})
            # An odd number of 16-bit values to a record, which classic files pad.
            sst[:] = np.ma.masked_less(290 + values[:, :17, :21] / 100, 290.2)
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["sst"][:].filled(np.nan)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("units", ["days since 2000-01-01", None])
def test_reads_what_netcdf4_reads(tmp_path, values, kind, units):
    path = write(tmp_path / "a.nc", values, kind, units=units)
    volume = io.open_volume(path)
    np.testing.assert_allclose(volume, by_netcdf4(path), rtol=1e-7)
    with xr.open_dataset(path, engine="netcdf4", decode_coords="all") as expected:
        xr.testing.assert_allclose(volume, expected.sst)


@pytest.mark.parametrize("dtype", [None, "same"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf4_reads_the_output(tmp_path, values, computed, dtype, calendar):
    path = write(tmp_path / "a.nc", values, KINDS[0], calendar=calendar)
    io.save_volume(computed(io.open_volume(path)), tmp_path / "b.nc", dtype=dtype)
    # netCDF4 masks by valid_range, so this fails if that is left in packed units.
    np.testing.assert_allclose(by_netcdf4(tmp_path / "b.nc"), by_netcdf4(path), rtol=1e-7)
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert file["sst"].dtype == ("int16" if dtype else "float32")
        assert (file.title, file["sst"].units, file["time"].calendar) == ("Sea", "K", calendar)
        assert file[file["sst"].grid_mapping].grid_mapping_name == "latitude_longitude"
        assert file["time"][:].tolist() == [0, 30, 60, 90, 120]


def test_time_units_that_name_no_date_stay_numbers(tmp_path, values):
    volume = io.open_volume(write(tmp_path / "a.nc", values, KINDS[3], units="months since 1960"))
    assert (volume.time.units, volume.time.values[1]) == ("months since 1960", 30)


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3]])
def test_several_variables_need_a_choice(tmp_path, values, kind):
    path = write(tmp_path / "a.nc", values, kind, names=("sst", "error"))
    with pytest.raises(InputError, match=r"sst \(5, 17, 21\), error .*--variable"):
        io.open_volume(path)
    with pytest.raises(InputError, match=r"no numeric variable 'ice'.*sst"):
        io.open_volume(path, variable="ice")
    assert io.open_volume(path, variable="error").name == "error"


def test_groups_text_and_a_coordinate_for_every_voxel(tmp_path, values):
    dims = ("band", "y", "x")
    given = xr.DataArray(values, {"band": list("abcdé"), "height": (dims, values / 2)}, dims, "a")
    given.to_netcdf(tmp_path / "a.nc", group="scan/one", engine="netcdf4")
    volume = io.open_volume(tmp_path / "a.nc")
    assert volume.height.chunks
    for name in ("b.nc", "b.zarr"):
        io.save_volume(volume, tmp_path / name)
        xr.testing.assert_identical(io.open_volume(tmp_path / name), given)


def test_running_out_of_room_is_an_error_not_a_crash(tmp_path):
    resource = pytest.importorskip("resource")
    noise = xr.DataArray(np.random.default_rng(0).random((8, 64, 64)))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(RunError, match="could not write"):
            io.save_volume(noise, tmp_path / "a.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


def one_variable(path, kind, dtype, stored, attrs, written=slice(None)):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for dim, length in zip("zyx", stored.shape, strict=True):
            file.createDimension(dim, length)
        variable = file.createVariable("sst", dtype, tuple("zyx"))
        variable[written] = stored[written]
        variable.setncatts(attrs)
    return path


def masked(path):
    with netCDF4.Dataset(path) as file:
        return file["sst"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    "said", [{}, {"valid_range": [20, 200]}, {"valid_min": 50}, {"missing_value": 7}], ids=str
)
def test_what_netcdf4_masks_is_missing(tmp_path, values, kind, dtype, said):
    attrs = {key: np.array(value, dtype) for key, value in said.items()}
    path = one_variable(tmp_path / "a.nc", kind, dtype, values, attrs, written=slice(4))
    volume = io.open_volume(path)
    assert volume[4].isnull().all()
    np.testing.assert_array_equal(volume, masked(path))
    io.save_volume(volume, tmp_path / "b.nc", dtype="same")
    np.testing.assert_array_equal(masked(tmp_path / "b.nc"), masked(path))


@pytest.mark.parametrize("name", ["b.npy", "b.nii"])
def test_a_fill_that_is_never_stated_bars_no_format(tmp_path, values, name):
    volume = io.open_volume(one_variable(tmp_path / "a.nc", "NETCDF4", "u2", values, {}))
    io.save_volume(volume.drop_vars(volume.coords).T, tmp_path / name, dtype="same")
    np.testing.assert_array_equal(io.open_volume(tmp_path / name).values, values.T, strict=True)


@pytest.mark.parametrize("dtype", [None, "same"])
@pytest.mark.parametrize(("stored", "gain"), [("i1", 1), ("i2", 260)])
def test_an_unsigned_range_masks_only_what_it_did(tmp_path, values, dtype, stored, gain):
    unsigned = (values * gain).astype(stored.replace("i", "u"))
    limits = np.array([0, 240 * gain], unsigned.dtype).view(stored)
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": limits}
    path = one_variable(tmp_path / "a.nc", "NETCDF4", stored, unsigned.view(stored), attrs)
    expected = np.where(values > 240, np.nan, unsigned / 2)
    np.testing.assert_array_equal(io.open_volume(path), expected)
    io.save_volume(io.open_volume(path), tmp_path / "b.nc", dtype=dtype)
    np.testing.assert_array_equal(masked(tmp_path / "b.nc"), expected)


def test_a_range_in_floats_is_of_the_unpacked_values(tmp_path, values):
    attrs = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": np.array([210.0, 300.0])}
    volume = io.open_volume(one_variable(tmp_path / "a.nc", "NETCDF4", "i2", values, attrs))
    expected = np.where((values < 20) | (values > 200), np.nan, values / 2 + 200)
    np.testing.assert_array_equal(volume, expected)
    io.save_volume(volume, tmp_path / "b.nc", dtype="same")
    np.testing.assert_array_equal(masked(tmp_path / "b.nc"), expected)


def test_an_overshoot_is_not_masked_in_the_output(tmp_path, values):
    attrs = {"valid_min": np.float32(0), "valid_max": np.float32(250)}
    volume = io.open_volume(one_variable(tmp_path / "a.nc", "NETCDF4", "f4", values, attrs))
    io.save_volume(volume.copy(data=volume.data - 3.5), tmp_path / "b.nc")
    np.testing.assert_array_equal(masked(tmp_path / "b.nc"), values - 3.5)
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert (file["sst"].valid_min, file["sst"].valid_max) == (-2.5, 250)


def test_band_labels_and_places_are_found_in_groups(tmp_path, values):
    waves, good = np.linspace(400, 2400, 5), [1, 1, 0, 1, 1]
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = {"downtrack": 18, "crosstrack": 22, "bands": 5}
        for dim, length in dims.items():
            file.createDimension(dim, length)
        file.createVariable("reflectance", "f4", tuple(dims))[:] = values.transpose(1, 2, 0)
        file.createVariable("sensor/wavelengths", "f4", ("bands",))[:] = waves
        file.createVariable("sensor/good_wavelengths", "u1", ("bands",))[:] = good
        file["sensor/wavelengths"].units = "nm"
        file.createVariable("location/lat", "f8", tuple(dims)[:2])[:] = values[0]
        file.createGroup("other").createDimension("bands", 5)  # the same name, and no more
        file.createVariable("other/fwhm", "f4", ("bands",))[:] = 1
    volume = io.open_volume(tmp_path / "a.nc")
    assert set(volume.coords) == {"wavelength", "bbl", "lat"}
    assert "other/fwhm" in io.output_notes(volume, tmp_path / "b.nc")[0]
    with pytest.warns(UserWarning) as notes:
        io.save_volume(volume, tmp_path / "b.img")
    assert "coordinate lat" in str(notes[1].message)
    header = spectral.envi.read_envi_header(tmp_path / "b.hdr")
    assert (list(map(float, header["wavelength"])), header["bbl"]) == (list(waves), list("11011"))
