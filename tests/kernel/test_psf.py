import numpy as np
import pytest
from scipy import ndimage

from bigcp.kernel.psf import without_background
from bigcp.numerics.psf.diffraction import Lens

POINT = np.zeros((21, 40, 40))
POINT[10, 20, 20] = 1
BEAD = ndimage.gaussian_filter(POINT, (1.2, 1.5, 1.5))


@pytest.mark.parametrize("threshold", [100, 110, 120])
def test_a_bead_that_was_clipped_loses_its_specks(threshold):
    raw = np.random.default_rng(0).poisson(300 * BEAD / BEAD.max() + 100)
    psf, _ = without_background((raw - threshold).clip(0).astype(float))
    assert psf[1e-5 * BEAD.max() < BEAD].sum() > 0.99
    assert np.linalg.norm(psf - BEAD) < 0.4 * np.linalg.norm(BEAD)


def test_a_clean_psf_keeps_a_lobe_that_stands_apart():
    lobes = BEAD + 0.2 * np.roll(BEAD, 15, axis=2)
    np.testing.assert_allclose(without_background(lobes)[0], lobes / lobes.sum(), atol=1e-6)


def test_a_widefield_psf_keeps_its_haze():
    psf = Lens(1.4, 520, 1.515, 1.515).psf((250, 90, 90), (12, 23, 23))
    np.testing.assert_allclose(without_background(psf)[0], psf, rtol=1e-6)
