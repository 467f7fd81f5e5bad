import fsspec
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.warp
import rioxarray
import xarray as xr
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

from bigcp import io
from bigcp.errors import InputError

NORTH_UP = Affine(30.1, 0, 500_000.7, 0, -29.9, 4_000_000.3)
ROTATED = Affine(24, 18, 500_000, 18, -24, 4_000_000)

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)


def write(path, values, transform=NORTH_UP, scales=(0.5,) * 5, **options):
    profile = {"crs": "EPSG:32618", "transform": transform, "dtype": values.dtype, **options}
    with rasterio.open(path, "w", "GTiff", 22, 18, 5, **profile) as raster:
        raster.write(values)
        raster.scales, raster.offsets, raster.descriptions = scales, (10,) * 5, list("abcde")
        for band in raster.indexes:
            raster.update_tags(band, wavelength=400 + band, wavelength_units="nm")
    return path


@pytest.mark.parametrize("scales", [(0.5,) * 5, (1, 2, 3, 4, 5)])
@pytest.mark.parametrize("name", ["b.tif", "b.img"])
def test_same_gives_the_same_raster(tmp_path, values, computed, scales, name):
    volume = io.open_volume(write(tmp_path / "a.tif", values, scales=scales, nodata=7))
    physical = np.where(values == 7, np.nan, values * np.reshape(scales, (5, 1, 1)) + 10)
    np.testing.assert_array_equal(volume, physical)
    io.save_volume(computed(volume), tmp_path / name, dtype="same")
    with rasterio.open(tmp_path / name) as raster:
        np.testing.assert_array_equal(raster.read(), values, strict=True)
        assert (raster.crs.to_epsg(), raster.nodata, raster.scales) == (32618, 7, scales)
        assert raster.transform.almost_equals(NORTH_UP, 1e-8)
        assert raster.descriptions[1][0] == "b" and float(raster.tags(2)["wavelength"]) == 402


@pytest.mark.parametrize("transform", [NORTH_UP, ROTATED])
@pytest.mark.parametrize("via", ["b.zarr", "b.nc", "b.img"])
def test_a_crop_keeps_its_place_through_other_formats(tmp_path, values, transform, via):
    volume = io.open_volume(write(tmp_path / "a.tif", values, transform))
    io.save_volume(volume[:, 3::2, 4::2].transpose("y", "x", "band"), tmp_path / via)
    io.save_volume(io.open_volume(tmp_path / via), tmp_path / "c.tif")
    with rasterio.open(tmp_path / "c.tif") as raster:
        assert raster.crs.to_epsg() == 32618
        centre = raster.transform * (2.5, 1.5)
        np.testing.assert_allclose(centre, transform * (8.5, 5.5), rtol=0, atol=1e-4)
        np.testing.assert_array_equal(raster.read(), values[:, 3::2, 4::2] / 2 + 10)


def test_rioxarray_agrees_both_ways(tmp_path, values):
    path = write(tmp_path / "a.tif", values, nodata=7)
    io.save_volume(io.open_volume(path), tmp_path / "b.zarr")
    ours = xr.open_zarr(tmp_path / "b.zarr", decode_coords="all").volume
    assert ours.rio.crs.to_epsg() == 32618 and ours.rio.transform().almost_equals(NORTH_UP)
    with rioxarray.open_rasterio(path) as theirs:
        io.save_volume(theirs, tmp_path / "c.tif")  # undecoded: the packing is in its attributes
    xr.testing.assert_allclose(io.open_volume(tmp_path / "c.tif").variable, ours.variable)


def test_longitude_and_latitude_make_a_geotiff(tmp_path, values):
    lon = ("lon", 10 + np.arange(22) / 4, {"units": "degrees_east"})
    grid = xr.DataArray(values, {"lon": lon, "lat": 50 - np.arange(18) / 2}, ("time", "lat", "lon"))
    io.save_volume(grid, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert (raster.crs.to_epsg(), raster.xy(2, 4)) == (4326, (11, 49))
    with pytest.raises(InputError, match="unevenly spaced"):
        io.check_writable(grid.isel(lat=[0, 1, 5]), tmp_path / "b.tif")


def test_a_mask_and_control_points(tmp_path, values):
    points = [GroundControlPoint(row, row * row, 10.0 + row, 50.0) for row in range(3)]
    path = write(tmp_path / "a.tif", values, None, gcps=points)
    with rasterio.open(path, "r+") as raster:
        raster.write_mask(values[0] > 30)
    io.save_volume(io.open_volume(path), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as raster:
        np.testing.assert_array_equal(raster.read_masks(3) > 0, values[0] > 30)
        assert [(p.col, p.x) for p in raster.gcps[0]] == [(0, 10), (1, 11), (4, 12)]
        assert raster.gcps[1].to_epsg() == 32618


def centre_in_degrees(path):
    with rasterio.open(path) as raster:
        middle = [[np.mean(raster.bounds[at::2])] for at in (0, 1)]
        return np.ravel(rasterio.warp.transform(raster.crs, "EPSG:4326", *middle))


@pytest.mark.parametrize("name", ["b.tif", "b.img"])
@pytest.mark.parametrize(("unit", "size"), [("m", 1), ("km", 1000), ("feet", 0.3048)])
def test_coordinates_in_any_unit_of_length(tmp_path, values, name, unit, size):
    mapping = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": 15.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 500_000 / size,
        "false_northing": 0.0,
    }
    sides = {"y": 5e6 - 3000 * np.arange(18), "x": 6e5 + 3000 * np.arange(22)}
    coords = {dim: (dim, metres / size, {"units": unit}) for dim, metres in sides.items()}
    grid = xr.DataArray(values, coords | {"crs": ((), 0, mapping)}, ("band", "y", "x"))
    io.save_volume(grid, tmp_path / name)
    middle = [[sides[dim].mean()] for dim in "xy"]
    expected = np.ravel(rasterio.warp.transform("EPSG:32633", "EPSG:4326", *middle))
    np.testing.assert_allclose(centre_in_degrees(tmp_path / name), expected, atol=1e-6)


def test_a_satellites_scan_angles(tmp_path, values):
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -75.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
    }
    coords = {
        dim: (
            dim,
            start + step * (np.arange(length) - (length - 1) / 2),
            {"units": "rad", "axis": dim.upper()},
        )
        for dim, start, step, length in [("y", 0.09534, -5e-5, 18), ("x", -0.024052, 5e-5, 22)]
    }
    grid = xr.DataArray(values, coords | {"crs": ((), 0, mapping)}, ("band", "y", "x"))
    io.save_volume(grid, tmp_path / "a.tif")
    place = pyproj.Proj(proj="geos", h=35786023, lon_0=-75, sweep="x", ellps="GRS80")
    expected = place(-0.024052 * 35786023, 0.09534 * 35786023, inverse=True)
    np.testing.assert_allclose(centre_in_degrees(tmp_path / "a.tif"), expected, atol=1e-4)


def ground(path, row, column):
    with rasterio.open(path) as raster:
        points = raster.gcps[0]
        how = RPCTransformer(raster.rpcs) if raster.rpcs else GCPTransformer(points)
        with how as transformer:
            return transformer.xy(row, column)


ONE = [1.0] + [0.0] * 19
CONTROL_POINTS = {
    "rpcs": {
        "rpcs": RPC(0, 1, 45, 1, ONE, np.roll(ONE, 2), 9, -9, 10, 1, ONE, np.roll(ONE, 1), 11, 11)
    },
    "gcps": {
        "gcps": [
            GroundControlPoint(r, c, 10 + c / 9, 50 - r / 7) for r, c in [(0, 0), (0, 20), (16, 3)]
        ]
    },
}


@pytest.mark.parametrize(
    ("kind", "transform"), [("rpcs", None), ("rpcs", NORTH_UP), ("gcps", None)]
)
@pytest.mark.parametrize("via", ["b.tif", "b.zarr", "b.img"])
def test_control_points_and_rpcs_follow_a_crop(tmp_path, values, kind, transform, via):
    crs = "EPSG:32618" if transform else "EPSG:4326" if kind == "gcps" else None
    path = write(tmp_path / "a.tif", values, transform, crs=crs, **CONTROL_POINTS[kind])
    io.save_volume(io.open_volume(path)[:, 3:, 4::2], tmp_path / via)
    io.save_volume(io.open_volume(tmp_path / via)[:, 2:], tmp_path / "c.tif")
    np.testing.assert_allclose(ground(tmp_path / "c.tif", 1, 3), ground(path, 6, 10), atol=1e-6)
    with rasterio.open(tmp_path / "c.tif") as raster:
        assert raster.count == 5 and raster.transform.is_identity == (transform is None)


def pages(path, planes, transforms):
    for at, (plane, transform) in enumerate(zip(planes, transforms, strict=True)):
        more = {"APPEND_SUBDATASET": "YES"} if at else {}
        with rasterio.open(
            path, "w", "GTiff", 22, 18, 1, "EPSG:32618", transform, "uint16", **more
        ) as raster:
            raster.write(plane, 1)
    return path


def test_pages_on_one_grid_are_a_stack_and_others_a_choice(tmp_path, values):
    volume = io.open_volume(pages(tmp_path / "a.tif", values, [NORTH_UP] * 5))
    np.testing.assert_array_equal(volume, values)
    assert volume.rio.crs.to_epsg() == 32618 and volume.rio.transform().almost_equals(NORTH_UP)
    path = pages(tmp_path / "b.tif", values[:2], [NORTH_UP, ROTATED])
    with pytest.raises(InputError, match=r"0 \(1, 18, 22\).*--variable"):
        io.open_volume(path)
    fsspec.filesystem("memory").pipe_file("pages/b.tif", path.read_bytes())
    for place in (path, "memory://pages/b.tif"):
        second = io.open_volume(place, variable="1")
        assert (second[0] == values[1]).all() and second.rio.transform() == ROTATED


def test_overviews_and_masks_are_no_pages(tmp_path, values):
    with rasterio.open(pages(tmp_path / "a.tif", values[:1], [NORTH_UP]), "r+") as raster:
        raster.write_mask(values[0] > 30)
        raster.build_overviews([2])
    expected = np.where(values[:1] > 30, values[:1], np.nan)
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.tif"), expected)


def test_band_metadata_become_coordinates_and_go_back(tmp_path, values):
    with rasterio.open(write(tmp_path / "a.tif", values), "r+") as raster:
        raster.update_tags(3, BBL=0, remark="wet")
        for band in raster.indexes:
            raster.update_tags(band, gain=f"g{band}", STATISTICS_MEAN=1)
            raster.update_tags(band, ns="IMAGERY", FWHM_UM=0.01)
    volume = io.open_volume(tmp_path / "a.tif")
    assert volume.bbl.values.tolist() == [1, 1, 0, 1, 1] and volume.fwhm.units == "Micrometers"
    with pytest.warns(UserWarning, match="band tag remark"):
        io.save_volume(volume[1:], tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as raster:
        kept = {"bbl": "0", "gain": "g3", "fwhm": "0.01", "wavelength": "403.0"}
        assert raster.tags(2).items() >= kept.items() and "STATISTICS_MEAN" not in raster.tags(2)
