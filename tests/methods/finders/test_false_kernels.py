"""A codec's errors and a scene's own softness are not taken for a disc, a lag or a halo."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal
from skimage import data

import bigcp
from bigcp.chunked.source import Source
from bigcp.methods.finders import shapes
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey


def blurred(sharp, deviation):
    return sharp.copy(data=ndimage.gaussian_filter(sharp.values, (0, deviation, deviation)))


@pytest.mark.parametrize("name", ["astronaut", "camera"], ids=["disc", "lag"])
def test_a_gaussian_under_a_codec_is_no_other_shape(scenes, name):
    sharp = scenes.pan(name)
    observed = scenes.through_h264(blurred(sharp, 2), 23)
    result = bigcp.deconvolve(observed)
    assert result.kernel.rank == 1
    assert scenes.gain(result.restored, observed, sharp) > 0.5


@pytest.mark.parametrize("rank", [None, 16])
def test_soft_fur_is_no_halo_however_generous_the_rank(scenes, rank):
    sharp = xr.DataArray(data.chelsea()[None, ..., 1] / 255, dims=("time", "y", "x"))
    bell = scenes.bell(1.5) / scenes.bell(1.5).sum()
    observed = scenes.through(sharp, np.outer(bell, bell), 0.008)
    assert bigcp.estimate_kernel(observed, varies=(), rank=rank).rank == 1


def test_the_lag_of_interlaced_video_runs_along_its_rows(scenes):
    sharp = scenes.pan("camera")
    observed = sharp.copy(data=signal.lfilter([0.5], [1, -0.5], sharp.values, axis=1))
    found = survey(Source(np.float32(observed)), Settings())

    def angles(sensor):
        clues = VolumeClues(replace(found, sensor=sensor), Settings())
        return {lag.psf.angle % 180 for lag in shapes.lags(clues, [])}

    assert angles(found.sensor) == {90}
    assert angles(replace(found.sensor, first_field=0)) == {0}
