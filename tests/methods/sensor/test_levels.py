"""Noise whose level changes by shot or date, or with the signal; and what looks like it."""

import dask
import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.methods.sensor import uneven
from bigcp.numerics import chance


def test_a_noisy_date_does_as_well_as_alone(scenes, shot):
    taken = shot("cube", planes=12)
    levels = xr.DataArray([0.002, 0.01, 0.002], dims="time")
    noise = np.random.default_rng(0).normal(size=(3, *taken.clean.shape))
    series = levels * xr.DataArray(noise, dims=("time", *taken.clean.dims)) + taken.clean
    result = bigcp.deconvolve(series, kernel=taken.kernel)
    assert result.noise == pytest.approx(0.002, rel=0.15)
    assert any("far noisier" in note for note in result.notes)
    for date, restored in zip(series, result.restored, strict=True):
        assert taken.psnr(restored) > taken.psnr(taken.given(date).restored) - 1


@pytest.mark.parametrize("noisy", [slice(20, 28), slice(0, 18)])
def test_a_noisy_shot_hides_no_blur_and_is_not_harmed(scenes, shot, noisy):
    taken, is_noisy = shot("video", planes=28), np.zeros(28, bool)
    is_noisy[noisy] = True
    clip = taken.noisy(np.where(is_noisy, 0.04, 0.006)[:, None, None])
    restored = bigcp.deconvolve(clip).restored
    gains = np.array([taken.psnr(restored, n) - taken.psnr(clip, n) for n in range(28)])
    assert gains.min() > 0 and gains[is_noisy].mean() > 1 and gains[~is_noisy].mean() > 2


def test_any_chunking_finds_the_same_levels(shot):
    taken = shot("cube", planes=6)
    clean = taken.clean.pad(x=(0, 120), mode="symmetric").expand_dims(time=2)
    levels = np.reshape([0.002, 0.012], (2, 1, 1, 1))
    series = clean + np.random.default_rng(0).normal(0, levels, clean.shape)
    results = []
    for voxels in (1e9, 3e4):
        with dask.config.set({"bigcp.block-voxels": voxels}):
            results.append(bigcp.deconvolve(series.chunk(x=7), kernel=taken.kernel).restored)
    assert results[1].data.npartitions > results[0].data.npartitions
    np.testing.assert_allclose(*results, atol=2e-3 * np.ptp(clean.values))


def scrolling_text():
    page = Image.new("L", (128, 160), 230)
    for top in range(0, 160, 12):
        ImageDraw.Draw(page).text(
            (0, top), "sphinx of black quartz " * 2, 20, ImageFont.load_default(11)
        )
    return np.array([np.asarray(page)[3 * n : 3 * n + 128] for n in range(4)])


@pytest.mark.parametrize(
    "scene",
    [
        scrolling_text,
        lambda: np.array([data.grass()[n : n + 256, :256] for n in range(0, 12, 3)]),
        lambda: np.tile(np.random.default_rng(1).uniform(0, 255, (128, 128)), (4, 1, 1)),
    ],
)
def test_texture_is_no_louder_noise(scene):
    values = np.random.default_rng(0).normal(scene() / 255, 0.004).astype("f4")
    found = uneven.levels(values, (0, 0, 0), 0.004, is_cube=False, is_white=True, sharpness=1)
    assert found is None or np.mean(found > chance.LOUD) < 0.03


def test_speckle_is_a_share_of_the_signal(scenes):
    fields = scenes.cube()[20].values
    truth = np.tile(10 ** (0.4 * ((fields - fields.mean()) / fields.std()).clip(-3, 3)), (12, 1, 1))
    seen = truth * np.random.default_rng(0).gamma(5, 1 / 5, truth.shape)
    result = bigcp.deconvolve(xr.DataArray(seen, dims=("time", "y", "x")), support=1)
    before, after = (
        np.log(np.clip(v, 1e-3, None) / truth).std() for v in (seen, result.restored.values)
    )
    assert result.sensor.kind == "speckle" and after < before / 2


def test_a_single_photograph_loses_its_grain_and_its_blotches():
    truth, rng = data.coffee()[60:380, 150:470] * 1.0, np.random.default_rng(0)
    grain, blotches = (
        ndimage.gaussian_filter(rng.normal(size=(320, 320, depth)), (width, width, 0))
        for depth, width in ((1, 0.7), (3, 1.3))
    )
    noisy = truth + 8 * grain / grain.std() + 5 * blotches / blotches.std()
    result = bigcp.deconvolve(xr.DataArray(noisy[None], dims=("time", "y", "x", "rgb")), support=1)
    assert (result.sensor.kind == "correlated").all()
    before, after = noisy - truth, result.restored.values[0] - truth
    assert after.std() < 0.72 * before.std()
    assert np.diff(after).std() < 0.8 * np.diff(before).std()  # between the colours


@pytest.mark.parametrize("name", ["grass", "gravel", "camera"])
def test_a_single_textured_picture_has_no_grain(scenes, name):
    truth = getattr(data, name)()[None, :256, :256] / 255
    noisy = xr.DataArray(np.random.default_rng(0).normal(truth, 0.015), dims=("z", "y", "x"))
    assert scenes.gain(bigcp.deconvolve(noisy, support=1).restored, noisy, truth) > -0.2


def test_the_clipped_peaks_of_strong_noise_are_no_caption():
    y, x = np.ogrid[:256, :256]
    light = 0.3 + 4 * np.exp(-((y - 60) ** 2 + (x - 80) ** 2) / 4000)
    counts = np.random.default_rng(0).poisson(light) * 28 + np.random.default_rng(1).normal(
        20, 5, light.shape
    )
    picture = xr.DataArray(counts.clip(0, 255).astype("u1")[None], dims=("z", "y", "x"))
    sensor = bigcp.deconvolve(picture, support=1).sensor
    assert sensor.blank == 0 < sensor.saturated
