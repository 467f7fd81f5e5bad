"""The vectors against NumPy. These must pass before the bounds on Numba and llvmlite are raised."""

import tomllib
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import pytest
from packaging.requirements import Requirement

from bigcp.numerics.native import simd
from bigcp.numerics.native.simd import complex_load, complex_store, load, narrow, store


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_the_release_under_test_lies_below_an_upper_bound(name):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (allowed,) = (r.specifier for r in map(Requirement, project["dependencies"]) if r.name == name)
    assert version(name) in allowed
    assert "<" in {bound.operator for bound in allowed}


def test_real_vectors():
    @numba.njit
    def run(first, second, third):
        a, b = load(simd.address(first), 0, narrow()), load(simd.address(second), 1, narrow())
        out = simd.address(third)
        store(out, 0, (a + b) * a - b * np.float32(3))
        store(out, 8, simd.clipped(a, np.float32(0.5)))
        store(out, 16, simd.unless_missing(a, b))
        store(out, 24, simd.shifted(a, b))

    a, longer = np.random.default_rng(0).standard_normal((2, 9), np.float32)
    longer[3] = np.nan
    out = np.empty((4, 8), np.float32)
    run(a, longer, out)
    a, b = a[:8], longer[1:]
    expected = [(a + b) * a - 3 * b, a.clip(-0.5, 0.5), a * ~np.isnan(b), np.r_[a[-1], b[:-1]]]
    np.testing.assert_allclose(out, expected, atol=1e-6)


def test_complex_vectors():
    @numba.njit
    def run(given, out):
        a, b = complex_load(given, 0), complex_load(given, 1)
        simd.prefetch(simd.address(given), 2)
        simd.transpose(given, 0, out, 0)
        complex_store(out, 8, a * b + simd.times_i(a) - simd.conjugate(b) * np.float32(2))
        complex_store(out, 9, a * np.complex64(2 - 1j) + simd.complex_zero())
        complex_store(out, 10, simd.regrouped(a, b)[1])

    given, out = simd.complex_empty(8), simd.complex_empty(11)
    given[...] = np.random.default_rng(0).standard_normal(given.shape)
    run(given, out)
    square, found = (x[:, :8] + 1j * x[:, 8:] for x in (given, out))
    a, b = square[:2]
    expected = [*square.T, a * b + 1j * a - 2 * b.conj(), a * (2 - 1j), a.imag + 1j * b.imag]
    np.testing.assert_allclose(found, expected, atol=1e-5)
