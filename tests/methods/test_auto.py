"""The default method's quality: what it finds, what it leaves alone, and what it says."""

import numpy as np
import pytest
import xarray as xr
from skimage.restoration import denoise_tv_chambolle

import bigcp

POINT = [1.0]


def bell(deviation, half=5):
    return np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)


def distance(found, kernel):
    """The share of a kernel's mass that lies in the wrong place."""
    a, b = xr.align(found.to_xarray(), kernel, join="outer", fill_value=0)
    return float(abs(a - b).sum()) / 2


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize(
    ("scene", "profiles"),
    [
        ("stack", [bell(1, 3), bell(1.3), bell(1.3)]),
        ("stack", [POINT, POINT, np.ones(7)]),
        ("cube", [POINT, bell(1.2), bell(1.2)]),
        ("video", [POINT, np.ones(5), POINT]),
        ("video", [0.6 ** np.arange(5), POINT, POINT]),
        ("video", [np.ones(3), POINT, POINT]),
        ("video", [0.5 ** np.arange(4), bell(1), bell(1)]),
    ],
)
def test_blind_is_nearly_as_good_as_knowing(scenes, scene, profiles):
    sharp = getattr(scenes, scene)()
    kernel = scenes.kernel(sharp, profiles)
    observed, truth = scenes.observe(sharp, kernel, 0.01)
    result = bigcp.deconvolve(observed)
    quality = scenes.psnr(result.restored, truth)
    assert quality > scenes.psnr(observed, truth) + 2
    assert quality > scenes.psnr(bigcp.restore(observed, kernel), truth) - 1.2
    assert distance(result.kernel, kernel) < 0.2
    found = result.kernel.to_xarray()
    blurred_axes = [float((found * found[dim] ** 2).sum()) > 0.2 for dim in found.dims]
    assert blurred_axes == [len(profile) > 1 for profile in profiles]
    assert result.noise == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize("scene", ["stack", "video", "cube"])
def test_a_sharp_volume_is_only_denoised(scenes, scene, noise):
    sharp = getattr(scenes, scene)()
    observed, truth = scenes.observe(sharp, scenes.kernel(sharp, [POINT] * 3), noise)
    result = bigcp.deconvolve(observed)
    weights = noise * np.array([0.2, 0.4, 0.8])
    best = max(scenes.psnr(denoise_tv_chambolle(observed.values, w), truth) for w in weights)
    assert scenes.psnr(result.restored, truth) > best - 0.3
    assert says(result, "No blur was found")


@pytest.mark.parametrize("scene", ["stack", "video", "cube"])
def test_blur_is_found_without_any_noise(scenes, scene):
    sharp = getattr(scenes, scene)()
    observed, truth = scenes.observe(sharp, scenes.kernel(sharp, [POINT, bell(1.4), bell(1.4)]), 0)
    assert (
        scenes.psnr(bigcp.deconvolve(observed).restored, truth) > scenes.psnr(observed, truth) + 2
    )


def test_the_scenes_own_squares_are_not_taken_for_a_box_blur(scenes):
    cells = np.kron(np.random.default_rng(0).random((4, 12, 12)), np.ones((4, 8, 8)))
    sharp = xr.DataArray(cells, dims=("z", "y", "x"))
    kernel = scenes.kernel(sharp, [POINT, bell(1.2), bell(1.2)])
    observed, truth = scenes.observe(sharp, kernel, 0.01)
    assert (
        scenes.psnr(bigcp.deconvolve(observed).restored, truth) > scenes.psnr(observed, truth) + 3
    )


def test_a_core_in_a_halo_is_sharpened(scenes):
    sharp = scenes.video()[:14]
    core, halo = (scenes.kernel(sharp, [POINT, bell(w, 7), bell(w, 7)]) for w in (0.8, 2.5))
    observed, truth = scenes.observe(sharp, 0.6 * core + 0.4 * halo, 0.005)
    result = bigcp.deconvolve(observed, rank=2)
    assert result.kernel.rank <= 2 and scenes.gain(result.restored, observed, truth) > 2


def test_factor_steps_find_which_way_a_blur_leans(scenes):
    sharp = scenes.video()
    kernel = scenes.kernel(sharp, [POINT, POINT, [0, 0.04, 0.3, 0.38, 0.17, 0.08, 0.03]])
    found = bigcp.estimate_kernel(scenes.observe(sharp, kernel, 0.005)[0])
    assert distance(found, kernel) < distance(found, kernel.copy(data=kernel[..., ::-1])) - 0.05


def test_the_support_grows_unless_it_was_chosen(scenes):
    sharp = scenes.stack()
    kernel = scenes.kernel(sharp, [POINT, POINT, np.ones(15)])
    observed, _ = scenes.observe(sharp, kernel, 0.003)
    assert distance(bigcp.estimate_kernel(observed), kernel) < 0.1
    wide = scenes.kernel(sharp, [POINT, bell(2, 7), bell(2, 7)])
    held = bigcp.deconvolve(scenes.observe(sharp, wide, 0.003)[0], support={"y": 5, "x": 5})
    assert held.kernel.to_xarray().sizes["x"] == 5
    assert says(held, "along x reaches the edge of the support")


@pytest.mark.parametrize("filler", [0.0, np.nan, 1.5])
def test_empty_missing_and_saturated_blocks_do_not_mislead(scenes, filler):
    sharp = scenes.stack()
    kernel = scenes.kernel(sharp, [POINT, bell(1.2), bell(1.2)])
    observed, _ = scenes.observe(sharp, kernel, 0.01)
    lonely = observed.pad(y=(150, 40), x=(100, 300), constant_values=filler)
    assert distance(bigcp.estimate_kernel(lonely), kernel) < 0.15
    assert bigcp.estimate_noise(lonely) == pytest.approx(0.01, rel=0.05)


def test_scale_offset_and_order_do_not_change_the_result(scenes):
    sharp = scenes.stack()[:14]
    observed, _ = scenes.observe(sharp, scenes.kernel(sharp, [POINT, bell(1), bell(1)]), 0.01)
    plain = bigcp.deconvolve(observed)
    other = bigcp.deconvolve((observed.astype(float) * 3e4 + 1e9).transpose("x", "z", "y"))
    assert float(abs((other.restored - 1e9) / 3e4 - plain.restored).max()) < 1e-3
    assert other.alpha == pytest.approx(3e4 * plain.alpha, rel=1e-2)


def test_steady_motion_is_pointed_out(scenes):
    still = scenes.video().values[0]
    panning = scenes.video()[:20].copy(data=[np.roll(still, t, axis=1) for t in range(20)])
    for sharp, steady in ((panning, True), (scenes.video(), False)):
        observed, _ = scenes.observe(sharp, scenes.kernel(sharp, [POINT, POINT, np.ones(3)]), 0.01)
        assert says(bigcp.deconvolve(observed), "moves steadily") == steady


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 3, 5), (1, 40, 37), (3, 7, 61), (40, 2, 2), (17, 1, 33), (9, 9, 9)]
)
@pytest.mark.parametrize("first", ["z", "time", "band"])
def test_any_small_shape_gives_a_finite_result(shape, first):
    values = 5 + np.random.default_rng(0).normal(0, 0.1, shape)
    values.flat[1::11] = np.nan
    restored = bigcp.deconvolve(xr.DataArray(values, dims=(first, "y", "x"))).restored.values
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(values))
    assert np.nanmax(abs(restored - 5)) < 0.5


@pytest.mark.parametrize("value", [0.0, -7.0])
@pytest.mark.parametrize("first", ["z", "time", "band"])
def test_a_constant_volume_stays_constant(value, first):
    volume = xr.DataArray(np.full((20, 40, 40), value), dims=(first, "y", "x"))
    np.testing.assert_allclose(bigcp.deconvolve(volume).restored, value, atol=1e-5)
