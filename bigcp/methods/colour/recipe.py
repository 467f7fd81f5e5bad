"""How a block of three channels is restored: its brightness in full, its colour more cheaply."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from bigcp.methods.model import Recipe
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics.operators import colour

KEY = "colour"  # in an estimate's recipe: the arguments besides the brightness's recipe
_ITERATIONS = 8  # colour is smooth, and more gain nothing


@dataclass(frozen=True)
class ColourRecipe:
    light: Recipe
    noisier: float  # the noise of the colour differences over that of the brightness
    halved: bool  # they are solved on a grid half as fine

    def __call__(self, block: np.ndarray, corner: Corner = (0, 0, 0)) -> np.ndarray:
        """``block`` is (3, n0, n1, n2)."""
        light = colour.brightness(block)
        reading = self.light.sensor.read(light, corner)
        change = self.light.restored(light, reading, corner)
        change -= light
        kept = reading.blank
        if self.light.sensor.keep_defects:
            kept = kept | reading.defective | reading.saturated
        colours = self._changes(block, reading.blank | reading.defective, corner)
        del light, reading
        restored = np.empty_like(block)
        for n in range(block.shape[1]):  # a frame at a time stays in the cache
            more = colour.mixed(colour.UNMIX[:, 1:], colours[:, n])
            more = colour.doubled(more, corner, block.shape) if self.halved else more
            np.add(more, change[n], out=restored[:, n])
            if kept[n].any():
                restored[:, n, kept[n]] = 0
            restored[:, n] += block[:, n]
        return restored

    def _changes(self, block: np.ndarray, unknown: np.ndarray, corner: Corner) -> np.ndarray:
        """What restoring adds to the two colour differences."""
        seen = np.stack([self._differences(frame, corner) for frame in block.swapaxes(0, 1)], 1)
        if unknown.any():
            unknown = colour.halved(unknown.view("u1"), corner) > 0 if self.halved else unknown
        recipe, scale = self._colour, self.light.sensor.scale
        for values in seen:
            # About a half, which is what the solver assumes of a hole.
            scaled = (values / scale + 0.5).astype(np.float32, copy=False)
            if unknown.any():
                scaled[unknown] = np.nan
            sharp = recipe.solver.taps.crop(recipe.sharp(scaled, None, not self.halved, corner))
            np.subtract((sharp - 0.5) * scale, values, out=values)
            values[np.isnan(values)] = 0
        return seen

    def _differences(self, frame: np.ndarray, corner: Corner) -> np.ndarray:
        return colour.mixed(colour.MIX[1:], colour.halved(frame, corner) if self.halved else frame)

    @cached_property
    def _colour(self) -> Recipe:
        light = self.light
        sensor = Sensor(sigma=light.sigma * self.noisier)
        alpha = self.noisier * light.alpha
        recipe = replace(
            light, sensor=sensor, alpha=alpha, most_iterations=_ITERATIONS, warm_start=False
        )
        return replace(recipe, taps=colour.halved_kernel(light.taps)) if self.halved else recipe

    @property
    def halo(self) -> tuple[int, ...]:
        first, *others = self._colour.halo
        colour = (first, *(2 * n + 2 if self.halved else n for n in others))
        return tuple(map(max, self.light.halo, colour))

    @property
    def iterations(self) -> float:
        """As many on the brightness alone would take as long."""
        return self.light.solver.iterations + self._colour.solver.iterations * (
            2 - 1.5 * self.halved
        )

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """The brightness, its change and the two differences wait while each solver runs."""
        return self.light.peak_bytes(shape) + 4 * prod(shape) * (1 if self.halved else 4)
