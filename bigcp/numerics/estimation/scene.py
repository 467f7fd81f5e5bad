"""The one model of a scene's power spectrum, by which every blur is fitted and judged.

    power = passed · exp(Σ θ · laws) + Σ exp(φ) · floors

``passed`` is a kernel's |K|² as a periodogram's window sees it. The laws take up whatever changes
slowly, within the limits of sharp pictures, so a kernel earns its place by its zeros and its
cut-off. The floors are the sensor's. The fit is Gauss and Newton's, on robust log-ratios.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bigcp import stopping

_OUTLIER = 0.7  # a log-ratio beyond which a bin counts for less: a pattern in the scene makes peaks
_LEAST_MISFIT = 2e-3
_ALIKE = 0.1  # misfits that differ by less count alike
_POLISHES = 9
_SETTLED = 3e-3  # a fall of the misfit
_LOOSE = 1e-4  # the firmness of a term that has no usual value
_TINY = 1e-6


class Term(NamedTuple):
    """A law's logarithm or a floor's power in each bin, and what its θ or φ may be."""

    values: np.ndarray
    usual: float = 0.0
    lowest: float = -1.0
    highest: float = 1.0
    firmness: float = 5e-3  # the weight of a square distance from the usual, in the misfit

    @classmethod
    def floor(cls, power: np.ndarray, least: float, most: float) -> Self:
        """A part of the noise, whose level may lie between these multiples of ``power``."""
        return cls(power, 0.0, np.log(least), np.log(most), _LOOSE)


class Fits(NamedTuple):
    """One row for each kernel."""

    misfit: np.ndarray  # the log of the mean squared log-ratio
    scene: np.ndarray  # the level, then θ, then φ
    signal: np.ndarray  # in each bin
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class SceneModel:
    """``power`` has a value for each bin, or a row of them for each kernel that is fitted.

    The first law is the spectrum's slope, and the second the scene's own softness.
    """

    power: np.ndarray
    laws: Sequence[Term]
    floors: Sequence[Term]
    weights: np.ndarray | float = 1.0  # their mean is 1
    steps: int = 4

    def fit(self, passed: np.ndarray) -> Fits:
        """The best scene behind each row of ``passed``."""
        stopping.check()
        passed, count = np.atleast_2d(passed).astype(np.float32), 1 + len(self.laws)
        terms = [Term(np.ones(passed.shape[1]), 0.0, -np.inf, np.inf, 0.0), *self.laws]
        terms += self.floors
        values = np.array([term.values for term in terms], np.float32)
        usual, low, high, firmness = np.array([term[1:] for term in terms]).T
        logs = np.log(np.maximum(self.power, _TINY), dtype=np.float32)
        point, coarse = np.tile(usual, (len(passed), 1)), values[1] >= _top_tenth(values[1])
        point[:, 0] = (logs - np.log(passed) - usual[:count] @ values[:count])[:, coarse].mean(1)
        slopes = np.empty((len(passed), *values.shape), np.float32)
        for step in range(self.steps + 1):
            signal = passed * np.exp(point[:, :count].astype(np.float32) @ values[:count])
            levels = np.exp(point[:, count:], dtype=np.float32)
            noise = levels @ values[count:]
            power = signal + noise
            ratios = logs - np.log(power)
            softened = np.sqrt(1 + np.square(ratios / _OUTLIER))
            if step == self.steps:
                break
            trust = np.sqrt(self.weights / (softened * len(coarse)), dtype=np.float32)
            np.multiply(values[:count], (signal * trust / power)[:, None], out=slopes[:, :count])
            slopes[:, count:] = values[count:] * levels[..., None] * (trust / power)[:, None]
            curvature = slopes @ slopes.swapaxes(1, 2) + np.diag(firmness + _TINY)
            rise = (slopes @ (ratios * trust)[..., None])[..., 0] + firmness * (usual - point)
            point = _stepped(point, rise, curvature, low, high)
        misfit = 2 * _OUTLIER**2 * np.mean(self.weights * (softened - 1), axis=1)
        misfit = misfit + (point - usual) ** 2 @ firmness
        return Fits(np.log(misfit + _LEAST_MISFIT), point, signal, noise)

    def unexplained(self, passed: np.ndarray) -> np.ndarray:
        """The robust log-ratio that one kernel leaves in each bin, as far as signal rules there."""
        fit = self.fit(passed)
        power = (fit.signal + fit.noise)[0]
        ratios = np.log(np.maximum(self.power, _TINY) / power)
        return np.asarray(ratios / np.hypot(1, ratios / _OUTLIER) * fit.signal[0] / power)

    def polished(
        self, passed: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """A kernel's parameters at the misfit's nearest minimum, and that misfit.

        What a step of each parameter does to the spectrum is fitted as one more law of the scene.
        """
        point, here = start, passed(start)
        misfit, moves = float(self.fit(here).misfit[0]), np.diag(steps)[steps != 0]
        for _ in range(_POLISHES):
            changes = np.log(np.array([passed(point + move / 2) for move in moves]) / here)
            laws = [*self.laws, *(Term(2 * change, 0.0, -2, 2, _LOOSE) for change in changes)]
            scene = replace(self, laws=laws).fit(here).scene[0]
            step = scene[1 + len(self.laws) : 1 + len(laws)] @ moves
            tried = np.array([passed(point + step), passed(point + step / 3)])
            misfits = self.fit(tried).misfit
            best, fall = int(misfits.argmin()), misfit - misfits.min()
            if fall > 0:
                point, here, misfit = point + step / 3**best, tried[best], float(misfits[best])
            if fall < _SETTLED:
                break
        return point, misfit


def odds_of(misfits: np.ndarray) -> np.ndarray:
    """The share of the belief that goes to each of some kernels."""
    odds = np.exp((misfits.min() - misfits) / _ALIKE)
    return np.asarray(odds / odds.sum())


def _top_tenth(values: np.ndarray) -> float:
    return float(np.sort(values)[-max(len(values) // 10, 1)])


def _stepped(
    point: np.ndarray, rise: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A Newton step, taken again without the parameters that it drove against their limits."""
    step = np.linalg.solve(curvature, rise[..., None])[..., 0]
    allowed = np.clip(step, low - point, high - point)
    if (held := allowed != step).any():
        curvature = np.where(held[..., None], np.eye(len(low)), curvature)
        step = np.linalg.solve(curvature, np.where(held, allowed, rise)[..., None])[..., 0]
    return np.asarray(np.clip(point + step.clip(-2, 2), low, high))
