"""The varying convolution against SciPy, its adjoint, and itself on other blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bigcp.numerics.operators.variation import Field, Frames
from bigcp.numerics.psf.cp import Taps, on_common_lags

SHAPE = (6, 9, 11)


def field(seed):
    rng = np.random.default_rng(seed)
    kernels = []
    for _ in range(3):
        sides, rank = rng.integers(1, 5, 3), rng.integers(1, 3)
        factors = tuple(rng.random((n, rank)) for n in sides)
        kernels.append(Taps(factors, tuple((-rng.integers(sides)).tolist())).normalised())
    knots = tuple(np.linspace(1, n - 2, rng.integers(1, 4)) for n in SHAPE)
    weights = np.eye(3)[rng.integers(3, size=tuple(map(len, knots)))]
    return Field(tuple(kernels), knots, weights, SHAPE)


def frames(seed):
    table = np.random.default_rng(seed).random((SHAPE[0], 5, 5))
    return Frames(table / table.sum(axis=(1, 2), keepdims=True), SHAPE, 2)


def sharp_for(variation):
    shape = np.add(SHAPE, variation.envelope.shape) - 1
    return np.random.default_rng(1).random(shape, np.float32)


either = st.builds(field, st.integers(0, 999)) | st.builds(frames, st.integers(0, 999))


@given(either, st.tuples(*(st.integers(0, n - 1) for n in SHAPE)))
def test_each_voxel_is_blurred_by_the_kernel_at_its_place(variation, place):
    sharp = sharp_for(variation)
    taps, _ = on_common_lags([variation.at(place), variation.envelope])
    expected = signal.convolve(sharp, taps.dense(), "valid")[place]
    assert variation.on((0, 0, 0), SHAPE).forward(sharp)[place] == pytest.approx(expected, abs=1e-5)


@given(either)
def test_the_adjoint(variation):
    blend, sharp = variation.on((0, 0, 0), SHAPE), sharp_for(variation)
    residual = np.random.default_rng(2).random(SHAPE, np.float32)
    left, right = np.vdot(blend.forward(sharp), residual), np.vdot(sharp, blend.adjoint(residual))
    assert left == pytest.approx(right, rel=1e-5)


@given(either, st.tuples(*(st.integers(0, n - 1) for n in SHAPE)))
def test_a_block_gives_what_the_whole_gives(variation, corner):
    sharp, rest = sharp_for(variation), tuple(slice(n, None) for n in corner)
    whole = variation.on((0, 0, 0), SHAPE).forward(sharp)[rest]
    np.testing.assert_allclose(
        variation.on(corner, whole.shape).forward(sharp[rest]), whole, atol=1e-5
    )


@given(either, st.integers(0, SHAPE[0] - 1))
def test_flipping_reverses_the_first_axis(variation, plane):
    one, other = variation.at((plane, 3, 4)), variation.flipped().at((SHAPE[0] - 1 - plane, 3, 4))
    np.testing.assert_allclose(one.dense(), other.dense(), atol=1e-9)
