"""What other programs find in OME-TIFF and OME-Zarr. ome-types checks the XML against the model."""

import nibabel as nib
import numpy as np
import ome_types
import pytest
import tifffile
import xarray as xr
import zarr

import bigcp
from bigcp import io

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def model(path):
    return ome_types.from_xml(tifffile.tiffcomment(path))


def notes(volume, path):
    return " ".join(io.output_notes(volume, path))


@pytest.fixture
def film():
    values = np.random.default_rng(0).integers(0, 999, (3, 4, 2, 6, 8), "u2")
    coords = {"position": list("ABCD"), "channel": ["DAPI", "GFP"]}
    coords["x"] = ("x", 0.25 * np.arange(8), {"units": "µm"})
    return xr.DataArray(values, coords, ("time", "position", "channel", "y", "x"), name="cells")


@pytest.mark.parametrize(
    ("index", "medium", "kind", "mode"),
    [
        (1.518, "Oil", "confocal", "LaserScanningConfocalMicroscopy"),
        (1.406, "Other", "widefield", "WideField"),
    ],
)
def test_the_optics_are_in_omes_own_fields(tmp_path, film, index, medium, kind, mode):
    optics = {"numerical_aperture": 1.3, "immersion_index": index, "microscope": kind}
    io.save_volume(film[:, 0].assign_attrs(optics), tmp_path / "a.ome.tif")
    (image,) = (whole := model(tmp_path / "a.ome.tif")).images
    assert image.instrument_ref.id == whole.instruments[0].id
    lens = image.objective_settings
    (objective,) = whole.instruments[0].objectives
    assert (objective.id, objective.lens_na, objective.immersion.value) == (lens.id, 1.3, medium)
    assert lens.refractive_index == index
    assert [channel.acquisition_mode.value for channel in image.pixels.channels] == [mode] * 2


def test_an_objectives_other_fields_come_back(tmp_path, film):
    io.save_volume(film[:, 0].assign_attrs(numerical_aperture=1.4), path := tmp_path / "a.ome.tif")
    more = 'Model="Plan &amp; Apo" NominalMagnification="63.0" Iris="true" LensNA'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("LensNA", more).encode())
    io.save_volume(io.open_volume(path), tmp_path / "b.ome.tif")
    assert model(tmp_path / "b.ome.tif").instruments == model(path).instruments


@pytest.mark.parametrize(
    "text", ["a\x1b\0b", 'a &amp; <b c="d">', "µ\n\ufffe\ud800", "]]>&#1;"], ids=ascii
)
def test_any_text_gives_valid_xml(tmp_path, film, text):
    volume = film[:, 0].assign_coords(channel=np.array([text, "GFP"], object)).rename(text)
    io.save_volume(volume.assign_attrs(description=text), tmp_path / "a.ome.tif")
    (image,) = model(tmp_path / "a.ome.tif").images
    seen = "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in text)
    assert image.name == image.description == image.pixels.channels[0].name == seen
    assert ("control characters" in notes(volume, tmp_path / "a.ome.tif")) == (seen != text)
    assert io.open_volume(tmp_path / "a.ome.tif").channel.values.tolist() == [text, "GFP"]


@pytest.mark.parametrize("has_depth", [False, True])
def test_each_position_is_an_image(tmp_path, film, has_depth):
    volume = (
        xr.concat([film, film + 1], "z").transpose("time", "position", ...) if has_depth else film
    )
    io.save_volume(volume, path := tmp_path / "a.ome.tif")
    images = model(path).images
    assert [image.name for image in images] == [f"cells {name}" for name in "ABCD"]
    assert {(image.pixels.size_z, image.pixels.physical_size_x) for image in images} == {
        (1 + has_depth, 0.25)
    }
    np.testing.assert_array_equal(tifffile.imread(path, series=2), volume[:, 2])
    np.testing.assert_array_equal(io.open_volume(path, variable="2"), volume[:, 2])
    back = io.open_volume(path)
    xr.testing.assert_equal(back.transpose(*volume.dims), volume)
    assert back.name == "cells"


def test_a_result_of_several_positions_lies_on_its_input(tmp_path, film):
    volume = xr.concat([film, film + 1], "z").rename(time="t", channel="c")
    options = {"kernel": np.ones((1, 1, 1)), "noise": 1e-3, "alpha": 0}
    result = bigcp.deconvolve(volume, out=tmp_path / "a.ome.tif", **options)
    xr.testing.assert_allclose(result.restored, volume.astype("f4"), atol=1)


def test_positions_are_never_depth_without_a_word(tmp_path, film):
    io.save_volume(film, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert "Z" not in tiff.series[0].axes
    io.save_volume(film[:, :, 0], tmp_path / "a.ome.zarr")
    (multiscale,) = zarr.open_group(tmp_path / "a.ome.zarr").attrs["ome"]["multiscales"]
    assert [axis.get("type") for axis in multiscale["axes"]] == ["time", None, "space", "space"]
    assert io.open_volume(tmp_path / "a.ome.zarr").dims == film[:, :, 0].dims
    assert "depth" not in notes(film[:, :, 0], tmp_path / "a.ome.zarr")
    io.save_volume(film, tmp_path / "a.nii")
    assert nib.load(tmp_path / "a.nii").shape[2] == 4
    for name in ("b.ome.zarr", "a.nii"):
        assert "no axis for position" in notes(film, tmp_path / name)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_window_shows_what_each_channel_holds(tmp_path, film, version, dtype):
    volume = (film[:, 0] * xr.DataArray([3.0, -0.5], dims="channel")).chunk(time=1, y=4)
    volume = volume.where(volume != volume[0, 0, 0, 0]) if dtype == "f4" else volume.round()
    volume.encoding["zarr_format"] = version
    io.save_volume(volume, tmp_path / "a.ome.zarr", dtype=dtype)
    attrs = zarr.open_group(tmp_path / "a.ome.zarr").attrs
    for at, channel in enumerate(attrs.get("ome", attrs)["omero"]["channels"]):
        ends = [np.nanmin(volume[:, at]), np.nanmax(volume[:, at])]
        assert [channel["window"][key] for key in ("start", "end")] == ends
        assert [channel["window"][key] for key in ("min", "max")] == (
            ends if dtype == "f4" else [-32768, 32767]
        )
