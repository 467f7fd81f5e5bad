import numpy as np
import pytest

from bigcp.numerics.operators.streaks import DOUBT_STEPS, PHASE_STEPS, transfer_table


@pytest.mark.parametrize(("phase", "doubt"), [(0, 0), (1.5, 0), (0.5, 1), (1, 0.5), (2.25, 3)])
def test_the_transfer_function_has_the_moments_of_streaks_drawn_at_random(phase, doubt):
    drawn = np.sinc(np.random.default_rng(0).normal(phase, doubt / np.pi, 100_000))
    found = transfer_table()[round(phase * PHASE_STEPS), round(doubt * DOUBT_STEPS)]
    np.testing.assert_allclose(found, (drawn.mean(), drawn.var()), atol=4e-3)
