"""Blur that changes is followed, found or given; one blur stays one kernel."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp


def bells(scenes, deviations):
    profiles = [scenes.bell(max(d, 0.1), 7) for d in deviations]
    return [np.outer(p, p) / p.sum() ** 2 for p in profiles]


def width(kernel, **place):
    dense = kernel.at(**place).to_xarray()
    return float(np.sqrt((dense * dense.x**2).sum()))


def as_stack(kernels, dim):
    lags = np.arange(len(kernels[0])) - len(kernels[0]) // 2
    return xr.DataArray(np.array(kernels), {"y": lags, "x": lags}, (dim, "y", "x"))


@pytest.mark.parametrize(("scene", "dim"), [("cube", "band"), ("stack", "z")])
def test_a_focus_that_drifts_along_the_first_axis(scenes, scene, dim):
    sharp = getattr(scenes, scene)()
    observed = scenes.through(sharp, bells(scenes, np.linspace(0.4, 2, len(sharp))), 0.003)
    result, one = bigcp.deconvolve(observed), bigcp.deconvolve(observed, varies=())
    assert (result.kernel.varies, one.kernel.varies) == ((dim,), ())
    assert width(result.kernel, **{dim: 0}) < 0.7 < 1.5 < width(result.kernel, **{dim: -1}) < 2.3
    assert scenes.psnr(result.restored, sharp) > scenes.psnr(one.restored, sharp) + 0.5
    xr.testing.assert_equal(result.kernel.to_xarray(), result.kernel.at().to_xarray())


def test_a_sharp_shot_beside_a_soft_one_is_only_denoised(scenes):
    sharp = scenes.pan(frames=14, side=128)
    observed = scenes.through(sharp, bells(scenes, [0] * 6 + [1.5] * 8))
    result = bigcp.deconvolve(observed)
    assert [width(result.kernel, time=n) > 0 for n in range(14)] == [False] * 6 + [True] * 8
    assert scenes.gain(result.restored[:6], observed[:6], sharp[:6]) > 0
    assert scenes.gain(result.restored[6:], observed[6:], sharp[6:]) > 2.5


def test_a_shake_for_each_frame(scenes):
    sharp, times = scenes.pan(frames=6, side=144), np.linspace(0, 1, 1000)
    reaches = [7, 0, 5, -8, 0, -6]
    kernels = [
        scenes.path(r * times**2, r / 2 * np.sin(n + 3 * times)) for n, r in enumerate(reaches)
    ]
    observed = scenes.through(sharp, kernels)
    result = bigcp.deconvolve(observed)
    assert result.kernel.varies == ("time",)
    gains = list(map(scenes.gain, result.restored, observed, sharp))
    assert min(np.delete(gains, [1, 4])) > 3


def soft_corners(scenes):
    sharp = scenes.pan(frames=4, side=224)
    y, x = np.meshgrid(*[np.linspace(-1, 1, 224)] * 2, indexing="ij")
    deviations, wanted = np.linspace(0, 2, 6), 0.2 + 0.9 * (y**2 + x**2)
    layers = [ndimage.gaussian_filter(sharp.values, (0, d, d)) for d in deviations]
    blurred = sum(
        np.interp(wanted, deviations, w) * layer for w, layer in zip(np.eye(6), layers, strict=True)
    )
    return sharp, sharp.copy(data=np.random.default_rng(0).normal(blurred, 0.005).astype("f4"))


def test_soft_corners_in_any_blocks(scenes):
    sharp, observed = soft_corners(scenes)
    result = bigcp.deconvolve(observed)
    assert result.kernel.varies == ("y", "x")
    assert width(result.kernel, y=112, x=112) < 0.5 < 1.2 < width(result.kernel, y=0, x=0)
    assert scenes.gain(result.restored, observed, sharp) > 2.5
    with dask.config.set({"bigcp.block-voxels": 4 * 80 * 80}):
        cut = bigcp.deconvolve(observed.chunk(y=50, x=70)).restored
    assert cut.data.npartitions > 4
    assert float(abs(cut - result.restored).max()) < 2e-3


@pytest.mark.parametrize("scene", ["cube", "stack", "video"])
def test_one_blur_stays_one_kernel(scenes, scene):
    observed = scenes.through(getattr(scenes, scene)(), bells(scenes, [1.3])[0])
    assert bigcp.estimate_kernel(observed).varies == ()


def test_a_psf_for_each_band_blurs_as_scipy_does_and_is_undone(scenes):
    sharp = scenes.cube()[:16]
    kernels = bells(scenes, np.linspace(1.8, 0.3, 16))
    observed = scenes.through(sharp, kernels, 0.003)
    result = bigcp.deconvolve(observed, kernel=as_stack(kernels, "band"), varies="band")
    one = bigcp.restore(observed, result.kernel.at())
    assert scenes.psnr(result.restored, sharp) > scenes.psnr(one, sharp) + 2
    expected = scenes.through(sharp, kernels, 0)
    xr.testing.assert_allclose(bigcp.blur(sharp, result.kernel), expected, atol=1e-4)


def test_psfs_that_mix_the_bands_heed_their_levels_and_stripes(scenes):
    sharp, rng = scenes.cube()[:16, :48, :48], np.random.default_rng(0)
    ends = [np.multiply.outer([0.2, 0.6, 0.2], bell) for bell in bells(scenes, [0.6, 1.8])]
    first, last = (ndimage.convolve(sharp.values, psf) for psf in ends)
    blurred = first + np.linspace(0, 1, 16)[:, None, None] * (last - first)
    levels = np.resize([0.003, 0.03, 0.003, 0.003], (16, 1, 1))
    observed = sharp.copy(data=rng.normal(blurred, levels) + rng.normal(0, 0.01, (16, 1, 48)))
    result = bigcp.deconvolve(observed, kernel=np.array(ends), varies="band")
    assert result.sensor["stripes"].any()
    assert scenes.gain(result.restored, observed, sharp) > 4


def test_a_steady_pan_is_noted_though_the_blur_varies_by_place(scenes):
    observed = scenes.through(scenes.pan(frames=6, side=128), bells(scenes, [1.2])[0])
    result = bigcp.deconvolve(observed.chunk(), varies=("y", "x"))
    assert result.kernel.varies == ("y", "x")
    assert "moves steadily" in result.notes[0]


def test_a_few_psfs_are_spread_over_the_depth(scenes):
    stack = as_stack(bells(scenes, [0.6, 1.0, 1.8]), "z")
    kernel = bigcp.deconvolve(scenes.stack()[:9, :32, :32], kernel=stack, varies="z").kernel
    widths = [width(kernel, z=z) for z in (0, 4, 6, 8)]
    assert widths == pytest.approx([0.6, 1, np.sqrt((1 + 1.8**2) / 2), 1.8], abs=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"varies": 3}, "names of dimensions"),
        ({"varies": "wavelength"}, "wavelength"),
        ({"varies": ("time", "x")}, "one or the other"),
        ({"varies": "time", "method": "alternating"}, "finds one kernel"),
        ({"varies": "x", "kernel": np.ones((3, 3, 3))}, "along time alone"),
        ({"varies": "time", "kernel": np.ones((3, 3))}, "stack of 2 to 6 PSFs"),
        ({"varies": "time", "kernel": bigcp.CPKernel([[1.0]], dims=["x"])}, "does not vary"),
    ],
)
def test_what_cannot_vary_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        bigcp.deconvolve(xr.DataArray(np.ones((6, 8, 8)), dims=("time", "y", "x")), **options)


def test_too_small_a_volume_says_that_it_kept_one_kernel():
    result = bigcp.deconvolve(np.random.default_rng(0).random((6, 12, 12)), varies="dim_0")
    assert result.kernel.varies == () and any("one kernel" in note for note in result.notes)
