import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bigcp.numerics.operators.convolution import convolution, convolve, factor_gradient
from bigcp.numerics.operators.fourier import Fourier
from bigcp.numerics.operators.separable import Separable
from bigcp.numerics.psf.cp import Taps


def problem(grid, support, rank):
    rng = np.random.default_rng(0)
    taps = Taps(tuple(rng.random((n, rank)) for n in support), (0, 0, 0)).normalised()
    sharp = rng.random([n + k - 1 for n, k in zip(grid, support, strict=True)], np.float32)
    return sharp, rng.random(grid, np.float32), taps


problems = st.builds(
    problem,
    st.tuples(st.integers(1, 6), st.integers(1, 40), st.integers(1, 150)),
    st.tuples(*[st.integers(1, 8)] * 3),
    st.sampled_from([1, 2, 3, 60]),
)


@given(problems)
def test_convolution_matches_scipy(drawn):
    sharp, _, taps = drawn
    expected = signal.convolve(sharp.astype(float), taps.dense(), "valid")
    np.testing.assert_allclose(convolve(sharp, taps), expected, atol=3e-6)


def test_convolution_across_several_strips():
    sharp, _, taps = problem((2, 150, 700), (7, 11, 11), 2)
    expected = signal.fftconvolve(sharp.astype(float), taps.dense(), "valid")
    np.testing.assert_allclose(convolve(sharp, taps), expected, atol=3e-6)


def test_only_high_ranks_take_the_fft():
    for support, rank, kind in [
        ((1, 15, 15), 6, Fourier),
        ((7, 11, 11), 3, Separable),
        ((1, 127, 127), 1, Separable),
    ]:
        assert isinstance(convolution(problem((1, 1, 1), support, rank)[2], (1, 1, 1)), kind)


@given(problems)
def test_the_adjoint(drawn):
    sharp, observed, taps = drawn
    left = np.vdot(convolve(sharp, taps).astype(float), observed)
    assert np.vdot(
        sharp.astype(float), convolution(taps, observed.shape).adjoint(observed)
    ) == pytest.approx(left, 1e-5)


@given(problems)
def test_descent_in_place_leaves_missing_voxels_out(drawn):
    sharp, observed, taps = drawn
    observed[observed < 0.2] = np.nan
    misfit = np.nan_to_num(signal.convolve(sharp.astype(float), taps.dense(), "valid") - observed)
    expected = sharp - 0.5 * signal.correlate(misfit, taps.dense(), "full")
    blur = convolution(taps, observed.shape)
    blur.descend(sharp, blur.misfit(sharp, observed), 0.5)
    np.testing.assert_allclose(sharp, expected, atol=5e-6)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_factor_gradient_matches_finite_differences(rank, axis):
    sharp, observed, taps = problem((4, 6, 20), (3, 4, 5), rank)

    def loss(index, change):
        factors = [f.copy() for f in taps.factors]
        factors[axis][index] += change
        dense = Taps(tuple(factors), taps.first).dense()
        return 0.5 * np.sum((signal.convolve(sharp.astype(float), dense, "valid") - observed) ** 2)

    gradient = factor_gradient(sharp, convolve(sharp, taps) - observed, taps, axis)
    expected = [(loss(i, 1e-4) - loss(i, -1e-4)) / 2e-4 for i in np.ndindex(gradient.shape)]
    np.testing.assert_allclose(gradient.ravel(), expected, rtol=1e-3, atol=1e-4)
