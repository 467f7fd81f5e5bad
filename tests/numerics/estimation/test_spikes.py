import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.estimation.spikes import heights_of


@pytest.mark.parametrize("shape", [(3, 9, 14), (1, 2, 5), (2, 6, 1), (2, 1, 7)])
def test_heights_are_scipys_and_zero_beside_a_hole(shape):
    block = np.random.default_rng(0).standard_normal(shape, "f4")
    block[0, 0, -1] = np.nan
    expected = block
    for axis in (1, 2):
        expected = ndimage.convolve1d(expected, [-0.5, 1, -0.5], axis, mode="mirror")
    np.testing.assert_allclose(heights_of(block), np.nan_to_num(expected), atol=1e-5)
