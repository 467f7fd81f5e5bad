"""What a coordinate says about the steps along its dimension."""

import numpy as np
import pytest
import xarray as xr

from bigcp.labels.steps import is_dated


@pytest.mark.parametrize("use_cftime", [False, True])
@pytest.mark.parametrize(("gap", "dated"), [("1s", False), ("16D", True)])
def test_only_frames_that_lie_hours_apart_are_dated(use_cftime, gap, dated):
    if use_cftime:
        pytest.importorskip("cftime")
    times = xr.date_range("2020-01-01", periods=4, freq=gap, use_cftime=use_cftime)
    assert is_dated(xr.DataArray(np.zeros(4), {"time": times}), "time") == dated
