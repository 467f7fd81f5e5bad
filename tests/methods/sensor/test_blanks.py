"""Masks, bars and margins come back as they were and spoil nothing; darkness is no blank."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp
from bigcp.methods.sensor.blanks import Marks
from bigcp.numerics import holes


def wedge(shape):
    z, y, x = np.indices(shape)
    return np.abs(x + 0.3 * y + z - 60) > 36


@pytest.mark.parametrize(("scene", "value"), [("stack", 0), ("cube", -9999), ("video", 0.5)])
def test_a_blank_is_as_harmless_as_a_hole(shot, scene, value):
    taken = shot(scene)
    noisy = taken.noisy(0.01)
    outside = np.broadcast_to(wedge(noisy.shape)[: 1 if scene == "cube" else None], noisy.shape)
    result = taken.given(noisy.where(~outside, value))
    holed = taken.given(noisy.where(~outside)).restored
    assert (result.restored.values[outside] == value).all()
    assert taken.psnr(result.restored, ~outside) > taken.psnr(holed, ~outside) - 0.1
    assert taken.psnr(result.restored, ~outside) > taken.psnr(noisy, ~outside) + 2
    assert float(result.sensor.blank) == pytest.approx(outside.mean(), abs=0.02)
    assert any("Blank areas" in note for note in result.notes)


def test_a_mask_does_not_hide_the_blur(shot):
    taken = shot("stack")
    outside = wedge(taken.clean.shape)
    masked = taken.noisy(0.01).where(~outside, 0)
    restored = bigcp.deconvolve(masked).restored
    assert taken.psnr(restored, ~outside) > taken.psnr(masked, ~outside) + 2


def test_bars_that_a_codec_has_rippled(shot):
    taken = shot("video")
    rng = np.random.default_rng(0)
    frames = (255 * taken.noisy(0.01)).round().clip(1, 255).pad(y=(13, 13), constant_values=0)
    frames[:, 10:13] = frames[:, -13:-10] = rng.integers(0, 4, (14, 3, 86))
    restored = taken.given(frames).restored
    xr.testing.assert_equal(restored[:, :13], frames[:, :13])
    xr.testing.assert_equal(restored[:, -13:], frames[:, -13:])
    edge = np.s_[:, :4]
    before, after = (taken.psnr(v[:, 13:-13] / 255, edge) for v in (frames, restored))
    assert after > before


@pytest.mark.parametrize("peak", [0.5, 50, 5000])
def test_a_ground_of_zero_counts_is_no_blank(specimen, peak):
    counts = specimen[1].copy(data=np.random.default_rng(0).poisson(peak * specimen[1]))
    sensor = bigcp.deconvolve(counts, kernel=np.ones((1, 1, 1))).sensor
    assert (sensor.blank, sensor.defective, sensor.saturated, sensor.kind) == (0, 0, 0, "photon")


def test_a_patch_that_a_codec_has_flattened_is_no_blank(shot):
    frames = (255 * shot("video").noisy(0.004)).round()
    frames[:, 20:60, 20:60] = 100 + np.random.default_rng(0).choice([-1, 1], (len(frames), 40, 40))
    frames[:, 28:52, 28:52] = 100
    assert float(bigcp.deconvolve(frames).sensor.blank) == 0


def test_a_blank_that_the_sample_did_not_meet_is_known_by_its_value():
    block = np.random.default_rng(0).uniform(10, 20, (2, 30, 30))
    block[:, :8], block[:, 20:, 20:] = -9999, 15
    np.testing.assert_array_equal(Marks(seen=(10, 20)).blanks(block), block == -9999)


@pytest.mark.parametrize("side", [3, 5])
def test_squares_are_a_morphological_opening(side):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 40, 37)), 1.5) > 0
    square = np.ones((1, side, side))
    opened = ndimage.binary_dilation(ndimage.binary_erosion(mask, square, border_value=1), square)
    np.testing.assert_array_equal(holes.squares(mask, side), opened)


@pytest.mark.parametrize("gap", [4, 5, 20])
def test_a_blank_is_found_the_same_however_far_the_next_lies(gap):
    rng = np.random.default_rng(gap)
    patch = np.where(rng.random((3, 8, 30)) < 0.8, 0, 1 + rng.random((3, 8, 30)))
    block = 1 + rng.random((3, 60, 30))
    block[:, 10:18] = patch
    alone = Marks(blank=(0.0,)).blanks(block)
    block[:, 18 + gap : 26 + gap] = patch
    both = Marks(blank=(0.0,)).blanks(block)
    assert alone.any()
    np.testing.assert_array_equal(both, alone | np.roll(alone, 8 + gap, axis=1))
