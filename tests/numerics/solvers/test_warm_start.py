import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.fidelity.gaussian import Gaussian
from bigcp.numerics.operators.convolution import Uniform, convolve
from bigcp.numerics.parts import Observation
from bigcp.numerics.priors.tv import ALPHA_PER_NOISE, TotalVariation
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.parametric import Parametric
from bigcp.numerics.solvers import schedule
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.schedule import inverse_of

BELL = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
LENS = Taps.separable([[1.0], BELL, BELL]).normalised()
TRAIL = Taps.separable([0.6 ** np.arange(8), [1.0], [1.0]], (0, 0, 0)).normalised()


@pytest.mark.parametrize("taps", [LENS, TRAIL], ids=["lens", "trail"])
def test_it_is_worth_several_iterations(taps):
    random = np.random.default_rng(0)
    sharp = ndimage.gaussian_filter(random.normal(size=(24, 70, 70)), 1.5).astype("f4") * 3
    observed = convolve(sharp, taps)
    observed += random.normal(0, 0.003, observed.shape)
    observed[3, 5:9, 7] = np.nan

    def error(iterations, inverse=None):
        fit = Gaussian().on(
            Uniform(taps).on((0, 0, 0), observed.shape), Observation(observed, 0.003)
        )
        prior = TotalVariation(ALPHA_PER_NOISE * 0.003 * taps.norm())
        found = FISTA(iterations, inverse=inverse).solve(fit, prior)
        return np.std(taps.crop(found - sharp)[6:-6, 8:-8, 8:-8])

    assert error(1, inverse_of(taps, 0.003)) < error(4)


def test_a_kernel_with_zeros_gets_none():
    assert inverse_of(Taps.separable([[1.0], [1.0], np.ones(7) / 7]), 0.01) is None


@pytest.mark.parametrize(
    ("psf", "expected"),
    [
        (Parametric("oval", (2, 1), 30), True),
        (Parametric("streak", (3.5,), 30, lens=1.3), True),
        (Parametric("streak", (7,), 30), False),
        (Parametric("disc", (2.5,)), False),
    ],
)
def test_a_bell_has_no_zeros_in_any_direction(psf, expected):
    assert schedule.is_bell(planar_terms(psf.taps(), None)[0]) == expected
