"""The two figures of a spread function: its full width at half maximum, and its MTF."""

from dataclasses import dataclass
from math import log, nan, sqrt
from typing import Self

import numpy as np

FREQUENCIES = np.linspace(0, 0.5, 33)  # cycles per sample
_STEEPEST = 16  # from one sample to the next: a point is then one sample wide


@dataclass(frozen=True, eq=False)
class Spread:
    fwhm: float  # in samples; NaN if the profile does not fall to half
    mtf: np.ndarray  # at ``FREQUENCIES``

    @classmethod
    def of(cls, profile: np.ndarray, line: np.ndarray | None = None) -> Self:
        """The MTF is that of the ``line`` spread function, if that is not the profile itself."""
        line = profile if line is None else line
        waves = np.exp(-2j * np.pi * np.outer(FREQUENCIES, np.arange(len(line))))
        transfer = np.abs(waves @ line)
        return cls(fwhm(profile), transfer / (transfer[0] or nan))

    @classmethod
    def unknown(cls) -> Self:
        return cls(nan, np.full(len(FREQUENCIES), nan))


def fwhm(profile: np.ndarray) -> float:
    """Between samples the profile is taken to fall as a Gaussian does.

    >>> [round(fwhm(np.array(p)), 3) for p in ([0, 1, 0], [0, 1, 1, 1, 0], [0.2, 1, 0.8])]
    [1.0, 3.0, nan]
    """
    peak, width = int(np.argmax(profile)), 0.0
    if not profile[peak] > 0:
        return nan
    for side in (profile[peak:] / profile[peak], profile[peak::-1] / profile[peak]):
        if not (outer := int(np.argmax(side < 0.5))):
            return nan
        heights = side[outer - 1], max(side[outer], side[outer - 1] / _STEEPEST)
        near, far = (sqrt(-log(height)) for height in heights)
        width += outer - 1 + (sqrt(log(2)) - near) / (far - near)
    return width
