import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.estimation import spectra
from bigcp.numerics.estimation.spectral_model import SpectralModel
from bigcp.numerics.psf.profiles import Profile

WINDOW = (8, 16, 16)


def measured(values):
    return spectra.periodogram(spectra.periodogram_sums(values.astype(np.float32), WINDOW), WINDOW)


def test_leakage_predicts_the_periodogram_of_filtered_noise():
    noise = np.random.default_rng(0).normal(0, 2, (48, 64, 64))
    power = measured(ndimage.uniform_filter1d(noise, 5, axis=2))[2:].mean(axis=(0, 1))
    omega, leak = spectra.leakage(WINDOW[2])
    response = (1 + 2 * np.cos(omega) + 2 * np.cos(2 * omega)) / 5
    np.testing.assert_allclose(power, 4 * leak @ response**2, rtol=0.05)


@pytest.mark.parametrize("free_gains", [False, True])
def test_the_gradient_matches_finite_differences(free_gains):
    scene = np.random.default_rng(0).normal(size=(16, 32, 32)).cumsum(1).cumsum(2)
    model = SpectralModel(measured(scene), WINDOW, free_gains)
    blurs = [
        Profile("gaussian", (1, 2), 4, np.array([0.9])),
        Profile("log-concave", (0,), 2, np.array([0.5, 0.3])),
    ]
    point = np.concatenate([model._table[:, 0], *(blur.parameters for blur in blurs)])
    steps = 3e-3 * np.eye(len(point))
    expected = [
        (model._loss(blurs, point + s) - model._loss(blurs, point - s)) / 6e-3 for s in steps
    ]
    np.testing.assert_allclose(model._derivatives(blurs, point)[1], expected, rtol=0.02, atol=1e-3)
