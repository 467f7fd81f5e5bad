"""How one block of photon counts is restored, once the few numbers are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt
from typing import Any, Self

import numpy as np

from bigcp.chunked.job import BlockJob
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.operators.layers import Layers
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.scaled_gradient import ROUND, LightSolver

_LEAST_DARK = 0.05  # photons²: the variance where there is no light
_CLEANEST = 3e-4  # of the range: no kernel is known better
_WINDOW = (3, 7, 7)
_CHANCE = 5.0  # deviations of a window's mean
_HALO_WIDTHS, _PRIOR_REACH = 9, 12
_NANOSECONDS_PER_ITERATION = 22


@dataclass(frozen=True)
class PhotonRecipe:
    """``floor`` is where there is no light, in the sensor's scaled units."""

    layers: Layers
    sensor: Sensor
    floor: float
    strength: float
    rounds: int
    kept: float = 1.0  # scales the restored light

    def __call__(self, block: np.ndarray, corner: Corner = (0, 0, 0)) -> np.ndarray:
        """From the data's units to the data's units, with NaN where there was NaN."""
        reading = self.sensor.read(block, corner)
        if reading.blank.all():
            return block.copy()
        light, floor = reading.values, self.floor_under(reading.values)
        light -= floor
        at_least = None if reading.at_least is None else reading.at_least - floor
        sharp = self.layers.middle.crop(self.solver.solve(light, self.rounds, at_least, corner[0]))
        sharp *= self.kept
        sharp += floor
        return self.sensor.write(sharp, block, reading, corner, self.layers.middle.total())

    def floor_under(self, values: np.ndarray) -> np.ndarray:
        """The floor gives way where the data are darker than the sample ever was."""
        highest = mean_of_known(values, _WINDOW)
        highest += _CHANCE * sqrt(self.solver.dark / prod(_WINDOW))
        if not (highest < self.floor).any():
            return np.full((1, 1, 1), self.floor, np.float32)
        return np.asarray(np.fmin(highest, np.float32(self.floor), out=highest))

    @cached_property
    def solver(self) -> LightSolver:
        gain, dark = 0.0, self.sensor.sigma**2
        if law := self.sensor.photons:
            gain, dark = law.gain, max(law.gain * self.floor + law.base, _LEAST_DARK * law.gain**2)
        layers = Layers(tuple(k.normalised() for k in self.layers.kernels), self.layers.depths)
        return LightSolver(layers, gain, max(dark, _CLEANEST**2), self.strength)

    @property
    def halo(self) -> tuple[int, ...]:
        """Enough to keep the seams below 2e-3 of the range."""
        widths = np.max([[_width(k, axis) for axis in range(3)] for k in self.layers.kernels], 0)
        halo = np.ceil(_HALO_WIDTHS * widths).astype(int) + _PRIOR_REACH
        halo = np.maximum(halo, np.max(self.layers.middle.margins, axis=1))
        return tuple(np.maximum(halo, self.sensor.reach + halo // 2).tolist())

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """The values, their floor and masks; their lower bounds; the stripes that are kept."""
        arrays = 3 + 4 * (self.sensor.marks.ceiling is not None)
        arrays += len(self.sensor.drifts) * self.sensor.keep_defects
        return 4 * arrays * prod(shape) + self.solver.peak_bytes(shape)

    def job(self) -> BlockJob:
        nanoseconds = _NANOSECONDS_PER_ITERATION * ROUND * self.rounds
        return BlockJob(self, self.halo, self.peak_bytes, (), nanoseconds, placed=True)

    def to_dict(self) -> dict[str, Any]:
        """A single kernel is left to the estimate."""
        light = {name: getattr(self, name) for name in ("floor", "strength", "rounds", "kept")}
        layers = {"layers": self.layers.to_dict()} if len(self.layers.kernels) > 1 else {}
        return {"sensor": self.sensor.to_dict(), "light": light, **layers}

    @staticmethod
    def made(stored: Mapping[str, Any]) -> bool:
        return "light" in stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], taps: Taps) -> Self:
        layers = Layers.from_dict(stored["layers"]) if "layers" in stored else None
        if layers is None or layers.middle.to_dict() != taps.to_dict():  # another kernel is tried
            layers = Layers((taps,))
        return cls(layers, Sensor.from_dict(stored["sensor"]), **stored["light"])


def _width(taps: Taps, axis: int) -> float:
    """The rms lag: how far one iteration carries a change."""
    return sqrt(np.average(taps.lags(axis) ** 2, weights=np.abs(taps.profile(axis))))
