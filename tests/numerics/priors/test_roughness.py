import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.native import bfloat
from bigcp.numerics.operators.separable import Separable
from bigcp.numerics.priors.roughness import Penalty, Roughness
from bigcp.numerics.psf.cp import Taps

SHAPE, WHOLE = (4, 5, 6), slice(0, 4)


def penalty(precision):
    return Penalty(
        Roughness(0.1), Separable(Taps.identity(), precision.shape), bfloat.packed(precision)
    )


def hessian(prior):
    """With its weights fixed the prior is a quadratic, so its gradient is a matrix."""
    columns = np.empty((np.prod(SHAPE), *SHAPE), np.float32)
    for unit, column in zip(np.eye(len(columns), dtype=np.float32), columns, strict=True):
        column[...] = prior.gradient(unit.reshape(SHAPE), WHOLE)
    return columns.reshape(len(columns), -1).astype(float)


def test_the_gradient_is_of_a_convex_energy_that_spares_an_even_level():
    sharp = np.random.default_rng(0).random(SHAPE, np.float32)
    prior = penalty(np.full(SHAPE, 50, np.float32))
    prior.adapt(sharp)
    matrix = hessian(prior)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-4)
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-3)
    root = np.sqrt(prior.curvature(WHOLE).ravel())
    values = np.linalg.eigvalsh(matrix / np.outer(root, root))
    assert values[1] > 0
    assert 0.5 < values[-1] < 1.05


@pytest.mark.parametrize("slab", [slice(0, 1), slice(1, 3), slice(3, 4)])
def test_a_slab_is_a_part_of_the_whole(slab):
    sharp = np.random.default_rng(0).random(SHAPE, np.float32)
    prior = penalty(1 + 50 * sharp)
    prior.adapt(sharp)
    np.testing.assert_array_equal(prior.gradient(sharp, slab), prior.gradient(sharp, WHOLE)[slab])
    np.testing.assert_array_equal(prior.curvature(slab), prior.curvature(WHOLE)[slab])


@pytest.mark.parametrize("shape", [(4, 5, 37), (1, 1, 6), (3, 2, 1), (2, 7, 2)])
def test_the_gradient_is_that_of_the_stated_energy(shape):
    sharp, whole = np.random.default_rng(0).random(shape, np.float32), slice(0, shape[0])
    prior, shares = penalty(np.full(shape, 64, np.float32)), (0.25, 1, 1)
    prior.adapt(sharp)

    def laplacian(values):
        parts = [ndimage.convolve1d(values, [-1, 2, -1], axis) for axis in range(3)]
        return np.tensordot(shares, parts, 1)

    size = ndimage.uniform_filter(laplacian(sharp) ** 2, 3) + (0.25 * sharp) ** 2
    bend, slope = bfloat.unpacked(prior._bend), bfloat.unpacked(prior._slope)
    np.testing.assert_allclose(bend, 0.08 * 64 / np.sqrt(64 * size + 0.01), rtol=4e-3)
    expected, squares = laplacian(bend * laplacian(sharp)), np.zeros(shape)
    for axis, share in enumerate(shares):
        s, w, out, energy = (np.moveaxis(v, axis, 0) for v in (sharp, slope, expected, squares))
        change = np.diff(s, axis=0)
        for side, sign in ((np.s_[1:], 1), (np.s_[:-1], -1)):
            out[side] += sign * share * np.minimum(w[1:], w[:-1]) * change
            energy[side] += share * change**2 / 2
    size = squares + (0.02 * sharp) ** 2
    np.testing.assert_allclose(slope, 0.08 * 64 / np.sqrt(64 * size + 0.03**2), rtol=4e-3)
    np.testing.assert_allclose(prior.gradient(sharp, whole), expected, atol=1e-4)
