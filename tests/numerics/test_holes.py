import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.holes import filled, local_mean, mean_of_known

WINDOWS = [(1, 3, 3), (5, 5, 5), (1, 11, 11)]


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("shape", [(1, 2, 3), (3, 12, 9), (6, 7, 150)])
def test_local_means_are_scipys(shape, window):
    values = np.random.default_rng(0).random(shape, "f4")
    expected = ndimage.uniform_filter(values, window, mode="reflect")
    np.testing.assert_allclose(local_mean(values, window), expected, atol=1e-5)


@pytest.mark.parametrize("window", WINDOWS)
def test_a_few_holes_are_filled_as_many_are(window):
    values = np.random.default_rng(0).random((6, 40, 50), "f4")
    values[0, 0, 0] = values[5, 39, 20] = values[2, 10:13, 10:13] = np.nan
    expected = np.where(np.isnan(values), mean_of_known(values, window), values)
    np.testing.assert_allclose(filled(values, window, rounds=1), expected, atol=1e-5)
