import json
import shutil

import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.errors import InputError
from bigcp.jobs.stored import load_result


@pytest.mark.parametrize("suffix", ["zarr", "ome.zarr", "nc", "tif", "img", "nii", "npy"])
@pytest.mark.parametrize("dims", [("z", "y", "x"), ("x", "time", "y"), ("a", "b", "c")])
def test_a_result_comes_back_from_any_format(suffix, dims, tmp_path, quick):
    """A cube, so that its shape cannot tell which axis is which."""
    cube = xr.DataArray(np.random.default_rng(0).random((9, 9, 9), "f4"), dims=dims, name="v")
    bigcp.save_volume(cube, tmp_path / "in.zarr")
    expected = bigcp.deconvolve(cube, **quick)
    written = bigcp.deconvolve(tmp_path / "in.zarr", out=tmp_path / f"out.{suffix}", **quick)
    for result in (written, load_result(tmp_path / f"out.{suffix}")):
        xr.testing.assert_allclose(result.restored, expected.restored, atol=1e-5)
        xr.testing.assert_allclose(result.kernel.to_xarray(), expected.kernel.to_xarray())
        assert result.alpha == expected.alpha


@pytest.mark.parametrize("colours", [{}, {"channel": 3}])
def test_a_result_comes_back_from_a_video(colours, volume, tmp_path, quick):
    clip = (200 * volume[:, :32, :48] + 20).rename(z="time").expand_dims(colours).astype("u1")
    options = quick | {"noise": 2, "alpha": 1}
    result = bigcp.deconvolve(clip, out=tmp_path / "out.mp4", **options)
    expected = bigcp.deconvolve(clip, **options).restored.clip(0, 255)
    assert result.restored.dims == clip.dims
    assert float(abs(result.restored - expected).mean()) < 5  # the codec is lossy


def test_the_variable_and_the_names_of_the_run_are_used_again(volume, tmp_path, quick):
    small = volume[:, :16, :16]
    xr.Dataset({"a": small, "b": -small}).to_zarr(tmp_path / "in.zarr", consolidated=False)
    named = bigcp.open_volume(tmp_path / "in.zarr", variable="b", dims="time,y,x")
    bigcp.deconvolve(named, out=tmp_path / "out.zarr", **quick)
    xr.testing.assert_equal(load_result(tmp_path / "out.zarr")._observed, named)


def test_what_cannot_be_loaded_says_why(volume, source, undisturbed, tmp_path, quick):
    bigcp.deconvolve(volume[:, :16, :16], out=tmp_path / "out.zarr", **quick)
    with pytest.raises(InputError, match=r"in memory.*--input"):
        load_result(tmp_path / "out.zarr")
    with pytest.raises(InputError, match="no kernel or settings"):
        load_result(source)
    with pytest.raises(InputError, match="the input that this result was made from"):
        load_result(undisturbed, observed=volume[:4])


def test_a_file_is_not_taken_for_a_volume_that_was_derived_from_it(source, tmp_path, quick):
    mirrored = bigcp.open_volume(source)[:, ::-1]
    bigcp.deconvolve(mirrored, out=tmp_path / "out.zarr", **quick)
    with pytest.raises(InputError, match="does not hold the values"):
        load_result(tmp_path / "out.zarr")


def test_a_newer_result_is_refused_and_not_replaced(source, undisturbed, tmp_path):
    root = shutil.copytree(undisturbed, tmp_path / "out.zarr") / "zarr.json"
    stored = json.loads(root.read_text())
    stored["attributes"]["bigcp"]["format_version"] = 99
    root.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="upgrade bigcp"):
        load_result(root.parent)
    with pytest.raises(InputError, match="upgrade bigcp"):
        bigcp.deconvolve(source, out=root.parent, overwrite=True)
