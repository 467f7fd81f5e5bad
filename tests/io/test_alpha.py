"""Opacity is not restored, and comes back as it was."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image
from rasterio.enums import ColorInterp

import bigcp
from bigcp import io

PLACE = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
BLUR = {"kernel": np.outer([1, 2, 1], [1, 2, 1])[None] / 16, "alpha": 0.1, "noise": 1.0}


@pytest.fixture
def rgba(values):
    opacity = np.minimum(np.arange(22) * 51, 255) * np.ones((18, 1))
    return np.dstack([*values[:3], opacity]).astype("uint8")


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif"])
@pytest.mark.parametrize("kind", ["unassalpha", "assocalpha"])
@pytest.mark.parametrize("samples", [[0, 1, 2, 3], [0, 3]], ids=["rgb", "grey"])
def test_tiff(tmp_path, rgba, computed, name, kind, samples):
    stack, model = (
        np.stack([rgba, rgba[::-1]])[..., samples],
        ["minisblack", "rgb"][len(samples) > 2],
    )
    tifffile.imwrite(
        tmp_path / "a.tif", stack, photometric=model, extrasamples=[kind], planarconfig="contig"
    )
    volume = io.open_volume(tmp_path / "a.tif")
    np.testing.assert_array_equal(volume, stack[..., :-1].squeeze())
    io.save_volume(computed(volume)[:, 2:], tmp_path / name, dtype="same")
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert [extra.name.lower() for extra in tiff.pages[0].extrasamples] == [kind]
        np.testing.assert_array_equal(tiff.asarray(), stack[:, 2:])
    np.testing.assert_array_equal(io.open_volume(tmp_path / name).alpha, stack[:, 2:, :, -1])


@pytest.mark.parametrize("samples", [[0, 1, 2, 3], [0, 3]], ids=["rgb", "grey"])
@pytest.mark.parametrize("gain", [np.uint8(1), np.uint16(257)])
def test_png_through_zarr_and_netcdf(tmp_path, rgba, samples, gain):
    picture = np.ascontiguousarray(rgba[..., samples] * gain)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(picture))
    for source, copy in [("a.png", "b.nc"), ("b.nc", "c.zarr"), ("c.zarr", "d.tif")]:
        io.save_volume(io.open_volume(tmp_path / source), tmp_path / copy)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "d.tif"), picture, strict=True)
    assert "the alpha band" in io.output_notes(io.open_volume(tmp_path / "a.png"), "e.img")[0]


def test_a_run_restores_the_colours_alone(tmp_path, rgba):
    Image.fromarray(rgba).save(tmp_path / "a.png")
    result = bigcp.deconvolve(tmp_path / "a.png", out=tmp_path / "b.tif", dtype="uint16", **BLUR)
    written = tifffile.imread(tmp_path / "b.tif")
    assert result.restored.shape == (18, 22, 3) and (written[..., :3] != rgba[..., :3]).any()
    np.testing.assert_array_equal(written[..., 3], rgba[..., 3].astype(int) * 257)


@pytest.mark.parametrize("dtype", [None, "same"])
def test_in_a_geotiff_it_is_the_mask(tmp_path, rgba, dtype):
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 22, 18, 4, dtype="uint8", **PLACE
    ) as raster:
        raster.write(rgba.transpose(2, 0, 1))
    result = bigcp.deconvolve(tmp_path / "a.tif", out=tmp_path / "b.tif", dtype=dtype, **BLUR)
    assert result.restored.shape == (3, 18, 22)
    with rasterio.open(tmp_path / "b.tif") as raster:
        assert raster.colorinterp[::3] == (ColorInterp.red, ColorInterp.alpha)
        np.testing.assert_array_equal(raster.read(4), rgba[..., 3])
        np.testing.assert_array_equal(raster.read_masks(1) > 0, rgba[..., 3] > 0)


def test_a_fourth_band_of_data_is_not_taken_for_alpha(tmp_path, values):
    data = values[:4].astype("uint8")
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 22, 18, 4, dtype="uint8", **PLACE
    ) as raster:
        raster.write(data)
        assert raster.colorinterp[3] == ColorInterp.alpha  # GDAL's default
    tifffile.imwrite(tmp_path / "b.tif", data, photometric="rgb", planarconfig="separate")
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(io.open_volume(tmp_path / name), data)
    io.save_volume(io.open_volume(tmp_path / "a.tif"), tmp_path / "c.tif")
    io.save_volume(xr.DataArray(data.T, dims=("y", "x", "channel")), tmp_path / "d.tif")
    for name in ("c.tif", "d.tif"):
        with tifffile.TiffFile(tmp_path / name) as tiff:
            assert tiff.pages[0].extrasamples == (0,)


@pytest.mark.parametrize("dtype", [None, "same", "int16"])
@pytest.mark.parametrize("bands", [[0, 1, 2, 3], [0, 1, 2, 0, 1, 3]], ids=["rgb", "five bands"])
def test_gdal_masks_what_the_alpha_band_hides(tmp_path, rgba, computed, dtype, bands):
    shape = {"count": len(bands), "height": 18, "width": 22, "dtype": "uint8"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **shape, **PLACE) as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
        file.write(rgba[..., bands].transpose(2, 0, 1))
    volume, hidden = computed(io.open_volume(tmp_path / "a.tif")), rgba[..., 3] == 0
    if dtype is None:
        volume[:, 5, 9], hidden[5, 9] = np.nan, True
    io.save_volume(volume, tmp_path / "b.tif", dtype=dtype)
    with rasterio.open(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.dataset_mask() == 0, hidden)
        np.testing.assert_array_equal(file.read_masks(1) == 0, hidden)
        np.testing.assert_array_equal(file.read(len(bands)), rgba[..., 3])
    np.testing.assert_array_equal(io.open_volume(tmp_path / "b.tif"), volume)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "b.tif"]
