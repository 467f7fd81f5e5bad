"""The Poisson–Gaussian likelihood of photon counts, for light that is never below a floor.

It is Poisson's, shifted by the read noise, so that its derivative is (Au − g) / variance(Au).
"""

from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np
from numba import types

from bigcp.numerics import chance
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.native import thread_pool
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.operators.operator import Operator
from bigcp.numerics.parts import Fidelity, Fit, Observation

_WINDOW = (3, 7, 7)


@dataclass(frozen=True, eq=False)
class PoissonGaussian(Fidelity):
    """The Poisson–Gaussian fidelity: variance = gain · light + dark, with light = value − floor."""

    floor: float
    gain: float
    dark: float
    kept: float = 1.0  # scales the restored light
    firm: bool = False  # else the floor gives way where the data are darker than the sample was
    needs_counts = True
    arrays = 1  # the light
    reach = (1, 3, 3)

    def variance(self, light: np.ndarray) -> np.ndarray:
        return np.asarray(self.gain * np.maximum(light, 0) + self.dark)

    def on(self, operator: Operator, seen: Observation) -> "Likelihood":
        return Likelihood(self, operator, seen)


class Likelihood(Fit):
    """The Poisson–Gaussian fidelity on one block. Its iterate is the amplitude, √light."""

    def __init__(self, law: PoissonGaussian, operator: Operator, seen: Observation) -> None:
        super().__init__(operator, seen)
        highest = mean_of_known(seen.values, _WINDOW)
        highest += chance.CLEAR * sqrt(law.dark / prod(_WINDOW))
        floor: Any = np.float32(law.floor)
        gives_way = not law.firm and (highest < floor).any()
        self._floor = np.fmin(highest, floor, out=highest) if gives_way else floor
        self.law, self.observed = law, self.observed - self._floor
        # No light explains a value far below the floor, but a kernel's negative taps would try to.
        np.maximum(self.observed, np.float32(-chance.CLEAR * sqrt(law.dark)), out=self.observed)

    def gradient(self, amplitude: np.ndarray) -> np.ndarray:
        """The likelihood's gradient in the light, with each plane at the start of one row."""
        rows = self.operator.forward_squared(amplitude)

        def compare(slab: slice) -> None:
            bounded = np.zeros(0, bool) if self.bounded is None else self.bounded[slab].ravel()
            _misfit(rows[slab], self.observed[slab], bounded, self.law.gain, self.law.dark)

        thread_pool.by_slabs(compare, self.observed.shape)
        return self.operator.adjoint_rows(rows)

    def finish(self, iterate: np.ndarray) -> np.ndarray:
        sharp: np.ndarray = np.square(iterate, out=iterate)
        sharp *= self.law.kept
        sharp += self.operator.pad(self._floor) if self._floor.ndim else self._floor
        return sharp


@kernel(writes(2), reads(3), reads(1, types.boolean), types.float32, types.float32)
def _misfit(rows: Any, observed: Any, bounded: Any, gain: float, dark: float) -> None:
    """Turn blurred planes into the likelihood's derivative, (Au − g) / variance, in place."""
    zero = np.float32(0)
    for z in range(len(observed)):
        blurred, seen = rows[z], observed[z].ravel()
        for n in range(len(seen)):
            slope = (blurred[n] - seen[n]) / (gain * abs(blurred[n]) + dark)
            blurred[n] = zero if np.isnan(slope) else slope
        for n in range(len(seen) if len(bounded) else 0):
            if bounded[z * len(seen) + n]:
                blurred[n] = min(blurred[n], zero)
