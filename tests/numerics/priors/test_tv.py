import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize

from bigcp.numerics.priors.tv import tv_prox


def differences(shape):
    """One matrix of forward differences per axis."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return [np.diff(basis, axis=axis + 1).reshape(len(basis), -1).T for axis in range(3)]


def plain_steps(values, weights, steps):
    duals = [np.zeros_like(np.diff(values, axis=axis)) for axis in range(3)]
    for _ in range(steps + 1):
        u = values + sum(np.diff(p, axis=n, prepend=0, append=0) for n, p in enumerate(duals))
        duals = [
            np.clip(p + np.diff(u, axis=n) / 6.5, -weights[n], weights[n])
            for n, p in enumerate(duals)
        ]
    return u


@given(st.tuples(st.integers(1, 9), st.integers(1, 30), st.integers(1, 70)), st.integers(0, 7))
@example((8, 45, 1500), 5)
def test_one_pass_equals_separate_steps(shape, steps):
    values = np.random.default_rng(0).random(shape, np.float32)
    weights = (0.02, 0.1, 0.3)
    expected = plain_steps(values.astype(float), weights, steps)
    np.testing.assert_allclose(tv_prox(values, weights, steps), expected, atol=2e-6)


def test_prox_matches_a_general_solver():
    values = np.random.default_rng(1).random((3, 3, 4), np.float32)
    matrix = np.vstack(differences(values.shape))
    dual = optimize.lsq_linear(matrix.T, values.ravel(), (-0.05, 0.05), tol=1e-12).x
    expected = values.ravel() - matrix.T @ dual
    np.testing.assert_allclose(tv_prox(values, 0.05, 500).ravel(), expected, atol=1e-4)


def test_local_weights_match_a_general_solver():
    rng = np.random.default_rng(2)
    values = rng.random((3, 4, 5), np.float32)
    weights, local = (0.02, 0.05, 0.1), 0.1 + rng.random((3, *values.shape), np.float32)
    out = tv_prox(values, weights, 500, local)
    bound = np.concatenate([weights[n] * np.delete(local[n], 0, n).ravel() for n in range(3)])
    matrix = np.vstack(differences(values.shape))
    dual = optimize.lsq_linear(matrix.T, values.ravel(), (-bound, bound), tol=1e-12).x
    np.testing.assert_allclose(out.ravel(), values.ravel() - matrix.T @ dual, atol=1e-4)
