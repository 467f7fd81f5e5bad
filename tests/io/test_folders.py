"""A folder's volume has the labels that its files have in common."""

import numpy as np
import pytest
import rasterio
import tifffile

from bigcp import io
from bigcp.errors import InputError


def write_stack(path, values, spacing=0.3):
    labels = {"axes": "ZYX", "spacing": spacing, "unit": "um"}
    tifffile.imwrite(path, values, imagej=True, resolution=(10, 8), metadata=labels)


def test_stacks_keep_their_axes_and_voxel_size(tmp_path, values, part):
    for at in range(3):
        write_stack(tmp_path / f"field{at}.tif", values + at)
    volume = io.open_volume(tmp_path)
    assert volume.dims == ("dim_0", "z", "y", "x")
    assert [volume[dim].step for dim in "zyx"] == pytest.approx([0.3, 0.125, 0.1])
    np.testing.assert_array_equal(part(volume, slice(1, 3), slice(2, 4))[1], values[2:4] + 2)
    assert "left_out" not in volume.encoding


def test_channel_names_are_kept(tmp_path, values):
    for at in range(2):
        labels = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
        tifffile.imwrite(tmp_path / f"z{at}.ome.tif", values[at : at + 2], metadata=labels)
    np.testing.assert_array_equal(io.open_volume(tmp_path).sel(channel="GFP"), values[1:3])


def test_a_voxel_size_that_differs_is_not_claimed(tmp_path, values):
    for at, spacing in enumerate([0.3, 0.5, 0.3]):
        write_stack(tmp_path / f"field{at}.tif", values, spacing)
    volume = io.open_volume(tmp_path)
    assert set(volume.coords) == {"y", "x"}
    assert "the z labels" in volume.encoding["left_out"][0]


def test_geotiffs_keep_their_place_and_each_its_scale(tmp_path, values):
    folder = tmp_path / "bands"
    folder.mkdir()
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    layout = {"width": 22, "height": 18, "count": 1, "dtype": "uint16", "nodata": values[0, 0, 0]}
    for at, plane in enumerate(values):
        with rasterio.open(folder / f"b{at}.tif", "w", **place, **layout) as file:
            file.write(plane, 1)
            file.scales = [0.5**at]
    scaled = np.where(values == values[0, 0, 0], np.nan, values) * 0.5 ** np.c_[:5][..., None]
    io.save_volume(io.open_volume(folder), tmp_path / "all.tif")
    with rasterio.open(tmp_path / "all.tif") as file:
        np.testing.assert_array_equal(file.read(), scaled)
        assert (file.crs, file.transform) == (place["crs"], place["transform"])


def test_one_stray_among_many_is_found_on_opening(tmp_path, values):
    for at in range(130):
        tifffile.imwrite(tmp_path / f"z{at}.tif", values[0, : 9 if at == 6 else None])
    with pytest.raises(InputError, match=r"differ.*z6.tif"):
        io.open_volume(tmp_path)
