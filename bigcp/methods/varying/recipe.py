"""How one block is restored under a blur that varies."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod

import numpy as np

from bigcp.methods.model import Recipe
from bigcp.methods.sensor.model import Corner
from bigcp.numerics.operators.blend import Blend, BlendDescent
from bigcp.numerics.operators.variation import Field, Variation, middle
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import STEP, Solver
from bigcp.numerics.solvers.schedule import iterations_for, strongest

_UNEVEN = 1.04  # where kernels change, a sharp sample gives a little more than all its light


@dataclass(frozen=True)
class VaryingRecipe(Recipe):
    """``alpha`` is the weight where there is no blur, and ``taps`` is a point."""

    variation: Variation = field(kw_only=True)

    @classmethod
    def of(cls, plain: Recipe, variation: Variation) -> "VaryingRecipe":
        # A kernel belongs to a whole frame, so the fields of interlaced video stay together.
        sensor = replace(plain.sensor, first_field=None)
        return cls(plain.taps, sensor, plain.alpha, plain.components, variation=variation)

    @property
    def typical(self) -> Taps:
        return middle(self.variation)

    def sharp(
        self,
        observed: np.ndarray,
        at_least: np.ndarray | None = None,
        robust: bool = False,
        corner: Corner = (0, 0, 0),
    ) -> np.ndarray:
        return self._solved(observed, self.variation.on(corner, observed.shape), at_least, robust)

    def predicted(self, observed: np.ndarray, corner: Corner = (0, 0, 0)) -> np.ndarray:
        blend = self.variation.on(corner, observed.shape)
        return self._blurred(self._solved(observed, blend, None, False), blend.forward)

    def _solved(
        self, observed: np.ndarray, blend: Blend, at_least: np.ndarray | None, robust: bool
    ) -> np.ndarray:
        spread, norms, step = self._spread(observed), blend.norms(), self.solver.step
        if self.solver.deep:
            solver = replace(self.solver, sigma=self.sigma if robust else None)
            solve = partial(solver.solve, varying=_Blur(blend, step, norms))
            if self.components is None:
                return solve(observed, spread, at_least)
            return self._unmixed(solve, observed, spread, at_least)
        assert self.components
        cube = self.components
        centred = observed - cube.mean[:, None, None]
        blur = _Blur(blend, step, norms.mean(axis=0, keepdims=True), centred, cube.basis)
        sharp = cube.expand(self.solver.solve(cube.project(observed, at_least), spread, None, blur))
        del blur, centred
        self.solver.taps.crop(sharp)[...] += self._rare(observed, blend.forward(sharp), spread)
        return sharp

    @cached_property
    def solver(self) -> Solver:
        """Its kernel gives only the margins."""
        outer = self.variation.envelope
        kernels = self.variation.kernels if isinstance(self.variation, Field) else [outer]
        needed = max(iterations_for(taps, self.sigma) for taps in kernels)
        step = STEP / (_UNEVEN * max(map(strongest, kernels)) ** 2)
        deep = self.components is None or outer.shape[0] > 1
        return Solver(outer, self.alpha, min(needed, self.most_iterations), step, deep)

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """Three more arrays pass through each step, and a field holds its weights."""
        padded = prod(n + 2 * k for n, k in zip(shape, self.solver.taps.shape, strict=True))
        weights = prod(shape[axis] for axis in self.variation.axes)
        count = len(self.variation.kernels) if isinstance(self.variation, Field) else 1
        return super().peak_bytes(shape) + 4 * (4 * padded + count * weights)


@dataclass(frozen=True, eq=False)
class _Blur:
    blend: Blend
    step: float
    norms: np.ndarray
    bands: np.ndarray | None = None  # what a cube's components must explain
    basis: np.ndarray | None = None

    def descent(self, observed: np.ndarray) -> BlendDescent:
        target = observed if self.bands is None else self.bands
        return BlendDescent(target, self.blend, self.step, self.basis)
