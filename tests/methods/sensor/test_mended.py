"""The mask of what was filled in holds the defects, and nothing that a scene could have made."""

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

import bigcp
from bigcp.jobs.stored import load_result
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.sensor.spikes import Spikes

NONE = np.ones((1, 1, 1))


def spiked(shape=(6, 48, 96)):
    rng = np.random.default_rng(0)
    values = ndimage.gaussian_filter(rng.normal(size=shape), 3) + rng.normal(0, 0.005, shape)
    hit = np.zeros(shape, bool)
    hit[[1, 2, 4], [9, 24, 40], [47, 48, 80]] = True
    return xr.DataArray(values + hit, {"x": 2.0 * np.arange(shape[2])}, ("z", "y", "x")), hit


def test_the_mask_is_lazy_labelled_counted_and_the_same_in_blocks():
    volume, hit = spiked()
    result = bigcp.deconvolve(volume, kernel=NONE)
    assert result.mended.chunks and result.mended.dtype == bool
    xr.testing.assert_equal(result.mended, volume.copy(data=hit))
    assert any(note.startswith("Filled in: 3 of") for note in result.notes)
    with dask.config.set({"bigcp.block-voxels": 1e4}):
        cut = result.mended
    assert cut.data.npartitions > 1
    np.testing.assert_array_equal(cut, hit)
    assert not bigcp.deconvolve(volume, kernel=NONE, keep_defects=True).mended.any()


def test_a_stored_result_has_the_mask(tmp_path):
    volume, hit = spiked()
    bigcp.deconvolve(volume, kernel=NONE, out=tmp_path / "out.zarr")
    np.testing.assert_array_equal(load_result(tmp_path / "out.zarr", observed=volume).mended, hit)


def test_a_dataset_has_a_mask_for_each_variable():
    volume, hit = spiked()
    mended = bigcp.deconvolve(xr.Dataset({"a": volume, "b": volume - hit}), kernel=NONE).mended
    np.testing.assert_array_equal(mended.a, hit)
    assert not mended.b.any()


def test_colours_share_a_mask_of_what_is_saturated():
    volume, hit = spiked()
    noise = np.random.default_rng(1).normal(0, 0.005, (3, *volume.shape))
    top = float((volume - hit).quantile(0.97))
    colours = np.minimum((volume - hit).values + noise, top)
    result = bigcp.deconvolve(xr.DataArray(colours, dims=("rgb", "time", "y", "x")), kernel=NONE)
    assert "restored together" in " ".join(result.notes)
    np.testing.assert_array_equal(result.mended, [(colours == top).all(axis=0)] * 3)


def test_a_small_bright_object_is_no_spike_in_its_brightest_band():
    rng = np.random.default_rng(0)
    scene = rng.normal(0, 0.01, (24, 24))
    scene[8, 8] += 1
    cube = np.float32([0.1, 0.1, 1, 0.1, 0.1])[:, None, None] * scene
    cube[2, 16, 16] += 1
    found = Spikes(0.3, None, by_band=True).find(cube)
    assert np.argwhere(found).tolist() == [[2, 16, 16]]
    # A sensor that an earlier release stored goes on as it began.
    earlier = Sensor.from_dict({"spikes": {"passing": 0.3, "lasting": None}})
    assert np.argwhere(earlier.read(cube).defective).tolist() == [[2, 8, 8], [2, 16, 16]]
