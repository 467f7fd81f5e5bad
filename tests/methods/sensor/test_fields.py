"""Only fields that were taken at different times make a video interlaced."""

import numpy as np
import pytest
from scipy import ndimage

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor.fields import first_field, uncombed


def moving(down, across, width):
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(rng.normal(size=(64, 64)), width, mode="wrap")
    frames = np.array([np.roll(scene, (down * n, across * n), (0, 1)) for n in range(16)])
    return frames + rng.normal(0, 0.02 * scene.std(), frames.shape)


def found(frames):
    return first_field(Sample.at(Source(frames), [tuple(slice(0, n) for n in frames.shape)]))


@pytest.mark.parametrize("width", [0, 0.6, 1.5])
@pytest.mark.parametrize("down", [-1, 1, 2, 3])
def test_a_sharp_clip_that_tilts_is_progressive(down, width):
    assert found(moving(down, 0, width)) is None


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("speed", [(0, 1), (1, 0), (1, 2)])
def test_the_first_field_is_found_in_a_pan_and_a_tilt(speed, first):
    fields = moving(*speed, 2)
    frames = fields[1::2].copy()
    frames[:, first::2] = fields[::2, first::2]
    assert found(frames) == first


def test_the_comb_is_taken_out_of_what_moves_and_what_stands_keeps_its_detail():
    y, x = np.ogrid[:40, :60]
    bars = np.sin(y / 4) * np.sin((x - 3 * np.arange(8)[:, None, None]) / 3)
    scene = np.where(x < 30, bars, np.random.default_rng(0).random((40, 60))).astype("f4")
    woven = np.where(y % 2, scene[1::2], scene[::2])
    errors = np.abs(uncombed(woven, 0, 0.0) - scene[::2])[:, 3:-3]
    assert errors[..., :26].mean() < np.abs(woven - scene[::2])[..., :26].mean() / 10
    assert errors[..., 34:].max() < 1e-6
