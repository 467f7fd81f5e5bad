"""The model of a scene's spectrum gives back what a spectrum was made of."""

import numpy as np
import pytest

from bigcp.numerics.estimation.scene import SceneModel, Term

FREQUENCIES = np.linspace(0.1, np.pi, 300)
ROUGHNESS = 4 * np.sin(FREQUENCIES / 2) ** 2


def passed(parameters):
    return np.sinc(parameters[0] * FREQUENCIES / (2 * np.pi)) ** 2 + 1e-3


def model(slope=1.1, noise=1.5, length=7.0):
    power = 900 * passed([length]) * ROUGHNESS**-slope + noise
    laws = [Term(-np.log(ROUGHNESS), 1.3, 0.7, 1.8, 1e-4), Term(-ROUGHNESS, 0, 0, 0.35)]
    return SceneModel(power, laws, [Term.floor(np.ones(300), 0.5, 3)], steps=8)


@pytest.mark.parametrize(("slope", "noise"), [(0.9, 0.8), (1.6, 2.0)])
def test_the_level_the_slope_and_the_noise_are_found(slope, noise):
    level, found, _, floor = model(slope, noise).fit(passed([7])).scene[0]
    assert [np.exp(level), found, np.exp(floor)] == pytest.approx([900, slope, noise], rel=0.03)


def test_a_slope_stays_within_its_limits():
    assert model(slope=2.5).fit(passed([7])).scene[0, 1] == pytest.approx(1.8)


def test_kernels_are_fitted_together_as_alone_and_the_true_one_best():
    rows = np.array([passed([length]) for length in (0, 5, 7, 9)])
    together = model().fit(rows).misfit
    assert together == pytest.approx([model().fit(row).misfit[0] for row in rows], abs=1e-3)
    assert together.argmin() == 2


def test_a_kernel_is_polished_to_the_true_length():
    (length,), _ = model().polished(passed, np.array([6.6]), np.array([0.2]))
    assert length == pytest.approx(7, abs=0.03)
