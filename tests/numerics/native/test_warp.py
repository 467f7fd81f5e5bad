import cv2
import numpy as np
import pytest
from scipy import ndimage

from bigcp.numerics.native.warp import MARGINS, resampled


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (40, 83)])
@pytest.mark.parametrize("smoothness", [0, 6])
def test_it_is_opencvs_cubic_with_a_repeated_edge(shape, smoothness):
    rng = np.random.default_rng(0)
    picture, steps = rng.random(shape, "f4"), 30 * rng.standard_normal((2, *shape), "f4")
    # Older releases of OpenCV round to such steps.
    steps = np.rint(32 * ndimage.gaussian_filter(steps, (0, smoothness, smoothness))) / 32
    y, x = np.indices(shape, "f4") + steps[::-1]
    expected = cv2.remap(picture, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    found = resampled(np.pad(picture, MARGINS, "edge"), *steps)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_it_never_reads_beyond_its_arrays():
    padded, wild = np.pad(np.ones((4, 4), "f4"), MARGINS, "edge"), [np.nan, np.inf, -np.inf, 1e30]
    steps = np.tile(np.float32(wild), (4, 1))
    np.testing.assert_allclose(resampled(padded, steps, steps.T.copy()), 1)
    with pytest.raises(ValueError, match="must cover"):
        resampled(padded, steps[:3], steps)
