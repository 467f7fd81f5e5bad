from functools import cache, reduce

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

from fitting import noises


class Scenes:
    """Seeded sharp volumes with the statistics of real ones, and their blurred observations."""

    @staticmethod
    @cache
    def stack():
        """Overlapping balls of all sizes, averaged down as a camera would."""
        rng = np.random.default_rng(0)
        fine = np.full((48, 192, 192), 0.5, np.float32)
        for radius in np.sort(2.5 / np.sqrt(rng.uniform(0.008, 1, 6000)))[::-1]:
            centre = rng.uniform(0, fine.shape)
            box = tuple(slice(max(int(c - radius), 0), int(c + radius) + 2) for c in centre)
            grid = np.ix_(*(np.arange(n)[s] for n, s in zip(fine.shape, box, strict=True)))
            inside = sum((g - c) ** 2 for g, c in zip(grid, centre, strict=True)) < radius**2
            fine[box][inside] = rng.random()
        return xr.DataArray(fine.reshape(24, 2, 96, 2, 96, 2).mean((1, 3, 5)), dims=("z", "y", "x"))

    @staticmethod
    @cache
    def video():
        """Textured squares that cross a still photograph in all directions."""
        from skimage import data

        rng = np.random.default_rng(1)
        photo = data.camera().reshape(128, 4, 128, 4).mean((1, 3)) / 255
        frames = np.tile(photo[16:112, 16:112], (36, 1, 1))
        for _ in range(14):
            patch = rng.random() * 0.8 + 0.2 * np.roll(photo, rng.integers(128, size=2), (0, 1))
            start, speed, side = rng.uniform(0, 96, 2), rng.uniform(-3, 3, 2), rng.integers(6, 16)
            for t, frame in enumerate(frames):
                rows, columns = ((int(p) + np.arange(side)) % 96 for p in start + t * speed)
                frame[np.ix_(rows, columns)] = patch[:side, :side]
        return xr.DataArray(frames.astype(np.float32), dims=("time", "y", "x"))

    @staticmethod
    @cache
    def cube():
        from tensorly.datasets import load_indian_pines

        values = np.asarray(load_indian_pines().tensor, np.float32)[:90, :90, 10:42]
        return xr.DataArray(np.moveaxis(values / values.max(), 2, 0), dims=("band", "y", "x"))

    @staticmethod
    @cache
    def pan(name="astronaut", frames=1, side=200):
        """A photograph at half its size, across which the camera drifts."""
        from skimage import data

        photo = np.atleast_3d(getattr(data, name)()).mean(axis=2)
        photo = photo.reshape(256, 2, 256, 2).mean((1, 3)).astype(np.float32) / 255
        values = [photo[10 + n : 10 + n + side, 2 * n : 2 * n + side] for n in range(frames)]
        return xr.DataArray(np.array(values), dims=("time", "y", "x"))

    @staticmethod
    def path(y, x, half=8):
        """The kernel of a point that passes these places at even times, centred on their mean."""
        edges = np.arange(-8 * half - 4, 8 * half + 5) / 8
        fine = np.histogram2d(y - np.mean(y), x - np.mean(x), (edges, edges))[0]
        taps = ndimage.uniform_filter(fine, 7).reshape(2 * half + 1, 8, -1, 8).sum((1, 3))
        return taps.clip(0) / taps.sum()

    @staticmethod
    def through(sharp, kernels, noise=0.005):
        """Each plane through its own kernel, by SciPy; or all through one."""
        kernels = [kernels] * len(sharp) if isinstance(kernels, np.ndarray) else kernels
        planes = np.array(list(map(ndimage.convolve, sharp.values, kernels)))
        return sharp.copy(data=np.random.default_rng(2).normal(planes, noise).astype(np.float32))

    @staticmethod
    def bell(deviation, half=5):
        return np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)

    @staticmethod
    def kernel(sharp, profiles):
        """Centred, but causal along time."""
        taps = reduce(np.multiply.outer, map(np.asarray, profiles))
        lags = {
            dim: np.arange(n) - (0 if dim == "time" else n // 2)
            for dim, n in zip(sharp.dims, taps.shape, strict=True)
        }
        return xr.DataArray(taps / taps.sum(), lags)

    @staticmethod
    def observe(sharp, kernel, noise):
        """The observation by SciPy, and the truth on its grid."""
        blurred = signal.fftconvolve(sharp.values, kernel.values, "valid")
        blurred += np.random.default_rng(2).normal(0, noise, blurred.shape)
        inner = {d: slice(int(kernel[d][-1]), int(kernel[d][0]) or None) for d in sharp.dims}
        return xr.DataArray(blurred.astype(np.float32), dims=sharp.dims), sharp.isel(inner)

    @classmethod
    def gain(cls, restored, observed, truth):
        return cls.psnr(restored, truth) - cls.psnr(observed, truth)

    @staticmethod
    def through_h264(frames, quality):
        return frames.copy(data=noises.through_codec(frames.values, quality))

    @staticmethod
    def psnr(estimate, truth):
        return -10 * np.log10(np.nanmean((np.asarray(estimate) - np.asarray(truth)) ** 2))


@pytest.fixture(autouse=True)
def one_thread():
    """The tests' processes fill the cores, and more threads would only take turns."""
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture
def scenes():
    return Scenes
