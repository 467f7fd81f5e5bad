import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

from bigcp.numerics.psf.diffraction import Lens


class Bench:
    """Drawn specimens, seen by a camera with an offset of 100 and 2 counts to a photon."""

    OFFSET = 100
    VOXEL = (400, 170, 170)
    WIDEFIELD = Lens(1.2, 520, 1.333, 1.333).psf(VOXEL, (6, 11, 11))

    @staticmethod
    def bell(widths):
        point = np.pad(np.ones((1, 1, 1)), 4)
        return ndimage.gaussian_filter(point, widths, mode="constant", radius=4)

    @staticmethod
    def fibres(shape):
        rng, drawn = np.random.default_rng(0), np.zeros(shape)
        for _ in range(drawn.size // 4000):
            heading = rng.normal(0, (0.15, 0.4, 0.4))
            path = (rng.random(3) * shape + np.outer(np.arange(60), heading)).astype(int)
            drawn[tuple(path[((path >= 0) & (path < shape)).all(axis=1)].T)] = rng.uniform(0.3, 1)
        return ndimage.gaussian_filter(drawn, 0.5)

    @classmethod
    def record(cls, sharp, blurred, peak):
        """The counts, and the truth in their units."""
        rng, photons = np.random.default_rng(1), peak / blurred.max()
        counts = rng.poisson(photons * blurred.clip(0)) + rng.normal(0, 1, blurred.shape)
        observed = xr.DataArray(np.float32(cls.OFFSET + 2 * counts), dims=("z", "y", "x"))
        return observed, cls.OFFSET + 2 * photons * sharp

    @classmethod
    def stack(cls, psf, shape=(16, 48, 48), peak=500):
        """Of a specimen that goes on beyond the stack."""
        sharp = cls.fibres(np.add(shape, psf.shape) - 1)
        inner = tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, shape, strict=True))
        return cls.record(sharp[inner], signal.fftconvolve(sharp, psf, "valid"), peak)

    @staticmethod
    def exact(psf):
        lags = [(dim, np.arange(n) - n // 2) for dim, n in zip("zyx", psf.shape, strict=True)]
        return xr.DataArray(psf, lags)

    @staticmethod
    def gain(restored, observed, truth):
        before, after = (np.nanmean((np.asarray(v) - truth) ** 2) for v in (observed, restored))
        return 10 * np.log10(before / after)


@pytest.fixture(scope="session")
def bench():
    return Bench
