"""The search for a kernel is not stopped by missing values."""

import numpy as np
import xarray as xr

import bigcp


def test_a_series_shows_its_blur_though_its_first_stack_is_missing(scenes):
    planes = scenes.through(scenes.pan(frames=8, side=160), np.eye(9) / 9).values
    series = xr.DataArray(planes.reshape(4, 2, 160, 160), dims=("time", "z", "y", "x"))
    series[0] = np.nan
    assert "streak" in str(bigcp.deconvolve(series.chunk()))


def test_a_picture_that_is_mostly_holes_is_restored(scenes):
    bell = np.outer(scenes.bell(1.2), scenes.bell(1.2))
    observed = scenes.through(scenes.pan(), bell / bell.sum())
    holed = observed.where(np.random.default_rng(0).random(observed.shape) > 0.6)
    np.testing.assert_array_equal(np.isnan(bigcp.deconvolve(holed).restored), np.isnan(holed))
