"""Priors that a solver knows by their proximal map alone."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigcp.numerics.parts import Fit, Prior


class Prox:
    """A proximal map on the iterates of one block."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def step(self, values: np.ndarray, out: np.ndarray, last: np.ndarray, momentum: float) -> None:
        """Put u = prox(values) in ``last``, and u + momentum · (u − last) in ``out``."""
        new = self._function(values)
        out[...], last[...] = new + np.float32(momentum) * (new - last), new

    def adapt(self, sharp: np.ndarray) -> None:
        """Learn local weights from an early iterate, if the prior has any."""


class Proximal(Prior):
    """A prior with a proximal map. A subclass gives ``prox``, or ``on`` to fuse or keep a state."""

    def prox(self, values: np.ndarray, weight: float) -> np.ndarray:
        """The proximal map: argmin ½‖u − values‖² + weight · prior(u)."""
        raise NotImplementedError

    def on(self, fit: Fit, step: float) -> Prox:
        return Prox(partial(self.prox, weight=step * self.alpha))
