"""Samples that are stored more than once, and a colour camera's mosaic."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods import coarse
from bigcp.methods.sensor.mosaic import refuse
from bigcp.numerics.psf.cp import Taps


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("cadence", [[2], [2, 3], [1, 1, 1, 2]])
def test_held_frames_are_restored_once(scenes, shot, cadence):
    taken = shot("video", planes=16)
    once = taken.noisy(0.012)
    order = np.repeat(np.arange(16), np.resize(cadence, 16))
    result, plain = taken.given(once[order]), taken.given(once)
    assert says(result, "held frames") and not says(plain, "held frames")
    assert result.noise == pytest.approx(0.012, rel=0.05)
    np.testing.assert_allclose(result.restored, plain.restored[order], atol=5e-3)


def test_held_frames_hide_no_blur_and_any_run_of_them_agrees(scenes, shot):
    taken = shot("video", planes=28)
    held, truth = (v[np.arange(56) // 2] for v in (taken.noisy(0.012), taken.truth))
    result = bigcp.deconvolve(held)
    once = scenes.gain(bigcp.deconvolve(held[::2]).restored, held[::2], truth[::2])
    assert scenes.gain(result.restored, held, truth) > max(once - 0.3, 2)
    with dask.config.set({"bigcp.block-voxels": 1e5}):
        cut = bigcp.deconvolve(held.chunk(time=5), like=result).restored
    assert cut.data.npartitions > 1
    np.testing.assert_allclose(cut, result.restored, atol=2e-3)


def coarsened(band, factor):
    cells = band[: len(band) // factor * factor, : len(band) // factor * factor]
    return cells.reshape(-1, factor, len(band) // factor, factor).mean(axis=(1, 3))


def test_coarse_bands_are_restored_on_their_own_grid(scenes, shot):
    taken, factors = shot("cube", 1.5, planes=12), {2: 2, 3: 2, 7: 2, 10: 4}
    fine, rng = [n for n in range(12) if n not in factors], np.random.default_rng(0)
    noisy, truth = taken.noisy(0.002), taken.truth.copy()
    for band, factor in factors.items():
        seen, true = (coarsened(v.values[band], factor) for v in (taken.clean, taken.truth))
        for cube, cells in ((noisy, rng.normal(seen, 0.002)), (truth, true)):
            cube[band] = np.kron(cells, np.ones((factor, factor)))
    noisy, truth = (v[:, 1:, 3:] for v in (noisy, truth))
    result, alone = bigcp.deconvolve(noisy), bigcp.deconvolve(noisy[fine])
    assert says(result, "indices 2, 3, 7, 10) repeat") and not result.sensor.bad_band.any()
    gains = (
        scenes.gain(v, noisy[fine], truth[fine]) for v in (result.restored[fine], alone.restored)
    )
    assert next(gains) > max(next(gains) - 0.5, 2)
    assert scenes.gain(result.restored[[2, 3, 7]], noisy[[2, 3, 7]], truth[[2, 3, 7]]) > 2
    assert scenes.gain(result.restored[10], noisy[10], truth[10]) > 0
    np.testing.assert_array_equal(result.restored[2, 1::2], result.restored[2, 2::2])


@pytest.mark.parametrize("factor", [1.5, 2, 3])
def test_a_kernel_keeps_its_width_on_a_coarser_grid(scenes, factor):
    fine = Taps.separable([[1.0], scenes.bell(2, 9), scenes.bell(2, 9)]).normalised()
    taps = coarse.kernel(fine, factor)
    assert taps.profile(1) @ taps.lags(1) ** 2 == pytest.approx(4 / factor**2, rel=0.02)


@pytest.mark.parametrize("angle", [9, 38])
def test_a_nearest_neighbour_map_grid_is_sharpened(scenes, shot, angle):
    taken = shot("cube", 1.4)
    mapped, truth = (
        xr.DataArray(ndimage.rotate(v, angle, (1, 2), order=0, cval=np.nan), dims=v.dims)
        for v in (taken.noisy(0.003), taken.truth)
    )
    result = bigcp.deconvolve(mapped)
    assert says(result, "nearest neighbour")
    assert scenes.gain(result.restored, mapped, truth) > 0.3  # denoising alone gains nothing


def test_a_map_grid_takes_a_blur_that_changes_by_band(scenes, shot):
    taken = shot("cube", 1.4, planes=12)
    mapped, truth = (
        xr.DataArray(ndimage.rotate(v, 20, (1, 2), order=0, cval=np.nan), dims=v.dims)
        for v in (taken.noisy(0.003), taken.truth)
    )
    result = bigcp.deconvolve(mapped, kernel=bigcp.Gaussian(list(np.linspace(3.1, 3.4, 12))))
    assert says(result, "nearest neighbour") and result.kernel.varies == ("band",)
    assert scenes.gain(result.restored, mapped, truth) > 1


def test_values_that_are_equal_by_chance_are_no_repeats(scenes, shot):
    taken = shot("video", 2, planes=8)
    for volume in (taken.noisy(0.002) * 60).round(), scenes.through_h264(taken.clean, 28):
        assert not says(taken.given(volume), "repeat") and not says(taken.given(volume), "nearest")


@pytest.mark.parametrize("start", [(0, 0), (0, 1), (1, 1)])
def test_a_bayer_mosaic_is_refused_by_name(start):
    colours = data.coffee()[100:228, 200:328] * [0.5, 1, 0.6]
    sites = np.tile([[0, 1], [1, 2]], (64, 64))
    mosaic = np.take_along_axis(colours, sites[..., None], 2)[start[0] :, start[1] :, 0]
    frames = np.random.default_rng(0).normal(mosaic, 4, (4, *mosaic.shape))
    with pytest.raises(InputError, match=r"Bayer mosaic.*demosaic"):
        bigcp.deconvolve(xr.DataArray(frames, dims=("time", "y", "x")))


def test_photons_so_few_that_half_of_the_places_have_none_are_no_mosaic():
    away = np.hypot(*np.ogrid[-24:24, -24:24]) / 48
    for seed in range(20, 30):
        counts = np.random.default_rng(seed).poisson(0.1 * (away < (seed + 10) / 150), (4, 48, 48))
        assert refuse(Sample.draw(Source(np.float32(0.37 * counts)), np.ptp, False)) is None


def test_a_few_stars_on_a_black_sky_are_no_mosaic():
    for seed in range(40):
        sky = np.zeros((1, 64, 64), np.float32)
        sky[0, *np.random.default_rng(seed).integers(64, size=(2, 3))] = 255
        stars = ndimage.gaussian_filter(sky, (0, 0.5, 0.5)).round()
        assert refuse(Sample.draw(Source(stars), np.ptp, False)) is None


def test_hot_pixels_on_two_sites_are_no_mosaic(shot):
    volume = shot("stack", planes=6).noisy(0.01)
    volume.values[:, [20, 50, 77], [30, 70, 15]] += 8
    assert bigcp.estimate_noise(volume) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("gains", [[[1, 1.2], [1, 1.2]], [[1, 1.2], [1.2, 1]]])
def test_uneven_amplifiers_are_no_mosaic(shot, gains):
    volume = shot("stack", planes=4).noisy(0.01) * np.tile(gains, (43, 43))
    assert bigcp.estimate_noise(volume) > 0
