import numpy as np
import pytest
from scipy import fft, ndimage

from bigcp.numerics.estimation.flow import Flow
from bigcp.numerics.priors.shrinkage import Groups, noise_powers, shrink

SHAPE = (8, 64, 80)
WHITE = np.pad([[1.0]], (0, 63))


def steady(x, y):
    steps = np.zeros((2, SHAPE[0], 8, 10, 2), "f4")
    steps[0], steps[1] = (x, y), (-x, -y)
    return Flow(steps, np.ones(steps.shape[:-1], "f4"))


def test_without_noise_the_tiles_add_up_to_the_frames():
    frames = np.random.default_rng(0).random(SHAPE, "f4")
    result = frames.copy()
    shrink(result, None, noise_powers(1e-12 * WHITE), steady(1.3, -0.7), Groups(8, 4, 9))
    np.testing.assert_allclose(result, frames, atol=1e-4)


@pytest.mark.parametrize("kernel", [np.ones((1, 1)), np.eye(5) / 5, np.eye(5)[::-1] / 5])
def test_a_pilot_as_strong_as_the_noise_keeps_the_share_that_theory_gives(kernel):
    """With p exponential about the noise's power, the mean of p / (1 + p) is 0.404."""
    white, other = np.random.default_rng(1).standard_normal((2, *SHAPE), "f4")
    noise, frames = ndimage.convolve(other, kernel[None], mode="wrap"), white.copy()
    covariance = fft.irfft2(np.abs(fft.rfft2(kernel, (64, 64))) ** 2)
    shrink(frames, noise, noise_powers(covariance), steady(0, 0), Groups(8, 8, 8))
    inner = np.s_[:, 16:-16, 16:-16]
    assert np.mean(frames[inner] * white[inner]) == pytest.approx(0.404, abs=0.03)


def test_texture_that_is_followed_survives_the_noise():
    rng = np.random.default_rng(2)
    texture = 3 * ndimage.gaussian_filter(rng.standard_normal(SHAPE[1:], "f4"), 1, mode="wrap")
    true = np.stack([ndimage.shift(texture, (n / 2, 2.25 * n), mode="grid-wrap") for n in range(8)])
    noisy, errors = true + 0.5 * rng.standard_normal(SHAPE, "f4"), []
    for flow in (steady(2.25, 0.5), steady(0, 0)):
        result = noisy.copy()
        shrink(result, None, noise_powers(0.25 * WHITE), flow, Groups(8, 4, 8))
        errors.append(np.std((result - true)[:, 12:-12, 20:-20]))
    assert errors[0] < 0.2 and errors[0] < 0.85 * errors[1]
