"""Streaks, discs, tilted Gaussians, lag and shake are found, and sharp pictures are left alone."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.chunked.source import Source
from bigcp.methods.finders import shapes
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics.psf.parametric import difference

TIMES = np.linspace(0, 1, 2000)
Y, X = np.mgrid[-8:9, -8:9]


def streak(scenes, length, degrees, half=8):
    steps, angle = length * TIMES, np.radians(degrees)
    return scenes.path(steps * np.sin(angle), steps * np.cos(angle), half)


def shake(scenes):
    return scenes.path(9 * TIMES**2, 4 * np.sin(4 * TIMES))


def numbers(result, words):
    (line,) = [line for line in str(result).splitlines() if words in line]
    return [float(number) for number in re.findall(r"[\d.]+", line)]


def blind_and_given(scenes, sharp, taps):
    observed = scenes.through(sharp, taps)
    lags = np.arange(len(taps)) - len(taps) // 2
    given = bigcp.restore(observed, xr.DataArray(taps, {"y": lags, "x": lags})).compute()
    result = bigcp.deconvolve(observed)
    return result, *(scenes.gain(some, observed, sharp) for some in (result.restored, given))


@pytest.mark.parametrize(("length", "degrees"), [(7, 35), (12, 110)])
def test_a_streak_is_named(scenes, length, degrees):
    result, blind, given = blind_and_given(
        scenes, scenes.pan(frames=3), streak(scenes, length, degrees)
    )
    assert numbers(result, "streak") == [
        pytest.approx(length, abs=0.4),
        pytest.approx(degrees, abs=2),
    ]
    assert blind > 0.85 * given > 4
    assert result.kernel.rank > 1


def test_a_streak_of_fifty_samples(scenes):
    sharp = xr.DataArray(data.camera()[None, 60:400, 80:420] / 255, dims=("z", "y", "x"))
    result = bigcp.deconvolve(scenes.through(sharp, streak(scenes, 50, 160, 27), 0.003))
    assert numbers(result, "streak")[:2] == [pytest.approx(50, abs=1), pytest.approx(160, abs=1.5)]


def test_a_disc_is_named(scenes):
    fine = np.hypot(*np.mgrid[-67.5:68, -67.5:68]) < 8 * 3.6
    taps = fine.reshape(17, 8, 17, 8).sum((1, 3)) / fine.sum()
    result, blind, given = blind_and_given(scenes, scenes.pan(frames=3), taps)
    assert numbers(result, "disc") == [pytest.approx(3.6, abs=0.15)]
    assert blind > 0.85 * given > 3


def test_a_tilted_gaussian_is_named(scenes):
    taps = np.exp(-((X + Y) ** 2) / (4 * 2.2**2) - (X - Y) ** 2 / (4 * 0.9**2))
    result, blind, given = blind_and_given(scenes, scenes.pan(frames=3), taps / taps.sum())
    long, short, degrees = numbers(result, "tilted")
    assert (long, short) == pytest.approx((2.2, 0.9), abs=0.3) and abs(degrees - 45) < 5
    assert blind > 0.75 * given > 2


def test_a_lag_is_named_with_its_direction(scenes):
    taps = scenes.path(0 * TIMES, 1.8 * np.log(0.02 + 0.98 * TIMES))
    result, blind, given = blind_and_given(scenes, scenes.pan(frames=3), taps)
    assert numbers(result, "towards") == [pytest.approx(1.8, abs=0.35), 180]
    assert blind > 0.6 * given > 4


@pytest.mark.parametrize("turns", range(4))
def test_a_short_lag_is_proposed_in_a_scene_of_lines(scenes, turns):
    taps = np.rot90(scenes.path(0 * TIMES, 0.8 * np.log(0.02 + 0.98 * TIMES)), turns)
    observed = scenes.through(scenes.pan("brick", frames=3), taps).values
    clues = VolumeClues(survey(Source(observed), Settings()), Settings())
    assert min(difference(lag.planar, taps) for lag in shapes.lags(clues, ())) < 0.15


def test_a_shaken_picture_is_restored_and_does_not_move(scenes):
    result, blind, given = blind_and_given(scenes, scenes.pan("camera"), shake(scenes))
    assert blind > 0.65 * given > 4
    kernel = result.kernel.to_xarray()
    assert [float((kernel * kernel[dim]).sum()) for dim in "yx"] == pytest.approx([0, 0], abs=0.1)


def test_holes_do_not_hide_a_shake(scenes):
    sharp = scenes.pan()
    observed = scenes.through(sharp, shake(scenes)).where((sharp.x + sharp.y) > 90)
    assert scenes.gain(bigcp.deconvolve(observed).restored, observed, sharp) > 3


def test_rank_and_support_bound_what_is_found(scenes):
    observed = scenes.through(scenes.pan(), streak(scenes, 12, 110))
    separable = bigcp.deconvolve(observed, rank=1)
    assert separable.kernel.rank == 1 and any("higher rank" in note for note in separable.notes)
    assert 1 < bigcp.estimate_kernel(observed, rank=6).rank <= 6
    assert max(bigcp.estimate_kernel(observed, support={"y": 7, "x": 7}).to_xarray().shape) <= 9


@pytest.mark.parametrize("name", ["brick", "text", "page", "coins"])
def test_a_sharp_pattern_is_no_blur(name):
    picture = np.random.default_rng(0).normal(getattr(data, name)()[:260, :300], 1.3)
    assert bigcp.estimate_kernel(picture).to_xarray().size == 1


def test_the_moving_cameras_clock_shows_its_hands():
    picture = data.clock()
    result = bigcp.deconvolve(picture)
    assert numbers(result, "streak")[0] == pytest.approx(37, abs=2)

    def darkness(values):
        """Of the long hand, against the dial above and below it."""
        along = np.linspace([163, 222], [170, 234], 12).T
        hand, above, below = (
            ndimage.map_coordinates(1.0 * values, np.add(along, [[rows], [0]])).mean()
            for rows in (0, -5, 5)
        )
        return (above + below) / 2 - hand

    assert darkness(result.restored.values) > 20 > 3 * darkness(picture)


def test_a_few_spots_are_no_kernel():
    rng, spots = np.random.default_rng(0), np.zeros((12, 112, 112))
    spots[6, *rng.integers(40, 72, (2, 5))] = rng.uniform(300, 1000, 5)
    counts = rng.normal(100 + ndimage.gaussian_filter(spots, 0.4), 1.5)
    assert max(bigcp.estimate_kernel(counts).to_xarray().shape) < 8
