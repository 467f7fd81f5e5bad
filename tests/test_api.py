import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import ndimage

import bigcp
from bigcp.errors import InputError

RANDOM = np.random.default_rng(0)
SHARP = 1.0 * (ndimage.gaussian_filter(RANDOM.normal(size=(6, 40, 40)), 3) > 0)
BOX = np.ones((1, 3, 3)) / 9
VALUES = ndimage.convolve(SHARP, BOX) + RANDOM.normal(0, 0.01, SHARP.shape)
VOLUME = xr.DataArray(VALUES.astype("f4"), {"z": np.arange(6) / 2}, ("z", "y", "x"), "v", {"a": 1})
KNOWN = {"kernel": BOX, "noise": 0.01, "alpha": 0.003}


def test_a_volume_in_memory_gives_a_result_in_memory():
    result = bigcp.deconvolve(VOLUME)
    assert isinstance(result.restored.data, np.ndarray)
    xr.testing.assert_identical(result.restored.copy(data=VOLUME.data), VOLUME)
    assert np.std(result.restored - SHARP) < np.std(VOLUME - SHARP)
    xr.testing.assert_allclose(bigcp.estimate_kernel(VOLUME).to_xarray(), result.kernel.to_xarray())


@pytest.mark.parametrize(
    ("wrap", "lazy"),
    [
        (lambda v: v.values, False),
        (lambda v: v.values.tolist(), False),
        (lambda v: v.to_dataset().assign(mask=v[0] > 0), False),
        (lambda v: v.chunk(x=16), True),
        (lambda v: da.from_array(v.values, 16), True),
        (lambda v: zarr.array(v.values, chunks=(2, 16, 16)), True),
    ],
)
def test_every_kind_of_array_gives_the_same(wrap, lazy):
    restored = bigcp.deconvolve(wrap(VOLUME), **KNOWN).restored
    assert isinstance(restored.data, da.Array) == lazy
    np.testing.assert_allclose(restored, bigcp.deconvolve(VOLUME, **KNOWN).restored, atol=2e-3)


def test_a_fill_value_among_the_attributes_is_no_data():
    marked = VOLUME.where(VOLUME.z != 1, -9999).assign_attrs(_FillValue=-9999)
    restored = bigcp.deconvolve(marked, **KNOWN).restored
    assert isinstance(restored.data, np.ndarray)
    np.testing.assert_array_equal(restored.isnull(), marked == -9999)


def test_restore_is_lazy_and_undoes_blur():
    restored = bigcp.restore(VOLUME, BOX)
    assert isinstance(restored.data, da.Array)
    assert np.std(restored.values - SHARP) < np.std(VALUES - SHARP) / 2


def test_blur_agrees_with_scipy_inside():
    inner = np.s_[:, 1:-1, 1:-1]
    expected = ndimage.convolve(SHARP, BOX)
    np.testing.assert_allclose(bigcp.blur(SHARP, BOX)[inner], expected[inner], atol=1e-6)


def test_noise_is_found_for_each_channel():
    noise = np.random.default_rng(1).normal(size=(6, 40, 40, 2)) * [1, 20]
    volume = xr.DataArray(noise, {"channel": ["a", "b"]}, ("z", "y", "x", "channel"))
    np.testing.assert_allclose(bigcp.estimate_noise(volume).sel(channel=["b", "a"]), [20, 1], 0.15)


def test_the_error_ratio_is_the_ratio_of_errors():
    def error(kernel):
        return float(((bigcp.restore(VOLUME, kernel, alpha=0.003) - SHARP) ** 2).mean())

    wrong = np.ones((1, 1, 3))
    ratio = bigcp.error_ratio(VOLUME, SHARP, wrong, BOX, alpha=0.003)
    assert ratio == pytest.approx(error(wrong) / error(BOX), rel=0.02)
    assert bigcp.error_ratio(VOLUME, SHARP, BOX, BOX) == 1


def test_a_kernel_may_be_a_file(tmp_path):
    first = bigcp.deconvolve(VOLUME, out=tmp_path / "first.zarr", **KNOWN)
    first.kernel.save(tmp_path / "kernel.json")
    np.save(tmp_path / "psf.npy", BOX)
    for name in ("first.zarr", "kernel.json", "psf.npy"):
        again = bigcp.deconvolve(VOLUME, **KNOWN | {"kernel": tmp_path / name})
        np.testing.assert_allclose(again.restored, first.restored, atol=2e-3)


def test_a_kernel_may_be_a_result():
    first = bigcp.deconvolve(VOLUME, **KNOWN)
    expected = bigcp.blur(SHARP, BOX).values
    np.testing.assert_allclose(bigcp.blur(SHARP, first), expected, atol=1e-5)
    pair = xr.DataArray([SHARP, SHARP], dims=("channel", "z", "y", "x"))
    each = bigcp.blur(pair, [first, np.ones((1, 1, 1))])
    np.testing.assert_allclose(each, [expected, SHARP], atol=1e-5)


def test_dtype_same_rounds_and_clips(tmp_path):
    counts = (VOLUME * 400 - 70).clip(0, 255).astype("u1")
    options = {"kernel": BOX, "noise": 3, "alpha": 0.5}
    floats = bigcp.deconvolve(counts, out=tmp_path / "a.zarr", **options).restored
    same = bigcp.deconvolve(counts, out=tmp_path / "b.zarr", dtype="same", **options).restored
    assert (floats.dtype, same.dtype) == (np.float32, np.uint8)
    np.testing.assert_array_equal(same, floats.round().clip(0, 255))


@pytest.mark.parametrize(
    ("volume", "options", "words"),
    [
        (None, {}, "no volume"),
        (np.ones(5), {}, "at least 2 dimensions"),
        (VALUES + 0j, {}, "magnitude"),
        (xr.Dataset({"qa": VOLUME, "lat": VOLUME}), {}, r'like flags.*dataset\["qa"\]'),
        (xr.Dataset(), {}, "no numeric variable"),
        ("absent.zarr", {}, "absent.zarr"),
        (VOLUME, {"dtype": "same"}, "pass out="),
        (VOLUME, {"out": "out.zarr", "dtype": "text"}, "dtype text"),
        (VOLUME, {"out": "out.doc"}, "out.doc"),
        (VOLUME, {"out": "nonsense://out.zarr"}, "nonsense"),
        (VOLUME, {"out": "s3://bucket"}, "whole bucket"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(volume, options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        bigcp.deconvolve(volume, **options)
    assert not any(tmp_path.iterdir())
