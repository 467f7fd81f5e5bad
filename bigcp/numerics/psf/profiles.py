"""The shapes that a symmetric blur may have, each with a few parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from bigcp.numerics.estimation.spectra import along
from bigcp.numerics.psf.cp import Taps

Family = Literal["gaussian", "box", "log-concave"]

_NEGLIGIBLE = 2e-3  # of a profile's peak


@dataclass(frozen=True, eq=False)
class Profile:
    """A symmetric blur's profile, with lags out to ``half``, on one or more axes.

    The parameters are a Gaussian's deviation; a box's length; or, for a log-concave profile, how
    much each ratio of neighbouring taps falls.
    """

    family: Family
    axes: tuple[int, ...]
    half: int
    parameters: np.ndarray

    def at(self, parameters: np.ndarray) -> Self:
        return replace(self, parameters=parameters)

    def bounds(self) -> list[tuple[float, float]]:
        limits = {"gaussian": (0.3, self.half / 1.5), "box": (2.5, 2.0 * self.half + 1)}
        return [limits.get(self.family, (0.0, 1.0))] * len(self.parameters)

    def profiles(self, trials: np.ndarray) -> np.ndarray:
        """A row of taps, which sums to 1, for each row of parameters."""
        distance = np.abs(np.arange(-self.half, self.half + 1))
        if self.family == "gaussian":
            taps = np.exp(-0.5 * (distance / trials) ** 2)
        elif self.family == "box":
            taps = np.clip(trials / 2 + 0.5 - distance, 0, 1)
        else:
            side = np.cumprod(np.cumprod(trials, axis=1), axis=1)
            taps = np.pad(side, [(0, 0), (1, self.half)], constant_values=[(0, 0), (1, 0)])
            taps = taps[:, distance]
        return np.asarray(taps / taps.sum(axis=1, keepdims=True))

    def response(
        self, trials: np.ndarray, frequencies: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's |K|², to broadcast over the frequencies, and its ‖k‖²."""
        taps, lags = self.profiles(trials), np.arange(-self.half, self.half + 1)
        power = np.ones(1)
        for axis in self.axes:
            power = power * along((taps @ np.cos(np.outer(lags, frequencies[axis]))) ** 2, axis)
        return power + 1e-12, np.square(taps).sum(axis=1) ** len(self.axes)


def as_taps(blurs: Sequence[Profile]) -> Taps:
    """The kernel of blurs on different axes, without its negligible tails."""
    profiles = [np.ones(1)] * 3
    for blur in blurs:
        profile = blur.profiles(blur.parameters[None])[0]
        kept = profile[profile >= _NEGLIGIBLE * profile.max()]
        for axis in blur.axes:
            profiles[axis] = kept / kept.sum()
    return Taps.separable(profiles)
