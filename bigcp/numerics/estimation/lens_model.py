"""A stack's power spectrum, over the frequency along the depth and the radial one in the plane.

    power = |K|² · scene + noise + pattern
    scene = level · f^(−2·slope) · exp(−4π² · softness · f²)

with f² = f_r² + (stretch · f_z)². K is a lens's transfer function, with two lengths in voxels. The
pattern is the camera's, and the same in every plane. The fit is Whittle's, on the means of rings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # its parts load on first use
from scipy import fft, ndimage

from bigcp.numerics.psf.diffraction import Lens

_LOWEST_RING = 2  # those below hold the window's leak, and the lamp's flicker
_MOST_COUNT = 30  # of a ring's frequencies that count: a scene is no exact power law
_FINER = 2  # the model's frequencies along the depth, for each of the data's
_REACH = 6.0  # in the lens's lengths
_PLANES, _RINGS = 16, 64  # samples of the table in a length, and in a frequency of 1 / length

# With a length of 1 across the depth.
WIDEFIELD = Lens(na=1.0, wavelength=1.0, immersion=1.12, sample=1.12)
CONFOCAL = Lens(na=1.0, wavelength=1.0, immersion=1.12, sample=1.12, excitation=1.0)

# A specimen's stretch over the lens's (as a logarithm), its slope, and its softness in pixels².
# It is about the same in all directions, and a lens is longer than wide.
_USUAL, _SPREAD = (-np.log(WIDEFIELD.lengths[0]), 1.2, 0.0), np.array([0.3, 0.5, 0.5])
_BOUNDS = ((-1, -1, -20, -4, -3, 0, 0, 0), (4, 4, 40, 2, 3, 4, 9, 1e3))

Transfer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def ring_sums(block: np.ndarray) -> np.ndarray:
    """The periodogram and the number of its frequencies, summed over each ring."""
    taper = np.ix_(*(np.hanning(n + 2)[1:-1] for n in block.shape))
    window = taper[0] * taper[1] * taper[2]
    power = np.abs(fft.fftn((block - block.mean()) * window)) ** 2 / np.sum(window**2)
    side, depth = min(block.shape[1:]), len(block)
    rings = np.rint(side * np.hypot(*np.ix_(*map(fft.fftfreq, block.shape[1:])))).astype(int)
    planes = np.minimum(np.arange(depth), depth - np.arange(depth))
    shape = (depth // 2 + 1, int(rings.max()) + 1)
    bins = (planes[:, None, None] * shape[1] + rings).ravel()
    sums = [np.bincount(bins, w, shape[0] * shape[1]) for w in (power.ravel(), None)]
    return np.reshape(sums, (2, *shape))


@dataclass(frozen=True)
class Fit:
    lengths: np.ndarray  # along the depth and across it, in voxels
    slope: float
    loss: float  # in nats


class Rings:
    def __init__(self, sums: np.ndarray, shape: tuple[int, ...]) -> None:
        total, counts = sums[:, :, _LOWEST_RING:]
        self._power = total / np.maximum(counts, 1)
        self._weights = 1 / (1 / np.maximum(counts / 6, 1e-9) + 1 / _MOST_COUNT)
        self._radial = (_LOWEST_RING + np.arange(total.shape[1])) / min(shape[1:])
        self._axial = np.arange(_FINER * shape[0] // 2 + 1) / (_FINER * shape[0])
        self._leak = _leak(shape[0])
        self._noise = (
            float(np.median(self._power[len(total) // 2 :, total.shape[1] // 2 :])) or 1e-30
        )

    @property
    def expected_loss(self) -> float:
        """The loss that a right model is expected to have by chance alone."""
        return float(np.count_nonzero(self._weights > 1) / 3 + 1)

    def fit(self, transfer: Transfer, start: tuple[float, float]) -> Fit:
        def misfits(point: np.ndarray) -> np.ndarray:
            excess = self._power / self._model(transfer, point) + 1e-12
            deviance = np.sqrt(2 * self._weights * np.maximum(excess - 1 - np.log(excess), 0))
            priors = np.subtract([point[3] - point[0] + point[1], *point[5:7]], _USUAL) / _SPREAD
            return np.append(np.copysign(deviance, excess - 1), priors)

        level = np.log(self._power[1:3, 2:6].mean() / self._noise + 1)
        point = [*np.log(start), level, np.log(start[0] / start[1]) + _USUAL[0], 0, 1, 0, 0]
        best = scipy.optimize.least_squares(
            misfits, np.clip(point, *_BOUNDS), bounds=_BOUNDS, ftol=1e-4, max_nfev=40
        )
        return Fit(np.exp(best.x[:2]), float(best.x[5]), float(best.cost))

    def _model(self, transfer: Transfer, point: np.ndarray) -> np.ndarray:
        lengths, (level, stretch, noise) = np.exp(point[:2]), np.exp(point[2:5])
        slope, softness, pattern = point[5:]
        squares = self._radial**2 + (stretch * self._axial[:, None]) ** 2
        scene = level * (squares / 0.01) ** -slope * np.exp(-4 * np.pi**2 * softness * squares)
        power = self._leak @ (transfer(lengths, self._axial, self._radial) ** 2 * scene)
        return np.asarray(self._noise * (power + noise + pattern * self._leak[:, :1]))


def through(lens: Lens) -> Transfer:
    def transfer(lengths: np.ndarray, axial: np.ndarray, radial: np.ndarray) -> np.ndarray:
        lags = np.arange(min(int(_REACH * lengths[0]) + 2, 200))
        places = np.meshgrid(
            _PLANES * lags / lengths[0], _RINGS * np.append(0, radial) * lengths[1], indexing="ij"
        )
        planes = ndimage.map_coordinates(_table(lens), places, order=1)
        waves = np.cos(2 * np.pi * np.outer(axial, lags)) * np.where(lags, 2, 1)
        response = waves @ planes
        return np.asarray(response[:, 1:] / planes[0, 0] / lengths[0])

    return transfer


def gaussian(lengths: np.ndarray, axial: np.ndarray, radial: np.ndarray) -> np.ndarray:
    """The transfer function of a Gaussian about as wide as a confocal PSF with these lengths."""
    widths = 0.25 * lengths[0] * axial[:, None], 0.15 * lengths[1] * radial
    return np.asarray(np.exp(-2 * np.pi**2 * (widths[0] ** 2 + widths[1] ** 2)))


def sharp(lengths: np.ndarray, axial: np.ndarray, radial: np.ndarray) -> np.ndarray:
    return np.ones((len(axial), len(radial)))


@cache
def _table(lens: Lens) -> np.ndarray:
    z = np.arange(_PLANES * _REACH) / _PLANES
    table = lens.transfer(z * lens.lengths[0], np.arange(4 * _RINGS + 1) / _RINGS, _REACH)
    return np.asarray(table * np.clip(_REACH - z, 0, 1)[:, None])


def _leak(depth: int) -> np.ndarray:
    """The matrix of the window's leakage, from the model's axial frequencies to the data's."""
    size = _FINER * depth
    spread = np.abs(fft.fft(np.hanning(depth + 2)[1:-1], size)) ** 2
    fine, leak = np.arange(size), np.zeros((depth // 2 + 1, size // 2 + 1))
    for row, shares in enumerate(leak):
        np.add.at(shares, np.minimum(fine, size - fine), np.roll(spread, _FINER * row))
    return np.asarray(leak / spread.sum())
