import dask
import numpy as np
import pytest
from scipy.signal import convolve

from bigcp.chunked.source import Source
from bigcp.methods.blur import blur
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.cp import Taps

RNG = np.random.default_rng(0)
CAUSAL = Taps(tuple(RNG.random((n, 2)) for n in (4, 5, 6)), (0, -2, -1)).normalised()


@pytest.mark.parametrize("shape", [(20, 40, 35), (2, 1, 3, 40)])
def test_blocks_agree_with_scipy_on_the_mirrored_volume(shape):
    sharp = RNG.random(shape, np.float32)
    with dask.config.set({"bigcp.block-voxels": 1}):
        blurred = blur(Source(sharp), Uniform(CAUSAL))
    assert blurred.npartitions > 1
    for index in np.ndindex(shape[:-3]):
        mirrored = np.pad(sharp[index], [(3, 0), (2, 2), (4, 1)], "symmetric")
        expected = convolve(mirrored, CAUSAL.dense(), "valid")
        np.testing.assert_allclose(blurred[index], expected, atol=1e-5)


def test_missing_samples_neither_spread_nor_darken_their_neighbours():
    flat = np.full((8, 20, 20), 7.0)
    flat[0, 0, 0] = 0
    flat[5:7, 8:15, 8:15] = np.nan
    blurred = blur(Source(flat), Uniform(CAUSAL)).compute()
    np.testing.assert_array_equal(np.isnan(blurred), np.isnan(flat))
    np.testing.assert_allclose(blurred[4:], flat[4:], rtol=1e-5)


def test_small_changes_on_a_large_level_survive():
    ripple = RNG.random((6, 12, 12))
    lifted = blur(Source(ripple + 1e9), Uniform(CAUSAL)) - 1e9
    np.testing.assert_allclose(lifted, blur(Source(ripple), Uniform(CAUSAL)), atol=1e-5)
