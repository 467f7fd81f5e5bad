"""How one block is restored, once the few numbers are known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, Self

import numpy as np

from bigcp.methods.sensor.model import Corner, Reading, Sensor
from bigcp.numerics.holes import local_mean
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.operators.pca import Components
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import STEP, Solver, usual_alpha
from bigcp.numerics.solvers.schedule import halo_for, iterations_for, slowness, strongest
from bigcp.numerics.solvers.warm_start import inverse_of

# After a warm start, this share of the iterations restores real volumes as well as all would.
_LEFT, _FEWEST, _SKIPPED = 0.65, 10, 8
_SKIPPED_WITHOUT = 3  # a kernel with zeros gains from momentum at once


@dataclass(frozen=True)
class Recipe:
    """``alpha`` is in the sensor's scaled units."""

    taps: Taps
    sensor: Sensor
    alpha: float
    components: Components | None = None
    most_iterations: int = 45
    # For the pass over the volume. Trials go without, so that all kernels are judged by one rule.
    warm_start: bool = False

    @classmethod
    def usual(cls, taps: Taps, sensor: Sensor, components: Components | None = None) -> Self:
        """With the weight that usually suits this kernel and this noise."""
        plain = taps.normalised()
        return cls(taps, sensor, usual_alpha(plain, sensor.noise_through(plain)), components)

    def with_kernel(self, taps: Taps) -> Self:
        return replace(self, taps=taps, alpha=Recipe.usual(taps, self.sensor).alpha)

    @property
    def typical(self) -> Taps:
        """The kernel, or a usual one where it varies."""
        return self.taps

    @property
    def sigma(self) -> float:
        return self.sensor.sigma

    def __call__(self, block: np.ndarray, corner: Corner = (0, 0, 0)) -> np.ndarray:
        """From the data's units to the data's units, with NaN where there was NaN."""
        return self.restored(block, self.sensor.read(block, corner), corner)

    def restored(self, block: np.ndarray, reading: Reading, corner: Corner) -> np.ndarray:
        if reading.blank.all():
            return block.copy()
        sharp = self.solver.taps.crop(self.sharp(reading.values, reading.at_least, True, corner))
        return self.sensor.write(sharp, block, reading, corner, self.taps.total())

    def sharp(
        self,
        observed: np.ndarray,
        at_least: np.ndarray | None = None,
        robust: bool = False,
        corner: Corner = (0, 0, 0),
    ) -> np.ndarray:
        """The scaled sharp block, margins included. A test of the kernel must not be robust."""
        spread = self._spread(observed)
        solver = replace(self.solver, sigma=self.sigma if robust else None)
        if self.components is None:
            sharp = solver.solve(observed, spread, at_least)
            if self.sensor.photons and self.sensor.photons.scarce(self.sigma):
                # TV that flattens single photons drains small objects too. Their light goes back.
                lost = np.nan_to_num(observed - convolve(sharp, solver.taps), copy=False)
                solver.taps.crop(sharp)[...] += local_mean(local_mean(lost, (3, 3, 3)), (5, 5, 5))
            return sharp
        if solver.deep:
            return self._unmixed(solver.solve, observed, spread, at_least)
        components = solver.solve(self.components.project(observed, at_least), spread)
        expand = self.components.expand
        left = self._rare(observed, expand(convolve(components, solver.taps)), spread)
        sharp = expand(components)
        solver.taps.crop(sharp)[...] += left
        return sharp

    def predicted(self, observed: np.ndarray, corner: Corner = (0, 0, 0)) -> np.ndarray:
        """The restored block, blurred again: the observation without its noise."""
        return self._blurred(self.sharp(observed), partial(convolve, taps=self.solver.taps))

    def _blurred(self, sharp: np.ndarray, blur: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if self.components is None or not self.solver.deep:
            return blur(sharp)
        return blur(sharp * self._levels(sharp=True)) / self._levels()

    def _spread(self, observed: np.ndarray) -> np.ndarray | None:
        """The noise over its rms. A cube's components share one value in each pixel."""
        spread = self.sensor.spread(observed)
        if spread is None or self.components is None:
            return spread
        return np.asarray(np.sqrt(np.square(spread).mean(axis=0, keepdims=True)))

    def _rare(
        self, observed: np.ndarray, explained: np.ndarray, spread: np.ndarray | None
    ) -> np.ndarray:
        """What a cube holds above its noise and beyond ``explained``, which is overwritten."""
        assert self.components
        variance = np.square(np.float32(self.sigma) * (1 if spread is None else spread))
        leftover = np.subtract(observed, explained, out=explained)
        return self.components.rare_in(leftover, variance, self.sensor.coherence)

    def _unmixed(
        self,
        solve: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
        observed: np.ndarray,
        spread: np.ndarray | None,
        at_least: np.ndarray | None,
    ) -> np.ndarray:
        """A blur across a cube's bands mixes the components, and acts on the true levels."""
        assert self.components
        components = self.components.project(observed, at_least)
        denoised = self._rare(observed, self.components.expand(components), spread)
        denoised += self.components.expand(components)
        return solve(denoised * self._levels(), spread) / self._levels(sharp=True)

    def _levels(self, sharp: bool = False) -> np.ndarray:
        """Of the observed bands, or of the sharp ones with their margins."""
        levels = (self.sensor.units / self.sensor.scale).astype(np.float32)
        margin = self.solver.taps.margins[0] if sharp and len(levels) > 1 else (0, 0)
        return np.pad(levels, [margin, (0, 0), (0, 0)], "edge")

    @cached_property
    def solver(self) -> Solver:
        taps = self.taps.normalised().trimmed()
        usual = min(iterations_for(taps, self.sigma), self.most_iterations)
        iterations = round(usual * slowness(taps))
        deep = self.components is None or taps.shape[0] > 1
        solver = Solver(taps, self.alpha, iterations, STEP / strongest(taps) ** 2, deep)
        if not self.warm_start:
            return solver
        # A cube's few components take little time.
        if deep and (inverse := inverse_of(taps, self.alpha / usual_alpha(taps, 1.0))):
            left = max(round(_LEFT * iterations), min(iterations, _FEWEST))
            return replace(solver, iterations=left, inverse=inverse, skipped=_SKIPPED)
        return replace(solver, skipped=_SKIPPED_WITHOUT)

    @property
    def halo(self) -> tuple[int, ...]:
        """Enough to keep the seams below 2e-3 of the range."""
        halo, reach = np.array(halo_for(self.solver)), self.sensor.reach
        # What is misread at a block's edge must fade too, but only its largest part matters.
        return tuple(np.maximum(halo, reach + halo // 2).tolist())

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        planes = shape[0] * (1 if self.sensor.first_field is None else 2)
        shape = (planes, *shape[1:])
        cube = 4 * prod(n + k for n, k in zip(shape, self.solver.taps.shape, strict=True))
        reading = 2 * cube + cube * (self.sensor.marks.ceiling is not None)
        reading += cube * len(self.sensor.drifts) * self.sensor.keep_defects
        if self.components is None:
            return reading + self.solver.peak_bytes(shape)
        depth = shape[0] if self.solver.deep else self.components.basis.shape[1]
        return reading + 5 * cube + self.solver.peak_bytes((depth, *shape[1:]))

    def to_dict(self) -> dict[str, Any]:
        """All but the kernel, which the estimate holds."""
        stored = {"sensor": self.sensor.to_dict(), "alpha": self.alpha}
        if self.components:
            stored["components"] = {k: v.tolist() for k, v in vars(self.components).items()}
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any], taps: Taps) -> Self:
        components = None
        if "components" in stored:
            arrays = {k: np.array(v, np.float32) for k, v in stored["components"].items()}
            components = Components(**arrays)
        # Version 1 had no sensor, and kept these beside the weight.
        plain = {name: stored.get(name) for name in ("offset", "scale", "sigma", "photons")}
        return cls(taps, Sensor.from_dict(stored.get("sensor", plain)), stored["alpha"], components)
