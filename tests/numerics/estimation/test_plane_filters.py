import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.estimation.plane_filters import PlaneFilters


@pytest.mark.parametrize("shape", [(3, 40), (31, 17), (64, 90)])
def test_a_product_of_spectra_is_a_convolution(shape):
    random, filters = np.random.default_rng(0), PlaneFilters(shape, 7)
    pictures, taps = np.pad(random.random((2, *shape)), filters.around), random.random((7, 7))
    spectra, response = filters.spectra(pictures), filters.response(taps)
    blurred = ndimage.convolve(pictures, taps[None], mode="constant")
    np.testing.assert_allclose(filters.pictures(spectra * response), blurred, atol=1e-4)
    rough = [-ndimage.laplace(picture, mode="constant") for picture in pictures]
    np.testing.assert_allclose(filters.pictures(spectra * filters.roughness), rough, atol=1e-4)
    np.testing.assert_allclose(filters.taps(response, 9), np.pad(taps, 1), atol=1e-5)
