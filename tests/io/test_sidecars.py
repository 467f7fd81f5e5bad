import numpy as np
import pytest
import rasterio
import xarray as xr

from bigcp import io
from bigcp.errors import InputError

PLACE = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def by_gdal(path, values, driver="GTiff", **options):
    with rasterio.open(path, "w", driver, 22, 18, 5, dtype="uint16", **PLACE, **options) as raster:
        raster.write(values)
    return path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_overviews_masks_and_world_files_go_with_the_old_tiff(tmp_path, values):
    path = by_gdal(tmp_path / "a.tif", values, TFW="YES", PROFILE="BASELINE")
    with (
        rasterio.Env(TIFF_USE_OVR=True, GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(path, "r+") as raster,
    ):
        raster.write_mask(values[0] > 100)
        raster.build_overviews([2])
    before = names(tmp_path)
    assert {"a.tfw", "a.tif.ovr", "a.tif.msk", "a.tif.aux.xml"} <= set(before)
    with pytest.raises(InputError, match="NaN"):
        io.save_volume(xr.DataArray(values * np.nan), path, dtype="uint8", overwrite=True)
    assert names(tmp_path) == before
    io.save_volume(xr.DataArray(values), path, overwrite=True)
    assert names(tmp_path) == ["a.tif"]


@pytest.mark.parametrize(("suffix", "name"), [("ADD", "a.img"), ("REPLACE", "a.img.hdr")])
def test_the_other_header_goes_with_the_old_envi_file(tmp_path, values, suffix, name):
    by_gdal(tmp_path / "a.img", values * 0, "ENVI", SUFFIX=suffix, INTERLEAVE="BIP")
    io.save_volume(xr.DataArray(values), tmp_path / name, overwrite=True)
    assert len(names(tmp_path)) == 2
    with rasterio.open(tmp_path / "a.img") as raster:
        np.testing.assert_array_equal(raster.read(), values)


def test_what_may_belong_to_another_file_stays(tmp_path, values):
    for name in ("a.png", "a.wld", "b.tfw"):
        (tmp_path / name).write_text("theirs")
    for name in ("a.tif", "a.tif", "b.tif"):
        io.save_volume(xr.DataArray(values), tmp_path / name, overwrite=True)
    assert names(tmp_path) == ["a.png", "a.tif", "a.wld", "b.tfw", "b.tif"]


def test_a_side_file_that_gdal_writes_along_stays(tmp_path, values):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    mapping = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    coords = {"y": np.arange(18) / 8, "x": np.arange(22) / 8, "crs": mapping}
    for _ in range(2):
        io.save_volume(
            xr.DataArray(values, coords, ("band", "y", "x")), tmp_path / "a.tif", overwrite=True
        )
        with rasterio.open(tmp_path / "a.tif") as raster:
            assert "ob_tran" in raster.crs.to_proj4()
