"""What never passed through the lens comes back as it was: fills, classes, captions, graphics."""

import json

import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import bigcp
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor import classes
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey


def smooth(shape, width=3):
    field = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=shape), width)
    return field / field.std()


def sensor_of(values, role="time"):
    return survey(Source(values), Settings(roles=(role, "space", "space"))).sensor


def lettering(shape, rows, **style):
    layer = Image.new("LA", shape[::-1])
    for top in rows:
        font = ImageFont.load_default(13)
        ImageDraw.Draw(layer).text((2, top), "Where do we go?", font=font, **style)
    ink, cover = np.moveaxis(np.asarray(layer, float), -1, 0)
    return ink, cover / 255


@pytest.mark.parametrize(
    ("fill", "dtype"), [(-9999, "f4"), (1e20, "f8"), (9.96921e36, "f4"), (-1e100, "f8")]
)
def test_a_fill_of_any_size_is_as_harmless_as_a_hole(shot, fill, dtype):
    taken = shot("stack", planes=4)
    noisy = taken.noisy(0.01).astype(dtype)
    land = np.zeros(noisy.shape, bool)
    land[:, 25:60] = land[:, 8:10, 20:23] = land[:, 12, 50] = True
    recorded = noisy.where(~land, fill)
    restored, holed = (taken.given(v).restored.values for v in (recorded, noisy.where(~land)))
    np.testing.assert_array_equal(restored[land], recorded.values[land])
    assert taken.psnr(restored, ~land) > taken.psnr(holed, ~land) - 0.1


def test_a_band_of_flags_is_kept_and_harms_no_other(shot):
    taken = shot("cube", planes=12)
    noisy = taken.noisy(0.01)
    flags = np.array([21824, 21952, 22280])[np.digitize(smooth(noisy.shape[1:]), [-0.5, 1])]
    cube = xr.DataArray(np.concatenate([noisy, flags[None]]), dims=noisy.dims)
    result = taken.given(cube)
    np.testing.assert_array_equal(result.restored[12], flags)
    assert taken.psnr(result.restored[:12]) > taken.psnr(taken.given(noisy).restored) - 0.3
    assert "flags or classes (at the indices 12)" in " ".join(result.notes)
    assert result.sensor.bad_band.values.tolist() == [False] * 12 + [True]


@pytest.mark.parametrize("kernel", [None, np.ones((3, 3, 3)) / 27])
def test_a_volume_of_labels_is_unchanged(kernel):
    labels = ndimage.label(smooth((8, 64, 64), 2) > 0.6)[0].astype("u2")
    result = bigcp.deconvolve(xr.DataArray(labels, dims=("z", "y", "x")), kernel=kernel)
    np.testing.assert_array_equal(result.restored, labels)
    assert "holds labels" in " ".join(result.notes)


@pytest.mark.parametrize(
    "values",
    [
        np.rint(4 * smooth((2, 96, 96), 16)),
        np.rint(20 * smooth((2, 16, 16), 1)).repeat(6, axis=1).repeat(6, axis=2),
        np.random.default_rng(0).poisson(0.05, (2, 96, 96)).astype(float),
        ndimage.gaussian_filter(1.0 * (smooth((2, 96, 96), 8) > 0), (0, 0.5, 0.5)),
    ],
    ids=["few levels", "repeated samples", "sparse counts", "blurred shapes"],
)
def test_a_measurement_is_no_classes(values):
    whole = tuple(slice(0, n) for n in values.shape)
    assert not classes.everywhere(Sample.at(Source(values), [whole]))


@pytest.mark.parametrize("rounded", [False, True])
def test_a_caption_is_left_out_and_the_scene_is_not(rounded):
    shape = (16, 64, 112)
    scene = 128 + 30 * smooth(shape) + np.random.default_rng(0).normal(0, 2, shape)
    ink, cover = lettering(shape[1:], [44], fill=(235, 255), stroke_width=1, stroke_fill=(16, 255))
    frames = scene + (ink - scene) * cover
    frames = frames.round() if rounded else frames
    stored = json.loads(json.dumps(sensor_of(frames).to_dict()))
    reading = Sensor.from_dict(stored).read(frames)
    assert reading.kept[:, cover > 0].mean() > 0.95
    assert reading.kept[:, :38].mean() < 0.005


def test_text_on_a_screen_is_unchanged():
    _, cover = lettering((64, 112), [2, 21, 40], fill=(0, 255))
    frames = np.stack([np.uint8(255 - 255 * cover)] * 6)
    result = bigcp.deconvolve(xr.DataArray(frames, dims=("time", "y", "x")))
    assert abs(result.restored - frames).max() < 1
    assert not result.mended.any()
