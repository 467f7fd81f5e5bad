"""Kernels in the plane, as square arrays of odd side whose centroid is their middle."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np
from scipy import fft, ndimage

Name = Literal["streak", "disc", "oval", "lag"]

POINT = np.ones((1, 1))
_PER_SAMPLE = 8  # points at which a path is sampled
_LAG_TAIL = 4.0  # time constants
_FAINT = 2e-3  # of the peak


@dataclass(frozen=True)
class Parametric:
    """A blur with a name, on top of a round Gaussian of deviation ``lens``.

    The sizes are a streak's length, a disc's radius, an oval's two deviations or a lag's time
    constant. The angle is in degrees from x towards y.
    """

    name: Name
    sizes: tuple[float, ...]
    angle: float = 0.0
    lens: float = 0.0

    def taps(self) -> np.ndarray:
        taps = _DRAW[self.name](*self.sizes, np.radians(self.angle))
        return trimmed(softened(taps, self.lens))

    def words(self) -> str:
        size, angle = self.sizes[0], round(self.angle) % (360 if self.name == "lag" else 180)
        text = {
            "streak": f"streak, {size:.1f} samples at {angle}°",
            "disc": f"defocus disc, radius {size:.1f} samples",
            "oval": f"tilted Gaussian, {size:.1f} by {self.sizes[-1]:.1f} samples at {angle}°",
            "lag": f"lag, {size:.1f} samples towards {angle}°",
        }[self.name]
        return text + (f", and a softness of {self.lens:.1f}" if self.lens else "")


def softened(taps: np.ndarray, deviation: float) -> np.ndarray:
    if not deviation:
        return taps
    return convolved(taps, _oval(deviation, deviation, 0.0)).clip(0)


def convolved(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The full convolution of two planes. SciPy's ``signal`` takes half a second to import."""
    height, width = np.add(one.shape, other.shape) - 1
    size = [fft.next_fast_len(int(n), real=True) for n in (height, width)]
    product = fft.rfft2(one, size) * fft.rfft2(other, size)
    return np.asarray(fft.irfft2(product, size)[:height, :width])


def trimmed(taps: np.ndarray) -> np.ndarray:
    """The kernel without the outer rings that hold next to nothing, and summing to 1."""
    middle = len(taps) // 2
    half = int(np.abs(np.argwhere(np.abs(taps) > _FAINT * taps.max()) - middle).max())
    kept = taps[middle - half : middle + half + 1, middle - half : middle + half + 1]
    kept = kept * (kept > _FAINT**2 * kept.max())
    return np.asarray(kept / kept.sum())


def sized(taps: np.ndarray, side: int) -> np.ndarray:
    """The kernel, cut or padded to this odd side, and summing to 1."""
    cut = max(len(taps) - side, 0) // 2
    kept = taps[cut : len(taps) - cut, cut : len(taps) - cut]
    return np.pad(kept / kept.sum(), (side - len(kept)) // 2)


def centred(taps: np.ndarray) -> np.ndarray:
    """The kernel, moved, by a fraction of a sample too, until its centroid is its middle."""
    for _ in range(2):  # clipping moves the centroid a little
        shift = len(taps) // 2 - np.array(ndimage.center_of_mass(taps))
        reached = ndimage.shift(taps, shift, order=1, mode="grid-constant") > 0
        taps = ndimage.shift(taps, shift, mode="grid-constant").clip(0) * reached
    return np.asarray(taps / taps.sum())


def difference(one: np.ndarray, other: np.ndarray) -> float:
    """The share of their light that two kernels put in different places."""
    side = max(len(one), len(other))
    return float(np.abs(sized(one, side) - sized(other, side)).sum() / 2)


def shapeliness(taps: np.ndarray) -> float:
    """The share of a kernel that the Gaussian of the same spread does not cover."""
    places = np.indices(taps.shape).reshape(2, -1)
    places = places - np.average(places, axis=1, weights=taps.ravel())[:, None]
    spread = (places * taps.ravel()) @ places.T + 0.02 * np.eye(2)
    bell = np.exp(-0.5 * (places * np.linalg.solve(spread, places)).sum(axis=0))
    return float(np.abs(bell / bell.sum() - taps.ravel()).sum() / 2)


def _traced(distances: np.ndarray, times: np.ndarray, angle: float) -> np.ndarray:
    """The kernel drawn by a point that stays for these times at these distances along a line."""
    distances = distances - np.average(distances, weights=times)
    places = np.outer([np.sin(angle), np.cos(angle)], distances)
    half = ceil(np.abs(places).max())
    lags = np.arange(-half, half + 1)[:, None]
    down, across = (np.maximum(1 - np.abs(lags - place), 0) for place in places)
    return np.asarray((down * times) @ across.T / times.sum())


def _steps(length: float) -> np.ndarray:
    count = ceil(_PER_SAMPLE * length) + _PER_SAMPLE
    return length * (np.arange(count) + 0.5) / count


def _streak(length: float, angle: float) -> np.ndarray:
    steps = _steps(length)
    return _traced(steps, np.ones_like(steps), angle)


def _lag(constant: float, angle: float) -> np.ndarray:
    steps = _steps(_LAG_TAIL * constant)
    return _traced(steps, np.exp(-steps / constant), angle)


def _disc(radius: float, _: float) -> np.ndarray:
    lags = np.arange(-ceil(radius), ceil(radius) + 1)
    taps = np.clip(radius + 0.5 - np.hypot(lags[:, None], lags), 0, 1)
    return np.asarray(taps / taps.sum())


def _oval(long: float, short: float, angle: float) -> np.ndarray:
    half = ceil(3.5 * max(long, short))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    taps = np.exp(-0.5 * ((along / long) ** 2 + (across / short) ** 2))
    return np.asarray(taps / taps.sum())


_DRAW: dict[Name, Callable[..., np.ndarray]] = {
    "streak": _streak,
    "disc": _disc,
    "oval": _oval,
    "lag": _lag,
}
