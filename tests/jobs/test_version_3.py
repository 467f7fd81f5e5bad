"""Estimates as work folder 3 stored them, with what they restored. Never edit the samples."""

import json
from pathlib import Path

import numpy as np
import pytest

from bigcp.jobs.resume.ledger import Ledger
from bigcp.location import Location
from bigcp.methods.estimate import Estimate

SAMPLES = json.loads(Path(__file__).with_name("version_3.json").read_text())
C, Z, Y, X = np.ogrid[:3, :4, :12, :12]
BLOCK = 2 + 0.3 * np.tanh(X - 5.5 + 0.2 * Z) + 0.2 * np.cos(0.7 * Y + C)
BLOCK = np.float32(BLOCK + 0.03 * np.sin(17.0 * X * Y + 5 * Z + C))


@pytest.mark.parametrize("name", SAMPLES)
def test_an_unfinished_job_goes_on_with_the_same_values(tmp_path, name):
    (tmp_path / "estimate-0.json").write_text(json.dumps(SAMPLES[name]))
    estimate = Ledger(Location.of(tmp_path)).estimate(0, pytest.fail)
    for job in (estimate.job(), Estimate.from_dict(estimate.to_record()).job()):
        restored = job.function(BLOCK if job.channels == 3 else BLOCK[0]).ravel()
        some = restored[7 :: restored.size // 8 + 1]
        np.testing.assert_allclose(some, SAMPLES[name]["restored"], atol=1e-3)
