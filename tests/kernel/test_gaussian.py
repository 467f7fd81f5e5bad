import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp
from bigcp import Gaussian

SIGMA = 1 / 2.35482
CUBE = xr.DataArray(
    np.random.default_rng(0).random((3, 24, 32)),
    dims=("band", "y", "x"),
    coords={
        "y": ("y", -20.0 * np.arange(24), {"units": "metre"}),
        "x": ("x", 0.01 * np.arange(32), {"units": "km"}),
    },
)


@pytest.mark.parametrize(
    ("fwhm", "widths"),
    [
        (2.4, (0, 2.4, 2.4)),
        ("48 m", (0, 2.4, 4.8)),
        ({"band": 1.2, "X": "0.03km"}, (1.2, 0, 3)),
        (0, (0, 0, 0)),
    ],
)
def test_a_width_is_scipys_gaussian(fwhm, widths):
    expected = ndimage.gaussian_filter(CUBE.values, SIGMA * np.array(widths))
    np.testing.assert_allclose(bigcp.blur(CUBE, Gaussian(fwhm=fwhm)), expected, atol=1e-4)


@pytest.mark.parametrize("dim", ["band", "channel"])
def test_a_list_is_by_band_or_channel(dim):
    widths = np.array([1.5, 2, 3])
    blurred = bigcp.blur(CUBE.rename(band=dim), Gaussian(fwhm={"x": widths, "y": 2}))
    for plane, before, width in zip(blurred.values, CUBE.values, widths, strict=True):
        expected = ndimage.gaussian_filter(before, (2 * SIGMA, width * SIGMA))
        np.testing.assert_allclose(plane, expected, atol=1e-4)


@pytest.mark.parametrize("mtf", [0.02, 0.15, 0.3, 0.6, 1])
def test_an_mtf_is_met_at_nyquist_and_on_the_way(mtf):
    point = np.zeros((32, 32))
    point[16, 16] = 1
    transfer = np.abs(np.fft.rfft2(bigcp.blur(point, Gaussian(mtf=mtf)).values))[0]
    np.testing.assert_allclose(transfer[[0, -1]], [1, mtf], atol=1e-4)
    np.testing.assert_allclose(transfer, mtf ** (np.linspace(0, 1, 17) ** 2), atol=0.035)


@pytest.mark.parametrize(
    ("figures", "said"),
    [
        ({}, "pass one of the two"),
        ({"fwhm": 2, "mtf": 0.3}, "pass one of the two"),
        *(({"fwhm": bad}, "a width of 0 or more") for bad in (-1, np.nan, "wide", [], {}, True)),
        *(({"mtf": bad}, "up to 1") for bad in (0, 30, "0.3 m", [0.3, None])),
        ({"fwhm": "2 s"}, "y is measured in metre"),
        ({"fwhm": {"band": "2 nm"}}, "band has no evenly spaced coordinate"),
        ({"fwhm": "24 km"}, "1200 samples along y"),
        ({"fwhm": {"z": 2}}, "not one of the deconvolved"),
        ({"mtf": [0.3, 0.2]}, "lists 2 values, and the volume has 3 bands"),
    ],
)
def test_bad_figures_are_refused(figures, said):
    with pytest.raises(ValueError, match=said):
        bigcp.blur(CUBE, Gaussian(**figures))
