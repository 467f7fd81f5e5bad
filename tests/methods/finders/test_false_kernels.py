"""A codec's errors and a scene's own softness are not taken for a disc, a lag or a halo."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.numerics.psf.parametric import difference


def blurred(sharp, deviation):
    return sharp.copy(data=ndimage.gaussian_filter(sharp.values, (0, deviation, deviation)))


@pytest.mark.parametrize("name", ["astronaut", "camera"], ids=["disc", "lag"])
def test_a_gaussian_under_a_codec_is_no_other_shape(scenes, name):
    sharp = scenes.pan(name)
    observed = scenes.through_h264(blurred(sharp, 2), 23)
    result = bigcp.deconvolve(observed)
    found, bell = result.kernel.to_xarray().values[0], scenes.bell(2, half=8)
    assert difference(found, np.outer(bell, bell)) < 0.25
    assert np.abs(found - found[::-1, ::-1]).max() < 1e-6
    assert scenes.gain(result.restored, observed, sharp) > 0.5


@pytest.mark.parametrize("rank", [None, 16])
def test_soft_fur_is_no_halo_however_generous_the_rank(scenes, rank):
    sharp = xr.DataArray(data.chelsea()[None, ..., 1] / 255, dims=("time", "y", "x"))
    bell = scenes.bell(1.5) / scenes.bell(1.5).sum()
    observed = scenes.through(sharp, np.outer(bell, bell), 0.008)
    assert bigcp.estimate_kernel(observed, varies=(), rank=rank).rank == 1


def test_the_comb_of_interlaced_video_is_no_blur_along_y():
    picture = data.camera()[100:300, 150:350] / 255
    fields = np.array([picture[n : n + 128, n : n + 128] for n in range(24)])
    frames = np.where(np.arange(128)[:, None] % 2, fields[1::2], fields[::2])
    noisy = np.random.default_rng(0).normal(frames, 0.01)
    result = bigcp.deconvolve(xr.DataArray(noisy, dims=("time", "y", "x")))
    assert result.sensor.interlaced
    assert np.std(result.restored.values - frames) < 0.011
