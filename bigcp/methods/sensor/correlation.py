"""Noise that is correlated within a plane: grain, demosaicing, resampling, back-projection.

In one plane it looks like texture. But it is new in every plane and the same everywhere, so it is
what remains at the highest frequencies of the first axis, in the calm windows and the busy alike.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from bigcp.chunked.sample import Sample
from bigcp.numerics.cp import Taps
from bigcp.numerics.spectra import hann

_DEPTH, _SHALLOWEST, _SIDE, _STRIDE = 8, 5, 16, 12
_FEWEST = 24  # windows
_CALM = 1.45  # times the power of the calmest tenth
# The median window's power over that of a calm one: noise alone gives 1.25. Grain that is not
# quite even must fall steeply with the frequency, or it could be a scene under white noise.
_EVEN, _NEARLY_EVEN, _STEEP = 1.6, 4.0, 12.0
_LEAST_EXCESS = 1.5  # the rms over that which the quietest directions show
_RADIUS = np.hypot(*np.indices((_SIDE // 2 + 1,) * 2))
_COUNTS = np.outer(*[np.r_[1, [2] * (_SIDE // 2 - 1), 1]] * 2)


@dataclass(frozen=True, eq=False)
class Grain:
    """The noise's power from frequency 0 to ½ along y and x, over its variance."""

    power: np.ndarray

    def at(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """On the grid of these frequencies, in cycles per sample."""
        places = np.meshgrid(np.abs(down) * _SIDE, np.abs(across) * _SIDE, indexing="ij")
        return np.exp(ndimage.map_coordinates(np.log(self.power), places, order=1, mode="nearest"))

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """White noise, given this correlation."""
        shape = white.shape[1:]
        gains = np.sqrt(self.at(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])), dtype=np.float32)
        return np.asarray(fft.irfft2(fft.rfft2(white) * gains, shape))

    def gain(self, taps: Taps) -> float:
        """The rms that a kernel passes of this noise, over that of white noise."""
        down, across = (np.abs(fft.rfft(taps.profile(n), 512))[::32] ** 2 for n in (1, 2))
        return float(np.sqrt(np.average(self.power, weights=np.outer(down, across) * _COUNTS)))

    def mixed(self, white: float) -> "Grain":
        """Once this share of the variance is white."""
        return Grain((1 - white) * self.power + white)


def measure(sample: Sample, white: float) -> tuple[Grain | None, float]:
    """The grain, if any, and the noise level that the changes between planes show.

    ``white`` is the level in the quietest directions. Without grain, the level returned is that
    of the finest detail in a usual window, which may hold some scene.
    """
    if sample.shape[0] < _SHALLOWEST or min(sample.shape[1:]) < _SIDE:
        return None, white
    calm, usual, unevenness = sample.pool(_window_powers, _summary)
    if unevenness is None:
        return None, white
    finest = _mean(calm, 8, 12)
    # What the finest detail holds beyond the white level is scene, and the rest has no less.
    power = np.maximum(calm - 1.5 * max(finest - 2 * white**2, 0), np.minimum(calm, white**2))
    plateau = _mean(power, 2, 3)
    power = np.where(_RADIUS < 2, 1.2 * plateau, np.minimum(power, 1.5 * plateau))
    variance = _mean(power, 0, 12)
    even = unevenness < (_NEARLY_EVEN if plateau > _STEEP * finest else _EVEN)
    if not even or variance <= (_LEAST_EXCESS * white) ** 2 or plateau < 1.5 * variance:
        return None, float(np.sqrt(_mean(usual, 8, 12)))
    return Grain(np.maximum(power / variance, 1e-4)), float(np.sqrt(variance))


def _mean(power: np.ndarray, lowest: float, highest: float) -> float:
    ring = (lowest <= _RADIUS) & (highest > _RADIUS)
    return float(np.average(power[ring], weights=_COUNTS[ring]))


def _window_powers(block: np.ndarray) -> np.ndarray:
    """(windows, 9, 9): the power in the top frequencies of the first axis, their signs folded."""
    depth = min(len(block), _DEPTH)
    taper = reduce(np.multiply.outer, map(hann, (depth, _SIDE, _SIDE))).astype(np.float32)
    windows = sliding_window_view(block, taper.shape)[::depth, ::_STRIDE, ::_STRIDE]
    windows = windows.reshape(-1, *taper.shape)
    windows = windows[~np.isnan(windows).any(axis=(1, 2, 3))]
    windows = windows - windows.mean(axis=1, keepdims=True)
    spectra = fft.rfftn(windows * taper, axes=(1, 2, 3))[:, np.abs(fft.fftfreq(depth)) > 0.35]
    power = np.square(np.abs(spectra)).mean(axis=1) / np.square(taper).sum()
    half = np.arange(_SIDE // 2 + 1)
    return np.asarray(power[:, half] + power[:, -half]) / 2


def _summary(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The mean power of the calm windows, the median of all, and how much the windows differ."""
    powers = np.concatenate(parts).astype(np.float64)
    if len(powers) < _FEWEST:
        return _RADIUS, _RADIUS, None
    usual = np.median(powers, axis=0) + 1e-30
    loudness = (powers / usual)[:, (_RADIUS >= 2) & (_RADIUS < 5.5)].mean(axis=1)
    low, middle = np.quantile(loudness, (0.1, 0.5))
    calm = powers[loudness <= _CALM * low].mean(axis=0)
    return calm, usual, float(middle / max(low, 1e-30))
