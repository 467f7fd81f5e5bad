import numpy as np
import pytest
from scipy import signal

from bigcp.numerics.operators.blend import Blend
from bigcp.numerics.operators.fourier import Fourier
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps

SHAPE, SUPPORT, TOP = (7, 9, 13), (3, 6, 5), 2
DEPTHS = (0.0, 4.0, 6.0, 20.0, 30.0)


def by_depth(rank):
    rng = np.random.default_rng(0)
    kernels = [
        Taps(tuple(rng.random((n, rank)) for n in SUPPORT), (-1, -2, -2)).normalised()
        for _ in DEPTHS
    ]
    return Field.along_first(kernels, DEPTHS, (31, 9, 13))


@pytest.mark.parametrize(("rank", "kind"), [(1, Blend), (10, Fourier)])
def test_psfs_by_depth_are_a_blend_of_scipys_and_have_their_adjoint(rank, kind):
    rng, given = np.random.default_rng(1), by_depth(rank)
    sharp = rng.random(np.add(SHAPE, SUPPORT) - 1, np.float32)
    residual = rng.standard_normal(SHAPE, np.float32)
    each = np.array([signal.convolve(sharp, k.dense(), "valid") for k in given.kernels])
    expected = [
        np.apply_along_axis(lambda v, z=z: np.interp(TOP + z, DEPTHS, v), 0, each[:, z])
        for z in range(SHAPE[0])
    ]
    blur = given.on((TOP, 0, 0), SHAPE)
    assert isinstance(blur, kind)
    np.testing.assert_allclose(blur.forward(sharp), expected, atol=1e-5)
    assert np.vdot(sharp, blur.adjoint(residual)) == pytest.approx(
        np.vdot(expected, residual), abs=1e-3
    )


# The transforms' lengths have each of the factors 2, 3, 4 and 5, and the blocks fill them or not.
@pytest.mark.parametrize(
    ("shape", "support"),
    [
        ((5, 72, 114), (1, 9, 7)),
        ((2, 33, 17), (6, 1, 1)),
        ((1, 1, 1), (3, 4, 2)),
        ((9, 130, 190), (5, 11, 4)),
    ],
)
def test_the_fourier_path_is_scipys_at_any_size(shape, support):
    rng = np.random.default_rng(0)
    taps = Taps(tuple(rng.standard_normal((n, 3)) for n in support), (0, 0, 0))
    taps = Taps((taps.factors[0] / taps.dense().std(), *taps.factors[1:]), taps.first)
    kernel, residual = taps.dense(), rng.standard_normal(shape, np.float32)
    sharp = rng.standard_normal(np.add(shape, support) - 1, np.float32)
    blur = Fourier([taps], np.ones((1, shape[0])), shape)
    expected = signal.convolve(sharp**2, kernel, "valid")
    np.testing.assert_allclose(blur.forward(sharp**2), expected, atol=1e-4)
    pull = blur.adjoint_rows(blur.forward_squared(sharp))[:, : sharp[0].size].reshape(sharp.shape)
    np.testing.assert_allclose(pull, signal.correlate(expected, kernel), atol=2e-3)
    np.testing.assert_allclose(
        blur.adjoint(residual), signal.correlate(residual, kernel), atol=1e-4
    )


def test_a_block_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="the block must be"):
        by_depth(10).on((0, 0, 0), SHAPE).forward(np.ones(SHAPE, np.float32))
