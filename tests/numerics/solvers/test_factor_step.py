import numpy as np
import pytest

from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import factor_step


def random_taps(rank):
    rng = np.random.default_rng(rank)
    scales = zip((3, 5, 7), (100, 1, 0.1), strict=True)
    return Taps(tuple(scale * rng.normal(size=(n, rank)) for n, scale in scales), (0, -2, -3))


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_first_kernel_sums_to_one_peaks_at_lag_zero_and_has_full_rank(rank):
    dense = factor_step.initial((4, 7, 9), (0, -3, -4), rank, 0.6).dense()
    assert dense.sum() == pytest.approx(1)
    assert np.unravel_index(dense.argmax(), dense.shape) == (0, 3, 4)
    assert np.linalg.matrix_rank(dense.reshape(-1, 9)) == rank


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_step_has_the_same_length_for_any_gradient(size):
    taps, gradient = random_taps(2), size * np.arange(10.0).reshape(5, 2)
    moved = factor_step.descend(taps, 1, gradient, scale=0.2, relaxation=0.25)
    expected = -0.05 * gradient / np.linalg.norm(gradient)
    np.testing.assert_allclose(moved.factors[1] - taps.factors[1], expected, atol=1e-12)


def test_a_zero_gradient_moves_nothing():
    taps = random_taps(1)
    moved = factor_step.descend(taps, 2, np.zeros((7, 1)), 0.1, 0.5)
    np.testing.assert_allclose(moved.dense(), taps.dense())


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_rebalancing_evens_the_norms_and_keeps_the_kernel(rank):
    taps = random_taps(rank)
    even = factor_step.rebalanced(taps)
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in even.factors])
    np.testing.assert_allclose(norms, norms[[0, 0, 0]])
    np.testing.assert_allclose(even.dense(), taps.dense())


def test_rebalancing_leaves_a_term_with_a_zero_vector_alone():
    taps = random_taps(2)
    taps.factors[1][:, 1] = 0
    np.testing.assert_array_equal(
        factor_step.rebalanced(taps).factors[0][:, 1], taps.factors[0][:, 1]
    )


def test_the_gain_bounds_the_spectrum():
    taps = random_taps(3)
    assert np.abs(np.fft.fftn(taps.dense(), (16,) * 3, (0, 1, 2))).max() <= factor_step.gain(taps)
    assert factor_step.gain(factor_step.initial((3, 3, 3), (-1,) * 3, 2, 1)) == pytest.approx(1)
