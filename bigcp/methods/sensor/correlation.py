"""Noise that is correlated within a plane: grain, demosaicing, resampling, back-projection."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from bigcp.numerics.estimation import calm
from bigcp.numerics.psf.cp import Taps

_SIDE = 2 * calm.SIDE  # of the Fourier transform that has the same frequencies as its cosines
_COUNTS = np.outer(*[np.r_[1, [2] * (_SIDE // 2 - 1), 1]] * 2)
_FAINTEST = 1e-3


@dataclass(frozen=True, eq=False)
class Grain:
    """Correlated noise, as its power from frequency 0 to ½ along y and x, over its variance."""

    power: np.ndarray

    @classmethod
    def of(cls, cosines: np.ndarray) -> Self:
        """From the power at a window's cosines."""
        power = np.pad(np.maximum(cosines / cosines.mean(), _FAINTEST), (0, 1), "edge")
        return cls(power / np.average(power, weights=_COUNTS))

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
