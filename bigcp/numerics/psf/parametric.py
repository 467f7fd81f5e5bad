"""Kernels in the plane, as square arrays of odd side whose centroid is their middle."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from bigcp.numerics.psf.cp import Taps

Name = Literal["round", "oval", "halo", "disc", "box", "scan", "streak", "path", "lag"]

POINT = np.ones((1, 1))
_PER_SAMPLE = 8  # points at which a path is sampled
_LAG_TAIL, _BELL_TAIL = 4, 3.5  # time constants, and deviations
_FAINT = 2e-3  # of the peak


@dataclass(frozen=True)
class Parametric:
    """A blur with a name, on top of a round Gaussian of deviation ``lens``.

    The sizes are the arguments of the function that draws it, below. The angle is in degrees from
    x towards y.
    """

    name: Name
    sizes: tuple[float, ...]
    angle: float = 0.0
    lens: float = 0.0

    def taps(self) -> np.ndarray:
        return trimmed(self.drawn())

    def drawn(self) -> np.ndarray:
        """The kernel with its faint rim, so that it changes smoothly with its sizes."""
        return softened(_DRAW[self.name](*self.sizes, np.radians(self.angle)), self.lens)

    def words(self) -> str:
        size, angle = self.sizes[0], round(self.angle) % (360 if self.name == "lag" else 180)
        text = {
            "round": f"Gaussian, {size:.1f} samples",
            "oval": f"tilted Gaussian, {size:.1f} by {self.sizes[-1]:.1f} samples at {angle}°",
            "halo": f"Gaussian, {size:.1f} samples, with a halo of {self.sizes[-1]:.0%}",
            "disc": f"defocus disc, radius {size:.1f} samples",
            "box": f"box, {size:.1f} by {self.sizes[-1]:.1f} samples",
            "scan": f"box, {size:.1f} samples at {angle}°",
            "streak": f"streak, {size:.1f} samples at {angle}°",
            "path": f"bent streak, {size:.1f} samples at {angle}°",
            "lag": f"lag, {size:.1f} samples towards {angle}°",
        }[self.name]
        return text + (f", and a softness of {self.lens:.1f}" if self.lens else "")


def softened(taps: np.ndarray, deviation: float) -> np.ndarray:
    if not deviation:
        return taps
    line = bell(deviation)
    spread = np.zeros((len(taps) + len(line) - 1, len(taps)))
    spread[np.add.outer(np.arange(len(line)), range(len(taps))), range(len(taps))] = line[:, None]
    return np.asarray(spread @ taps @ spread.T)


def bell(deviation: float) -> np.ndarray:
    """A Gaussian along one axis, which sums to 1."""
    half = ceil(_BELL_TAIL * deviation)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)
    return np.asarray(taps / taps.sum())


def box(length: float) -> np.ndarray:
    """A box along one axis, which sums to 1."""
    half = ceil((length - 1) / 2)
    taps = np.clip(length / 2 + 0.5 - np.abs(np.arange(-half, half + 1)), 0, 1)
    return np.asarray(taps / taps.sum())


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
    out, margin = np.zeros((side, side)), (side - len(kept)) // 2
    out[margin : side - margin, margin : side - margin] = kept / (kept.sum() + 1e-30)
    return out


def centred(taps: np.ndarray) -> np.ndarray:
    """The kernel, moved, by a fraction of a sample too, until its centroid is its middle."""
    for _ in range(2):  # clipping moves the centroid a little
        shift = len(taps) // 2 - np.array(ndimage.center_of_mass(taps))
        reached = ndimage.shift(taps, shift, order=1, mode="grid-constant") > 0
        taps = ndimage.shift(taps, shift, mode="grid-constant").clip(0) * reached
    return np.asarray(taps / taps.sum())


def in_plane(taps: Taps) -> np.ndarray:
    """A CP kernel as it acts within a plane."""
    half, plane = np.max(taps.margins[1:]), taps.dense().sum(axis=0).clip(0)
    plane = np.pad(plane, half - np.array(taps.margins[1:])[:, ::-1])
    return np.asarray(plane / plane.sum())


def difference(one: np.ndarray, other: np.ndarray) -> float:
    """The share of their light that two kernels put in different places."""
    side = max(len(one), len(other))
    return float(np.abs(sized(one, side) - sized(other, side)).sum() / 2)


def shapeliness(taps: np.ndarray) -> float:
    """The share of a kernel that the Gaussian of the same spread does not cover."""
    places, spread = _moments(taps)
    alike = np.exp(-(places * np.linalg.solve(spread + 0.02 * np.eye(2), places)).sum(axis=0) / 2)
    return float(np.abs(alike / alike.sum() - taps.ravel()).sum() / 2)


def spreads(taps: np.ndarray) -> np.ndarray:
    """A kernel's deviations along its shorter and its longer axis."""
    return np.asarray(np.sqrt(np.linalg.eigvalsh(covariance(taps)).clip(0)))


def direction(taps: np.ndarray) -> float:
    """The angle of a kernel's longer axis."""
    (yy, xy), (_, xx) = covariance(taps)
    return float(np.degrees(np.arctan2(2 * xy, xx - yy)) / 2)


def covariance(taps: np.ndarray) -> np.ndarray:
    """Of the places that a kernel spreads a point over, along y and x."""
    return _moments(taps)[1]


def _moments(taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the taps from their centroid, and their covariance."""
    places = np.indices(taps.shape).reshape(2, -1)
    places = places - np.average(places, axis=1, weights=taps.ravel())[:, None]
    return places, (places * taps.ravel()) @ places.T / taps.sum()


def _traced(places: np.ndarray, times: np.ndarray, angle: float) -> np.ndarray:
    """The kernel drawn by a point that stays for these times at these complex places, turned."""
    places = (places - places @ times / times.sum()) * np.exp(1j * angle)
    half = ceil(max(np.abs(places.real).max(), np.abs(places.imag).max()))
    lags = np.arange(-half, half + 1)[:, None]
    down, across = (np.maximum(1 - np.abs(lags - p), 0) for p in (places.imag, places.real))
    return np.asarray((down * times) @ across.T / times.sum())


def _steps(length: float) -> np.ndarray:
    count = ceil(_PER_SAMPLE * length) + _PER_SAMPLE
    return length * (np.arange(count) + 0.5) / count


def _path(length: float, haste: float, bend: float, twist: float, angle: float) -> np.ndarray:
    """A hand's path: to the second order along its course, and to the third across it."""
    time = 2 * _steps(length) / length - 1
    along, across = time + haste * time**2, bend * time**2 + twist * (time**3 - time)
    return _traced(length / 2 * (along + 1j * across), np.ones_like(time), angle)


def _lag(constant: float, angle: float) -> np.ndarray:
    steps = _steps(_LAG_TAIL * constant)
    return _traced(steps, np.exp(-steps / constant), angle)


def _disc(radius: float, _: float) -> np.ndarray:
    lags = np.arange(-ceil(radius), ceil(radius) + 1)
    taps = np.clip(radius + 0.5 - np.hypot(lags[:, None], lags), 0, 1)
    return np.asarray(taps / taps.sum())


def _oval(long: float, short: float, angle: float) -> np.ndarray:
    half = ceil(_BELL_TAIL * max(long, short))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    taps = np.exp(-0.5 * ((along / long) ** 2 + (across / short) ** 2))
    return np.asarray(taps / taps.sum())


def _halo(core: float, ratio: float, share: float, _: float) -> np.ndarray:
    wide = softened(POINT, ratio * core)
    return share * wide + (1 - share) * sized(softened(POINT, core), len(wide))


def _upright(along: np.ndarray, across: np.ndarray, angle: float) -> np.ndarray:
    """The separable kernel of two profiles, the first along the axis nearest to the angle."""
    side = max(len(along), len(across))
    taps = np.outer(*(np.pad(line, (side - len(line)) // 2) for line in (across, along)))
    return taps.T if round(2 * angle / np.pi) % 2 else taps


_DRAW: dict[Name, Callable[..., np.ndarray]] = {
    "round": lambda deviation, _: softened(POINT, deviation),
    "oval": _oval,
    "halo": _halo,
    "disc": _disc,
    "box": lambda width, height, angle: _upright(box(width), box(height), angle),
    "scan": lambda length, deviation, angle: _upright(box(length), bell(deviation), angle),
    "streak": lambda length, angle: _path(length, 0, 0, 0, angle),
    "path": _path,
    "lag": _lag,
}
