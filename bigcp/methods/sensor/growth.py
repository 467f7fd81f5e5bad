"""How the noise depends on the signal: as photon counts do, or as an MRI's magnitudes."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bigcp.numerics.estimation import noise
from bigcp.numerics.holes import mean_of_known

_QUANTILES = 0.999 * np.sin(np.linspace(0, np.pi / 2, 9))  # closer among the few bright places
_FEWEST = 150  # patches in a bin
_MOST_TEXTURE = 1.3  # beyond this a level may be texture, which also grows with brightness
_LEAST_LEVELS = 4
_LEAST_GROWTH = 2.0
_MOST_MISFIT = 0.2
_ENOUGH_PHOTONS, _WIDEST = 30, 7  # in the window that tells the signal
_FEW_PHOTONS = 5
_PHOTON = 0.3
_LEAST_SPECKLE = 0.1  # of the signal: a hundred looks
_DARK = 1.7  # noise levels: magnitudes below this are mostly floor


@dataclass(frozen=True)
class Photons:
    """The law of Poisson–Gaussian noise: variance = max(gain · signal + base, least).

    Speckle adds ``square`` · signal²: its size is a share of the signal.
    """

    gain: float
    base: float
    least: float
    window: int = 3
    square: float = 0.0

    def variance(self, signal: np.ndarray) -> np.ndarray:
        slope = self.gain + self.square * signal if self.square else self.gain
        return np.asarray(np.maximum(slope * signal + self.base, self.least), np.float32)

    def plus(self, variance: float) -> "Photons":
        return replace(self, base=self.base + variance, least=self.least + variance)

    def scarce(self, sigma: float) -> bool:
        """Whether noise of this rms means only a few photons in a voxel."""
        return not self.square and sigma**2 < _FEW_PHOTONS * self.gain**2

    def deviation(self, noisy: np.ndarray) -> np.ndarray:
        """The size of the noise at each voxel, taking a local mean for the signal.

        However dark it is, the noise comes in whole photons.
        """
        variance = self.variance(mean_of_known(noisy, (self.window,) * 3))
        photon = 0 if self.square else _PHOTON * self.gain
        return np.asarray(np.sqrt(variance + np.float32(photon) ** 2))


@dataclass(frozen=True)
class Rice:
    """Rician noise: the magnitude of a complex signal with noise ``sigma``. 0 lies at ``zero``."""

    sigma: float
    zero: float

    def floor(self, noisy: np.ndarray) -> np.ndarray:
        """The bias that Rician noise has added to each voxel's expected value."""
        signal, mean, _ = _rice()
        seen = (mean_of_known(noisy, (3, 5, 5)) - self.zero) / self.sigma
        return np.asarray(self.sigma * np.interp(seen, mean, mean - signal), np.float32)


@cache
def _rice() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Signals, and the mean and the variance of their magnitudes under unit noise."""
    signal = np.r_[np.linspace(0, 6, 61), np.geomspace(7, 1000, 12)]
    x = signal**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))
    return signal, mean, 2 + signal**2 - mean**2


def noise_law(
    rows: np.ndarray, brightness: np.ndarray, zero: float | None, loosely: bool
) -> Photons | Rice | None:
    """The photon or Rician law that patches show, if any. ``zero`` is None for signed values.

    A cube's noise follows its pixels' mean brightness only ``loosely``.
    """
    points = _points(rows, brightness)
    if len(points) < _LEAST_LEVELS:
        return None
    signal, variance, texture = points.T
    pure = texture < _MOST_TEXTURE
    photons = _photons(signal, variance, pure, _MOST_MISFIT * (2 if loosely else 1))
    photons = photons or _speckle(signal[pure], variance[pure])
    rice = None if zero is None else _rician(signal - zero, variance, pure, zero)
    # A magnitude's variance grows by 2.3 at the most.
    if rice and not (photons and variance[pure].max() > 3 * variance[pure].min()):
        return rice
    return photons


def counted(rows: np.ndarray, step: float) -> Photons | None:
    """The photon law of very sparse counts, if most are 0 and their variance is their mean."""
    if not step or not rows.size or np.mean(rows < rows.min() + step / 2) < 0.5:
        return None
    lowest, variance = float(rows.min()), np.square(np.diff(rows), dtype=float).mean() / 2
    if abs(variance - step * (rows.mean() - lowest)) >= _MOST_MISFIT * variance:
        return None
    return Photons(step, -step * lowest, step**2 / _WIDEST**3, _WIDEST)


def _points(rows: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """The brightness, noise variance and texture of patches, in bins from dark to bright."""
    if len(rows) < _LEAST_LEVELS * _FEWEST or rows.shape[1] < 16:
        return np.zeros((0, 3))
    # The directions come from all patches: the smoothest may be bare noise, which shows none.
    energy = noise.by_direction(rows, np.ones(len(rows), bool))
    count = energy.shape[1]
    quiet, next_, loud = np.split(energy, [max(count // 6, 2), count // 2], axis=1)
    loudness = loud[:, count // 4 :].sum(axis=1)
    # By quantiles and by equal steps, since bright objects may be few on a large dark background.
    levels = np.quantile(brightness, _QUANTILES)
    edges = np.unique(np.r_[levels, np.linspace(levels[0], levels[-1], 9)])
    bins, points, members = np.digitize(brightness, edges), [], np.zeros(len(rows), bool)
    for n in range(1, len(edges)):
        members |= bins == n
        if members.sum() < _FEWEST:
            continue
        calm = members & (loudness <= np.median(loudness[members]))
        variance, members = float(quiet[calm].mean()), np.zeros(len(rows), bool)
        texture = next_[calm].mean() / variance if variance > 1e-12 else 1.0
        points.append((brightness[calm].mean(), variance, texture))
    return np.array(points).reshape(-1, 3)


def _photons(
    signal: np.ndarray, variance: np.ndarray, pure: np.ndarray, tolerance: float
) -> Photons | None:
    """The photon law through the pure levels, if they rise on a line and none lies far below it."""
    x, y = signal[pure], variance[pure]
    if len(x) < _LEAST_LEVELS or y[-1] < _LEAST_GROWTH * y[0] or y[-1] <= 1e-12:
        return None
    # The darkest levels are so small that a slight error in the brightness would dwarf them.
    slack = 0.02 * y.max()
    size = y + slack
    gain, base = np.polyfit(x, y, 1, w=1 / size)
    misfit = np.abs(gain * x + base - y) / size
    below = variance < (1 - 1.5 * tolerance) * (gain * signal + base) - slack
    spread_out = np.unique(np.round(8 * (x - x[0]) / (x[-1] - x[0]))).size >= 3
    if gain <= 0 or misfit.max() > tolerance or below.any() or not spread_out:
        return None
    photons = np.median(y) / gain**2  # in a voxel
    enough = (n for n in range(3, _WIDEST, 2) if photons * (n + 1) ** 3 > _ENOUGH_PHOTONS)
    window = next(enough, _WIDEST)
    return Photons(float(gain), float(base), float(max(y.min(), gain**2 / window**3)), window)


def _speckle(signal: np.ndarray, variance: np.ndarray) -> Photons | None:
    """The law of speckle, if the noise's size is a fixed share of the signal above some zero."""
    size = np.sqrt(variance)
    if len(size) < _LEAST_LEVELS or not size[-1] > _LEAST_GROWTH**2 * size[0] > 0:
        return None
    share, start = np.polyfit(signal, size, 1, w=1 / size)
    if np.abs((share * signal + start) / size - 1).max() > _MOST_MISFIT or share < _LEAST_SPECKLE:
        return None
    window = 5 if share > 2 * _MOST_MISFIT else 3
    law = 2 * share * start, start**2, variance[0] / 4
    return Photons(*map(float, law), window, float(share**2))  # type: ignore[call-arg, arg-type]


def _rician(signal: np.ndarray, variance: np.ndarray, pure: np.ndarray, zero: float) -> Rice | None:
    """The Rician law, if a dark background shows it: its mean and variance both tell the noise."""
    if not pure[0] or min(signal[0], variance[0]) <= 0:
        return None
    _, means, variances = _rice()
    sigmas = np.sqrt(variance[0]) * np.geomspace(1, 1.8, 60)[:, None]
    ratios = variance / (sigmas**2 * np.interp(signal / sigmas, means, variances))
    best = int(np.argmin(np.minimum(np.abs(np.log(ratios[:, pure] + 1e-30)), _MOST_MISFIT).sum(1)))
    ratio, sigma = ratios[best], float(sigmas[best, 0])
    # Edges raise a level and nothing lowers one, so the calmest of the bright levels must fit.
    lit = signal > _DARK * sigma
    ends = np.array([ratio[0], ratio.min(), ratio[lit].min(initial=np.inf)])
    fits = np.abs(ends - 1).max() < _MOST_MISFIT and variance.max() > 1.5 * variance[0]
    return Rice(sigma, zero) if fits and 1 < signal[0] / sigma < _DARK else None
