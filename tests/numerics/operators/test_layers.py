import numpy as np
import pytest
from scipy import signal

from bigcp.numerics.operators.layers import Dense, Layers, Separable
from bigcp.numerics.psf.cp import Taps

SHAPE, SUPPORT, TOP = (7, 9, 13), (3, 6, 5), 2


def layers(count, rank):
    rng = np.random.default_rng(0)
    kernels = [
        Taps(tuple(rng.random((n, rank)) for n in SUPPORT), (-1, -2, -2)).normalised()
        for _ in range(count)
    ]
    return Layers(tuple(kernels), (0.0, 4.0, 6.0, 20.0, 30.0)[:count])


@pytest.mark.parametrize(
    ("count", "rank", "kind"), [(1, 1, Separable), (1, 40, Dense), (5, 2, Dense)]
)
def test_the_blur_is_a_blend_of_scipys_and_has_its_adjoint(count, rank, kind):
    rng, given = np.random.default_rng(1), layers(count, rank)
    sharp = rng.random(np.add(SHAPE, SUPPORT) - 1, np.float32)
    residual = rng.standard_normal(SHAPE, np.float32)
    each = np.array([signal.convolve(sharp, k.dense(), "valid") for k in given.kernels])
    expected = [
        np.apply_along_axis(lambda v, z=z: np.interp(TOP + z, given.depths, v), 0, each[:, z])
        for z in range(SHAPE[0])
    ]
    blur = given.on(SHAPE, TOP)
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
    kernel, residual = rng.standard_normal(support), rng.standard_normal(shape, np.float32)
    sharp = rng.standard_normal(np.add(shape, support) - 1, np.float32)
    blur = Dense([kernel], [np.ones(shape[0])], shape)
    expected = signal.convolve(sharp**2, kernel, "valid")
    np.testing.assert_allclose(blur.forward(sharp**2), expected, atol=1e-4)
    pull = blur.gather(blur.spread(sharp))[:, : sharp[0].size].reshape(sharp.shape)
    np.testing.assert_allclose(pull, signal.correlate(expected, kernel), atol=2e-3)
    np.testing.assert_allclose(
        blur.adjoint(residual), signal.correlate(residual, kernel), atol=1e-4
    )


def test_a_block_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="the block must be"):
        layers(1, 40).on(SHAPE).forward(np.ones(SHAPE, np.float32))
