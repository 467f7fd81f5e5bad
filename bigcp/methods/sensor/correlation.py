"""Noise that is correlated within a plane: grain, demosaicing, resampling, back-projection.

In one plane it looks like texture. But a scene's quick changes from plane to plane grow with its
slow ones, and noise is a floor under the quick ones that the calm windows all rest on.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from bigcp.chunked.sample import Sample
from bigcp.numerics.holes import filled, without_flats
from bigcp.numerics.psf.cp import Taps

_WINDOW, _STRIDES = (4, 8, 8), np.s_[::4, ::7, ::7]
_SIDE = 2 * _WINDOW[1]  # of the Fourier transform that has the same frequencies as its cosines
_FEWEST = 100  # windows
_MOST_SPECTRA = 24
# All but the last are natural logarithms of amplitudes.
_EVEN = 0.2  # the scatter of the calm windows: noise alone gives 0.14
_FOLLOWS = 0.55  # the slope of the quick changes over the slow ones: scenes give 0.5 to 1
_SLOWER = 0.7  # the slow changes over the quick ones, in the calm windows
# Noise that was resampled along the first axis falls off there, as an even texture does.
# It is believed only beside a scene that is far busier in some places than in others.
_WHITE, _RESAMPLED, _VARIED = 0.12, 0.45, 1.3
_LEAST_EXCESS = 1.5  # the rms over that which the quietest directions show
_RADIUS = np.hypot(*np.indices(_WINDOW[1:]))
_COUNTS = np.outer(*[np.r_[1, [2] * (_SIDE // 2 - 1), 1]] * 2)


@dataclass(frozen=True, eq=False)
class Grain:
    """Correlated noise, as its power from frequency 0 to ½ along y and x, over its variance."""

    power: np.ndarray

    def at(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The grain's power on the grid of these frequencies, in cycles per sample."""
        places = np.meshgrid(np.abs(down) * _SIDE, np.abs(across) * _SIDE, indexing="ij")
        return np.exp(ndimage.map_coordinates(np.log(self.power), places, order=1, mode="nearest"))

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """White noise, filtered to have the grain's correlation."""
        shape = white.shape[1:]
        gains = np.sqrt(self.at(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])), dtype=np.float32)
        return np.asarray(fft.irfft2(fft.rfft2(white) * gains, shape))

    def gain(self, taps: Taps) -> float:
        """The rms that a kernel passes of this noise, over that of white noise."""
        down, across = (np.abs(fft.rfft(taps.profile(n), 512))[::32] ** 2 for n in (1, 2))
        return float(np.sqrt(np.average(self.power, weights=np.outer(down, across) * _COUNTS)))

    def mixed(self, white: float) -> "Grain":
        """The grain once this share of its variance is white noise."""
        return Grain((1 - white) * self.power + white)


def measure(sample: Sample, white: float, is_cube: bool) -> tuple[Grain | None, float]:
    """The grain, if any, and the noise level that the changes between planes show.

    ``white`` is the level in the quietest directions. Without grain, the level returned is that
    of the finest detail in a usual window, which may hold some scene.
    """
    if np.less(sample.shape, _WINDOW).any():
        return None, white
    floor, fine = sample.pool(partial(_window_powers, is_cube=is_cube), _floor)
    if floor is None:
        return None, white if fine is None else fine
    # What the finest detail holds beyond the white level is scene, and the rest has no less.
    scene = 1.5 * max(float(_mean(floor, 8, 12)) - 2 * white**2, 0)
    power = np.maximum(floor - scene, np.minimum(floor, white**2))
    plateau = _mean(power, 2, 3)
    power = np.where(_RADIUS < 2, 1.2 * plateau, np.minimum(power, 1.5 * plateau))
    variance = float(power.mean())
    if variance <= (_LEAST_EXCESS * white) ** 2 or plateau < 1.5 * variance:
        return None, fine or white
    power = np.pad(np.maximum(power / variance, 1e-4), (0, 1), "edge")
    return Grain(power / np.average(power, weights=_COUNTS)), float(np.sqrt(variance))


def _mean(power: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The mean power over a ring of frequencies."""
    return np.asarray(power[..., (lowest <= _RADIUS) & (highest > _RADIUS)].mean(axis=-1))


def _without_spectra(cube: np.ndarray) -> np.ndarray:
    """A cube without its main PCA spectra, in which the bands' levels have put quick changes."""
    count = min(len(cube) // 3, _MOST_SPECTRA)
    pixels = cube.reshape(len(cube), -1)
    absent = np.isnan(pixels).all(axis=1, keepdims=True)
    pixels = np.where(absent, 0, pixels)
    whole = np.nan_to_num(pixels * ~np.isnan(pixels).any(axis=0)).astype(np.float64)
    if len(whole) <= whole.shape[1]:
        main = np.linalg.eigh(whole @ whole.T)[1][:, -count:]
    else:  # the same spectra, from the smaller of the two products
        main = np.linalg.qr(whole @ np.linalg.eigh(whole.T @ whole)[1][:, -count:])[0]
    rest = (pixels - main @ (main.T @ pixels)).astype(np.float32)
    pixels = rest * np.float32(np.sqrt(len(cube) / (len(cube) - main.shape[1])))
    return np.where(absent, np.nan, pixels).reshape(cube.shape)


def _window_powers(block: np.ndarray, is_cube: bool) -> np.ndarray:
    """The power of each window's cosines that change along the first axis: (windows, 3, 8, 8)."""
    block = (
        _without_spectra(filled(block, (1, 3, 3), rounds=1)) if is_cube else without_flats(block)
    )
    windows = sliding_window_view(block, _WINDOW)[_STRIDES].reshape(-1, *_WINDOW)
    windows = windows[~np.isnan(windows).any(axis=(1, 2, 3))]
    return np.asarray(np.square(fft.dctn(windows, axes=(1, 2, 3), norm="ortho")[:, 1:]))


def _floor(parts: list[np.ndarray]) -> tuple[np.ndarray | None, float | None]:
    """The noise floor's power, if the windows show one; and the level of the finest detail."""
    powers = np.concatenate(parts).astype(np.float64) + 1e-30
    if len(powers) < _FEWEST:
        return None, None
    fine = float(np.sqrt(np.median(_mean(powers[:, 2], 7.5, 12))))
    slow = np.log(_mean(powers[:, 0], 0, 4)) / 2
    quick = np.log(_mean(powers[:, 1:].mean(axis=1), 1, 4.5)) / 2
    # Chosen by the slow changes alone, so that chance does not lower the floor.
    lowest, quarter, half, highest = np.quantile(slow, (0.1, 0.25, 0.5, 0.9))
    calm, calmer_half = slow <= quarter, slow <= half
    level = np.median(quick[calm])
    even = 1.48 * np.median(np.abs(quick[calm] - level)) < _EVEN
    (variance, covariance), _ = np.cov(slow[calmer_half], quick[calmer_half])
    rests = covariance < _FOLLOWS * variance and np.median(slow[calm]) - level < _SLOWER
    _, quicker, quickest = powers[calm & (quick < level + 2 * _EVEN)].mean(axis=0)
    fall = np.log(_mean(quicker, 1, 4.5) / _mean(quickest, 1, 4.5)) / 2
    if not (even or rests) or fall > (_RESAMPLED if highest - lowest > _VARIED else _WHITE):
        return None, fine
    return quickest, fine
