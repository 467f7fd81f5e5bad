import numpy as np
import pytest

from bigcp.numerics.roughness import Roughness

SHAPE, WHOLE = (4, 5, 6), slice(0, 4)


def hessian(prior):
    """With its weights fixed the prior is a quadratic, so its gradient is a matrix."""
    columns = np.empty((np.prod(SHAPE), *SHAPE), np.float32)
    for unit, column in zip(np.eye(len(columns), dtype=np.float32), columns, strict=True):
        column[...] = prior.gradient(unit.reshape(SHAPE), WHOLE)
    return columns.reshape(len(columns), -1).astype(float)


def test_the_gradient_is_of_a_convex_energy_that_spares_an_even_level():
    sharp = np.random.default_rng(0).random(SHAPE, np.float32)
    prior = Roughness(0.1, np.full(SHAPE, 50, np.float32))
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
    prior = Roughness(0.1, 1 + 50 * sharp)
    prior.adapt(sharp)
    np.testing.assert_array_equal(prior.gradient(sharp, slab), prior.gradient(sharp, WHOLE)[slab])
    np.testing.assert_array_equal(prior.curvature(slab), prior.curvature(WHOLE)[slab])
