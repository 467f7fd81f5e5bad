"""Stripes that change from plane to plane: a thermal camera's columns, a CMOS sensor's rows.

Each plane gives its own offsets, from the mean step between lines in a window that slides along
them. With offsets o that are white, and a scene whose profile bends at random, the best estimate
from the profile p is  o = (BᵀB + λ)⁻¹ BᵀB p,  where B takes second differences: a short filter.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.lines import SHORTEST, along_last
from bigcp.methods.sensor.stripes import AGREEMENT, TALLEST
from bigcp.numerics import chance
from bigcp.numerics.holes import local_mean
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.psf.cp import Taps

_ALONG, _ACROSS = 32, 8  # how far the window and the filter reach
_WHITE, _NEARLY = -2 / 3, 0.22  # the correlation of each bend with the next, for white offsets


@dataclass(frozen=True)
class Drift:
    """Stripes along one axis that change from plane to plane, in the sensor's scaled units."""

    axis: int
    size: float  # the rms of the offsets
    ratio: float  # λ: the variance of the scene's mean bend, over that of the offsets
    edge: float  # the step that has lost most of its weight

    @classmethod
    def learn(cls, sample: Sample, axis: int) -> Self | None:
        if min(sample.shape[1:]) < 2 * SHORTEST:
            return None
        common, beside, bend, step = np.median(sample.collect(partial(_ends, axis=axis)), 0)
        if common < AGREEMENT or not step or abs(beside / common - _WHITE) > _NEARLY:
            return None
        # The window is longer than an end, so it holds less of the scene.
        ratio = max(2 * (1 - common) / common, 0.03)
        return cls(axis, float(bend * np.sqrt(common / 6)), float(ratio), float(TALLEST * step))

    @property
    def reach(self) -> tuple[int, ...]:
        return (0, _ALONG, _ACROSS) if self.axis == 2 else (0, _ACROSS, _ALONG)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The stripes' offsets in a block that holds NaN for all that is no measurement."""
        steps = np.diff(along_last(values, self.axis), axis=2)
        weights = np.nan_to_num(1 / (1 + np.square(np.square(steps / self.edge))), copy=False)
        window = (1, 2 * _ALONG + 1, 1)
        steps = local_mean(np.nan_to_num(steps, copy=False) * weights, window)
        steps /= np.maximum(local_mean(weights, window), 0.5)
        steps = np.pad(steps, [(0, 0), (0, 0), (_ACROSS + 1, _ACROSS)])
        return along_last(convolve(steps, Taps.separable([[1], [1], self._filter()])), self.axis)

    def _filter(self) -> np.ndarray:
        """The Wiener filter that gives the stripes' offsets from the steps between lines."""
        bends = np.square(2 * np.sin(np.pi * np.fft.rfftfreq(128))) ** 2
        on_profile = np.fft.fftshift(np.fft.irfft(bends / (bends + self.ratio)))
        return on_profile.cumsum()[64 - _ACROSS : 65 + _ACROSS]


def _ends(block: np.ndarray, axis: int) -> np.ndarray:
    """The correlation of bends at the lines' two ends, also a line apart; bend and step sizes."""
    steps = np.diff(along_last(block, axis), axis=2)
    length = steps.shape[1] // 4
    one, other = (np.diff(end.mean(axis=1)) for end in (steps[:, :length], steps[:, -length:]))
    known = ~np.isnan(one + other)
    if known.sum() < 8 * SHORTEST:
        return np.zeros(4)
    sizes = [chance.MAD * np.nanmedian(np.abs(some)) for some in (one[known], steps)]
    # By their signs, so that a few tall edges count for no more than any other line.
    one, other = (np.sign(np.where(known, end, 0)) for end in (one, other))
    signs = np.array([(one * other).sum(), (one[:, 1:] * other[:, :-1]).sum()]) / known.sum()
    return np.r_[np.sin(np.pi / 2 * signs), sizes]
