"""Least squares, ½‖Au − g‖², which a robust fit takes only over the places that it can explain."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from bigcp.numerics.fidelity.outliers import outliers, widened
from bigcp.numerics.holes import filled, local_mean
from bigcp.numerics.operators.operator import Operator, as_block
from bigcp.numerics.parts import Fidelity, Fit, Observation

_GLARE = 0.4  # of the range


@dataclass(frozen=True, eq=False)
class Gaussian(Fidelity):
    robust: float = 0.0  # unless it is 0, outliers of noise of this rms leave the fit, and stay
    keeps_light: bool = False  # TV that flattens single photons drains small objects too
    arrays = 3  # the noise's spread, the outliers and the weights that they leave
    reach = (0, 4, 4)

    def on(self, operator: Operator, seen: Observation) -> "LeastSquares":
        return LeastSquares(self, operator, seen)


class LeastSquares(Fit):
    """The Gaussian fidelity on one block."""

    def __init__(self, fidelity: Gaussian, operator: Operator, seen: Observation) -> None:
        super().__init__(operator, seen)
        self._fidelity, self._weights = fidelity, np.zeros(0)
        self._direct = self.observed if seen.projected is None else as_block(seen.projected)

    def plane(self, n: int, operator: Operator) -> Self:
        """The fit of one plane under a planar blur's ``operator`` for it, with the weights so far.

        The outliers that it finds from now on are its own, to ``finish`` too.
        """

        def own(values: np.ndarray | None) -> np.ndarray | None:
            return values if values is None or len(values) == 1 else values[n : n + 1]

        fit, seen, part = copy(self), self.seen, slice(n, n + 1)
        fit.operator, fit.outliers, fit.bounded = operator, None, own(self.bounded)
        fit.observed, fit._direct = self.observed[part], self._direct[part]
        fit._weights, fit._fidelity = self._weights[part], Gaussian(self._fidelity.robust)
        fit.seen = replace(
            seen, values=seen.values[part], spread=own(seen.spread), completed=own(seen.completed)
        )
        return fit

    def start(self) -> np.ndarray:
        """The observation as a first sharp block: its holes filled, its edges repeated."""
        if self.seen.completed is not None:
            return self.operator.pad(self.seen.completed)
        start = self._direct
        if np.isnan(start).any():
            window = (5 if self.seen.deep else 1, 5, 5)
            start = filled(filled(start, (1, 3, 3), rounds=1), window, rounds=2)
            start = np.where(np.isnan(start), np.float32(0.5), start)
        return self.operator.pad(start)

    def misfit(self, sharp: np.ndarray) -> np.ndarray:
        """The residual g − Au, with bounds and outlier weights. It is valid until the next call."""
        misfit = self.operator.misfit(sharp, self.observed)
        if self.bounded is not None:
            np.maximum(misfit, 0, out=misfit, where=self.bounded)
        if self._weights.size:
            misfit *= self._weights
        return misfit

    def reweigh(self, *iterates: np.ndarray) -> None:
        """If the fit is robust, give up the places that the first iterate does not explain."""
        if self._fidelity.robust:
            misfit = as_block(self.misfit(iterates[0]))
            self.outliers = outliers(self.observed, misfit, self._fidelity.robust, self.seen.spread)
        if self.outliers is not None:
            self._weights = 1 - self.outliers
            self._fall_back(widened(self.outliers), *iterates)

    def finish(self, iterate: np.ndarray) -> np.ndarray:
        if self.outliers is not None:
            self._fall_back(self.outliers, iterate)
        if self.bounded is not None and self.seen.projected is None:
            self._calm_the_glare(self.operator.crop(iterate), self.bounded)
        if self._fidelity.keeps_light:
            lost = self.operator.misfit(iterate, self.seen.values)
            self.operator.crop(iterate)[...] += local_mean(local_mean(lost, (3, 3, 3)), (5, 5, 5))
        return iterate

    def _calm_the_glare(self, sharp: np.ndarray, bounded: np.ndarray) -> None:
        """Around what is far above the ceiling, only take light away, and not below the darkest.

        How much light spills from there is unknown, and a wrong guess would ring.
        """
        excess = (sharp[bounded] - self.observed[bounded] - _GLARE).clip(0, _GLARE) / _GLARE
        if not excess.any():
            return
        window, share = [2 * max(ends) + 1 for ends in self.operator.margins], np.zeros_like(sharp)
        share[bounded] = excess
        share = ndimage.maximum_filter(share, window)
        darkest = ndimage.minimum_filter(np.nan_to_num(self.observed, nan=np.inf), window)
        near = (share > 0) & ~np.isnan(self.seen.values)
        calm = sharp[near].clip(darkest[near], self.observed[near])
        sharp[near] += share[near] * (calm - sharp[near])

    def _fall_back(self, share: np.ndarray, *iterates: np.ndarray) -> None:
        """Move the iterates this share of the way to the observation."""
        if self.seen.projected is not None:
            share = np.broadcast_to(share.max(axis=0), self._direct.shape)
        some = np.flatnonzero(share > 0)
        places = np.unravel_index(some[~np.isnan(self._direct.ravel()[some])], share.shape)
        for values in map(self.operator.crop, iterates):
            values[places] += share[places] * (self._direct[places] - values[places])
