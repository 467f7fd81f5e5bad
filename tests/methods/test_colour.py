import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.numerics.operators import colour

PHOTO = data.astronaut()[20:160, 150:320].astype("f4")
SHARP = np.stack([PHOTO[n : n + 128, 2 * n : 2 * n + 144] for n in range(8)])
BELL = np.exp(-0.5 * (np.arange(-5, 6) / 1.4) ** 2)
KERNEL = np.outer(BELL, BELL)[None] / BELL.sum() ** 2
DIMS = ("time", "y", "x", "channel")


def recorded(sharp=SHARP, widths=(1.4, 1.4, 1.4), noise=3.0):
    soft = [ndimage.gaussian_filter(sharp[..., n], (0, w, w)) for n, w in enumerate(widths)]
    noisy = np.random.default_rng(0).normal(np.stack(soft, -1), noise)
    return xr.DataArray(noisy.astype("f4"), dims=DIMS)


def subsampled(volume):
    """As 4:2:0 video is."""
    grey = volume.values.mean(-1, keepdims=True)
    colour = ndimage.zoom(
        volume.values - grey, (1, 0.5, 0.5, 1), order=1, grid_mode=True, mode="nearest"
    )
    return volume.copy(
        data=grey + ndimage.zoom(colour, (1, 2, 2, 1), order=1, grid_mode=True, mode="nearest")
    )


def error(volume):
    return float(np.sqrt(np.mean(np.square(np.asarray(volume) - SHARP))))


def how(result):
    return result._estimates[0].model.colour


@pytest.mark.parametrize("halved", [False, True])
def test_together_is_better_than_one_by_one(halved):
    observed = subsampled(recorded()) if halved else recorded()
    result = bigcp.deconvolve(observed, kernel=KERNEL)
    apart = [bigcp.restore(observed[..., n], KERNEL) for n in range(3)]
    assert how(result).halved == halved
    assert error(result.restored) < error(np.stack(apart, -1)) < 0.8 * error(observed)


def test_one_kernel_is_found_and_each_channel_has_its_noise():
    result = bigcp.deconvolve(recorded(noise=np.array([3, 3, 4])))
    kernels = result.kernel.to_xarray()
    assert (kernels.isel(channel=0) == kernels).all()
    assert error(result.restored) < 0.8 * error(recorded())
    np.testing.assert_allclose(result.noise, [3, 3, 4], rtol=0.2)
    assert any("share one kernel" in note for note in result.notes)


def test_channels_that_blur_differently_get_a_kernel_each():
    result = bigcp.deconvolve(recorded(SHARP[:4, :96, :96], widths=(1.1, 1.1, 2.0)))
    peaks = result.kernel.to_xarray().max(DIMS[:3])
    assert not how(result)
    assert peaks[2] < 0.6 * peaks[0]


def striped():
    observed = recorded()
    observed[..., 0] += np.random.default_rng(1).normal(0, 12, 144).astype("f4")
    return observed


def holed():
    observed = recorded()
    observed[:, 40:50, 40:50, 1] = np.nan
    return observed


@pytest.mark.parametrize(
    "make",
    [
        lambda: recorded(np.stack([SHARP[..., 0], SHARP[:, ::-1, :, 1], SHARP[..., ::-1, 2]], -1)),
        lambda: recorded(noise=np.array([2, 2, 8])),
        striped,
        holed,
    ],
    ids=["three scenes", "one is noisier", "one has stripes", "one has holes"],
)
def test_unlike_channels_stay_apart(make):
    assert not how(bigcp.deconvolve(make().chunk(), kernel=KERNEL))


def test_bars_and_holes_stay_as_they_are():
    observed = recorded()
    observed[:, :16], observed[2, 60:70, 60:70] = 0, np.nan
    result = bigcp.deconvolve(observed, kernel=KERNEL)
    assert how(result)
    np.testing.assert_array_equal(result.restored[:, :16], 0)
    np.testing.assert_array_equal(np.isnan(result.restored), np.isnan(observed))


def test_a_block_at_an_odd_place_leaves_no_seam():
    observed = subsampled(recorded())
    observed["time"] = np.datetime64("2020-01-01") + np.arange(8)  # no motion, so no panes
    job = bigcp.deconvolve(observed.chunk(), kernel=KERNEL)._estimates[0].job()
    values, (_, rows, columns) = np.moveaxis(observed.values, -1, 0), job.halo
    whole = job.function(values)[..., 31 + rows :, 17 + columns :]
    part = job.function(values[..., 31:, 17:].copy(), (0, 31, 17))[..., rows:, columns:]
    np.testing.assert_allclose(part, whole, atol=2e-3 * 255)


def test_the_mix_keeps_noise_white_and_is_undone():
    np.testing.assert_allclose(colour.MIX @ colour.MIX.T, np.eye(3) / 3, atol=1e-12)
    np.testing.assert_allclose(colour.UNMIX @ colour.MIX, np.eye(3), atol=1e-12)
