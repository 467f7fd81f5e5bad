import numpy as np
import pytest

from bigcp.numerics.psf.compress import compress, least_rank


def rebuilt(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def bell(width):
    z, y, x = np.ogrid[-3:4, -6:7, -5:6]
    return np.exp(-(z**2 + y**2 + x**2) / (2 * width**2))


@pytest.mark.parametrize("widths", [(1,), (0.7, 2.5), (0.5, 1.2, 4)])
def test_the_rank_of_a_sum_of_bells_is_found(widths):
    dense = sum(map(bell, widths))
    factors, _ = compress(dense, 2e-3)
    assert factors[0].shape[1] == len(widths)
    assert np.linalg.norm(rebuilt(factors) - dense) <= 2e-3 * np.linalg.norm(dense)


def test_the_reported_error_is_the_real_one():
    dense = bell(0.7) + 0.2 * bell(2.5)
    factors, error = compress(dense, 1e-6, rank=1)
    assert error == pytest.approx(np.linalg.norm(rebuilt(factors) - dense) / np.linalg.norm(dense))
    assert error > 0.05


@pytest.mark.parametrize("shape", [(5, 7, 6), (1, 15, 16), (1, 1, 5), (1, 1, 1)])
def test_any_kernel_can_be_held_exactly(shape):
    dense = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(rebuilt(compress(dense, 1e-6)[0]), dense, atol=1e-5)


def test_a_rank_higher_than_needed_does_no_harm():
    factors, error = compress(bell(1), 1e-6, rank=3)
    assert error < 1e-6
    assert np.abs(rebuilt([np.abs(f) for f in factors])).sum() < 3 * bell(1).sum()


def test_a_faint_halo_is_not_dropped():
    dense = np.full((21, 41, 41), 1e-5)
    dense[10, 20, 20] = 1
    assert rebuilt(compress(dense, 0.01)[0]).sum() == pytest.approx(dense.sum(), rel=0.01)


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_the_singular_values_rule_out_only_ranks_that_are_too_low(rank):
    rng = np.random.default_rng(0)
    dense = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((n, rank)) for n in (4, 9, 7)))
    assert least_rank(dense, 1e-6) == rank
