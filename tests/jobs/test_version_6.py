"""Estimates as work folder 6 stores them, and their results. Never edit the samples."""

import json
from pathlib import Path

import numpy as np
import pytest

from bigcp.jobs.resume.ledger import Ledger
from bigcp.location import Location

SAMPLES = json.loads(Path(__file__).with_name("version_6.json").read_text())


def block_for(name):
    """Waves with a ripple for noise. Frames are held for two, and the second band is coarse."""
    t, y, x = np.ogrid[:6, :48, :48]
    t = t // 2 if name == "held" else t
    values = 2 + np.sin(0.3 * (x - t)) * np.cos(0.2 * y) + 0.1 * np.sin((x + 48 * y + 7 * t) ** 2.0)
    if name == "coarse":
        values[1] = np.kron(values[1, ::2, ::2], np.ones((2, 2)))
    values[:, :4, :4] = -9999
    return np.float32([values, values[..., ::-1] / 2, values] if name == "colour" else values)


@pytest.mark.parametrize("name", SAMPLES)
def test_an_unfinished_job_goes_on_with_the_same_values(tmp_path, name):
    (tmp_path / "estimate-0.json").write_text(json.dumps(SAMPLES[name]))
    estimate = Ledger(Location.of(tmp_path)).estimate(0, pytest.fail)
    restored = estimate.job().function(block_for(name))[..., 1, 20:44:8, 20:44:8]
    np.testing.assert_allclose(restored, SAMPLES[name]["restored"], atol=1e-3)
