"""Estimates as work folder 5 stores them for videos, and their results. Never edit the samples."""

import json
from pathlib import Path

import numpy as np
import pytest

from bigcp.jobs.resume.ledger import Ledger
from bigcp.location import Location
from bigcp.numerics.solvers.tiles import Tiles

SAMPLES = json.loads(Path(__file__).with_name("version_5.json").read_text())
T, Y, X = np.ogrid[:5, :64, :64]
BLOCK = np.float32(np.sin(0.3 * (X - 3 * T)) * np.cos(0.2 * Y) + np.tanh((X - 3 * T + Y - 60) / 4))


@pytest.mark.parametrize("name", SAMPLES)
def test_an_unfinished_job_goes_on_with_the_same_values(tmp_path, name):
    (tmp_path / "estimate-0.json").write_text(json.dumps(SAMPLES[name]))
    estimate = Ledger(Location.of(tmp_path)).estimate(0, pytest.fail)
    assert estimate.streaks.words().startswith("motion blur: shutter 0.8, ")
    assert type(estimate.model.solver) is Tiles  # a pilot still takes the whole run
    # The flow differs a little between releases of OpenCV.
    restored = estimate.job().function(BLOCK)[2, 20:44:8, 20:44:8]
    np.testing.assert_allclose(restored, SAMPLES[name]["restored"], atol=0.01)
