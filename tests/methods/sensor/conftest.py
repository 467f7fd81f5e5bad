from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp


@dataclass
class Shot:
    """A scene through a lens, before the sensor."""

    truth: xr.DataArray
    clean: xr.DataArray
    kernel: xr.DataArray

    def noisy(self, level):
        return self.clean + np.random.default_rng(3).normal(0, 1, self.clean.shape) * level

    def psnr(self, volume, where=...):
        return -10 * np.log10(np.mean((np.asarray(volume) - self.truth.values)[where] ** 2))

    def given(self, volume, **options):
        return bigcp.deconvolve(volume, kernel=self.kernel, **options)


@pytest.fixture
def shot(scenes):
    def make(name, width=1.2, planes=None):
        sharp = getattr(scenes, name)()[: planes or {"cube": 32}.get(name, 14)]
        lens = [scenes.bell(width)] * 2 if width else [[1.0]] * 2
        kernel = scenes.kernel(sharp, [[1.0], *lens])
        clean, truth = scenes.observe(sharp, kernel, 0)
        return Shot(truth, clean, kernel)

    return make


@pytest.fixture
def specimen():
    """Balls on an empty background, and the same through a microscope."""
    return _specimen()


@cache
def _specimen():
    rng, sharp = np.random.default_rng(4), np.zeros((20, 80, 80))
    grid = np.moveaxis(np.indices(sharp.shape), 0, -1)
    for centre in rng.random((25, 3)) * sharp.shape:
        sharp[np.linalg.norm(grid - centre, axis=-1) < rng.uniform(2, 7)] = rng.uniform(0.3, 1)
    volumes = (sharp, ndimage.gaussian_filter(sharp, 1.3))
    return [xr.DataArray(values, dims=("z", "y", "x")) for values in volumes]
