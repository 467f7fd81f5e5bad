"""Noise that is not white: by band, of photons, Rician, correlated, and a codec's."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp

LEVELS = 0.002 * 15 ** (0.5 + 0.5 * np.sin(np.arange(32) / 2.5))[:, None, None]


def test_each_band_gets_its_level(shot):
    taken = shot("cube")
    noisy = taken.noisy(LEVELS).assign_coords(band=400 + np.arange(32))
    result = bigcp.deconvolve(noisy)
    np.testing.assert_allclose(result.sensor.noise, LEVELS.ravel(), rtol=0.1)
    xr.testing.assert_equal(result.sensor.band, noisy.band)
    assert result.noise == pytest.approx(np.sqrt(np.mean(LEVELS**2)), rel=0.05)
    quiet = LEVELS.ravel() < 0.004
    assert taken.psnr(result.restored, quiet) > taken.psnr(noisy, quiet) + 2.5
    assert taken.psnr(result.restored) > taken.psnr(taken.given(noisy).restored) - 1


def test_a_thousand_bands_get_their_levels_and_lose_their_stripes():
    rng, levels = np.random.default_rng(0), np.linspace(0.015, 0.06, 1000)
    shares = ndimage.gaussian_filter(rng.normal(size=(4, 40, 40)), (0, 2, 2))
    clean = np.tensordot(2 + np.cos(np.outer(np.arange(1000) / 200, range(4))), shares, 1)
    noisy = rng.normal(clean, levels[:, None, None]) + rng.normal(0, 0.08, (1000, 1, 40))
    cube = xr.DataArray(noisy.astype("f4"), dims=("band", "y", "x"))
    result = bigcp.deconvolve(cube, kernel=np.ones((1, 1, 1)), alpha=0.001)
    np.testing.assert_allclose(result.sensor.noise, levels, rtol=0.25)
    assert np.std(result.restored.values - clean) < np.std(noisy - clean) / 3


def test_a_blur_across_bands_is_undone_under_their_levels(scenes):
    sharp = scenes.cube()
    kernel = scenes.kernel(sharp, [scenes.bell(1, 3), [1.0], [1.0]])
    clean, truth = scenes.observe(sharp, kernel, 0)
    noisy = clean + np.random.default_rng(0).normal(0, 0.3 * LEVELS[:26], clean.shape)
    before, after = (
        scenes.psnr(v[2:-2], truth[2:-2]) for v in (noisy, bigcp.restore(noisy, kernel))
    )
    assert after > before + 1


def test_bad_bands_are_left_out_and_come_back_as_they_were(shot):
    taken = shot("cube")
    noisy, good = taken.noisy(0.005), ~np.isin(np.arange(32), (0, 11, 12))
    noisy[~good] = 50 * np.random.default_rng(0).standard_cauchy((3, 80, 80))
    result = bigcp.deconvolve(noisy.assign_coords(bbl=("band", good * 1.0)))
    np.testing.assert_array_equal(result.restored[~good], noisy[~good])
    np.testing.assert_array_equal(result.sensor.bad_band, ~good)
    assert result.noise == pytest.approx(0.005, rel=0.05)
    assert taken.psnr(result.restored, good) > taken.psnr(noisy, good) + 2.5


@pytest.mark.parametrize("level", [0.01, LEVELS])
def test_a_weak_absorption_keeps_its_depth(shot, level):
    taken = shot("cube", width=0)
    y, x = np.ogrid[:90, :90]
    lines = np.isin(np.arange(32), (7, 9, 10, 14, 20))[:, None, None]
    plume = -2 * level * lines * np.exp(-((y - 30) ** 2 + (x - 55) ** 2) / 70)
    without, with_it = (taken.given(taken.noisy(level) + p).restored for p in (0, plume))
    weights = plume / level**2
    assert ((with_it - without) * weights).sum() / (plume * weights).sum() > 0.8


def error(volume, truth):
    return float(np.sqrt(np.mean((np.asarray(volume, float) - np.asarray(truth)) ** 2)))


def test_under_one_count_a_voxel_matches_the_best_gaussian_filter(specimen):
    truth, blurred = (0.6 * volume for volume in specimen)
    counts = blurred.copy(data=np.random.default_rng(0).poisson(blurred).astype("u1"))
    best = min(error(ndimage.gaussian_filter(1.0 * counts.values, n), truth) for n in (1, 1.5, 2))
    assert error(bigcp.deconvolve(counts).restored, truth) < 1.05 * best


def test_bright_objects_on_a_dark_ground(specimen):
    truth, blurred = (5000 * volume for volume in specimen)
    rng = np.random.default_rng(0)
    counts = blurred.copy(data=np.round(rng.poisson(blurred) + rng.normal(200, 2, blurred.shape)))
    result = bigcp.deconvolve(counts)
    assert result.sensor.kind == "photon"
    assert error(result.restored - 200, truth) < 0.85 * error(counts - 200, truth)


def test_the_rician_floor_is_removed(specimen):
    truth = specimen[0]
    real, imaginary = np.random.default_rng(0).normal(0, 0.05, (2, *truth.shape))
    result = bigcp.deconvolve(np.hypot(truth + real, imaginary), kernel=np.ones((1, 1, 1)))
    assert (result.sensor.kind, result.noise) == ("Rician", pytest.approx(0.05, rel=0.1))
    assert abs(result.restored.values[truth == 0].mean()) < 1.25 * 0.05 / 3
    lifted = bigcp.deconvolve(truth + 0.3 + real, kernel=np.ones((1, 1, 1)))
    assert lifted.sensor.kind == "white"


@pytest.mark.parametrize("width", [0, 1.3])
def test_grain_is_measured_and_not_sharpened(shot, width):
    taken = shot("video", width, planes=24)
    grain = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=taken.clean.shape), (0, 0.8, 0.8)
    )
    noisy = taken.clean + 0.02 * grain / grain.std()
    result = bigcp.deconvolve(noisy)
    assert (result.sensor.kind, result.noise) == ("correlated", pytest.approx(0.02, rel=0.15))
    assert taken.psnr(result.restored) > taken.psnr(noisy) + 1.8
    assert (result.kernel.to_xarray().size > 1) == bool(width)


def test_a_resampled_cube_has_correlated_noise(shot):
    taken = shot("cube")
    grain = ndimage.gaussian_filter(taken.noisy(1) - taken.clean, (0, 0.7, 0.7))
    noisy = taken.clean + LEVELS * grain / grain.std()
    result = taken.given(noisy)
    assert result.sensor.kind == "correlated"
    errors = np.abs(result.sensor.noise.values / LEVELS.ravel() - 1)
    assert np.quantile(errors, 0.9) < 0.35 and errors.max() < 0.6
    assert taken.psnr(result.restored) > taken.psnr(noisy) + 2


@pytest.mark.parametrize(("width", "gain"), [(1.4, 0.9), (0, -0.05)])
def test_h264(scenes, shot, width, gain):
    taken = shot("video", width, planes=24)
    coded = scenes.through_h264(taken.noisy(0.003), 18)
    assert taken.psnr(bigcp.deconvolve(coded).restored) > taken.psnr(coded) + gain


def test_8_bit_steps_are_the_noise_of_a_clean_recording(shot):
    taken = shot("stack")
    rounded = (40 * taken.clean).round()
    result = bigcp.deconvolve(rounded)
    assert result.noise == pytest.approx(12**-0.5, rel=0.3)
    assert taken.psnr(result.restored / 40) > taken.psnr(rounded / 40) + 2.5


@pytest.mark.parametrize("first", [0, 1])
def test_interlaced_video(shot, first):
    taken = shot("video", planes=32)
    early = xr.DataArray(np.arange(86) % 2 == first, dims="y")
    noisy, truth = (v[0::2].where(early, v[1::2]) for v in (taken.noisy(0.01), taken.truth))
    result = bigcp.deconvolve(noisy)
    assert result.sensor.interlaced
    assert error(result.restored, truth) < 0.8 * error(noisy, truth)
    assert not taken.given(taken.noisy(0.01)).sensor.interlaced
