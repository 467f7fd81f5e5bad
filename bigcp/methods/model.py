"""The parts of a model together: how one block is restored, once the few numbers are known."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil, prod
from typing import Self

import numpy as np

from bigcp.chunked import opencv
from bigcp.chunked.job import BlockJob
from bigcp.methods import coarse
from bigcp.methods.sensor import uneven
from bigcp.methods.sensor.blanks import Marks
from bigcp.methods.sensor.correlation import Grain
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.sensor.repeats import Coarse, runs
from bigcp.numerics.fidelity import jitter
from bigcp.numerics.fidelity.gaussian import Gaussian
from bigcp.numerics.operators import colour as colours
from bigcp.numerics.operators.colour import LumaChroma
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.interlacing import Fields
from bigcp.numerics.operators.motion import Motion, Moving, completed
from bigcp.numerics.operators.operator import Operator, Shape
from bigcp.numerics.parts import Basis, Blur, Fidelity, Observation, Part, Prior, Solution, Solver
from bigcp.numerics.priors.shrinkage import Shrinkage
from bigcp.numerics.priors.tv import ALPHA_PER_NOISE, TotalVariation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import FISTA, MOST_ITERATIONS
from bigcp.numerics.solvers.tiles import STEP, Tiles, in_place_of


def can_combine(fidelity: Fidelity, basis: Basis, in_colour: bool) -> bool:
    """Whether a fidelity suits a basis: sums and differences of bands or channels are no counts."""
    return not (fidelity.needs_counts and (basis.mixes_planes or in_colour))


@dataclass(frozen=True)
class Model:
    """The parts that restore a block, in scaled units. With ``colour``, they are the luma's."""

    sensor: Sensor
    blur: Blur
    fidelity: Fidelity
    prior: Prior
    solver: Solver
    basis: Basis = field(default_factory=Basis)
    colour: LumaChroma | None = None
    motion: Motion | None = None

    def __post_init__(self) -> None:
        solvable = all(map(isinstance, (self.fidelity, self.prior), self.solver.takes))
        solvable &= self.solver.suits(self.blur, self.basis)
        solvable &= bool(self.motion) or not self.solver.needs_flow
        if not (solvable and can_combine(self.fidelity, self.basis, bool(self.colour))):
            parts = (self.fidelity, self.prior, self.solver, self.basis, self.colour)
            names = ", ".join(type(part).__name__ for part in parts if part)
            raise ValueError(f"these parts cannot work together: {names}")

    @classmethod
    def usual(cls, blur: Blur, sensor: Sensor, basis: Basis, most: int = MOST_ITERATIONS) -> Self:
        """The usual model, TV by FISTA at the usual weight, by which all kernels are compared."""
        alpha = ALPHA_PER_NOISE * sensor.noise_through(blur.nominal) * blur.nominal.norm()
        scarce = bool(sensor.photons and sensor.photons.scarce(sensor.sigma))
        fidelity = Gaussian(keeps_light=scarce and not basis.mixes_planes)
        solver = FISTA.usual(blur, sensor.sigma, min(most, sensor.most_iterations(blur.middle)))
        return cls(sensor, blur, fidelity, TotalVariation(alpha), solver, basis)

    def with_kernel(self, taps: Taps, most: int = MOST_ITERATIONS) -> Self:
        """The usual model of the same data under another kernel."""
        return self.usual(Uniform(taps), self.sensor, self.basis, most)

    def with_alpha(self, alpha: float) -> Self:
        return replace(self, prior=replace(self.prior, alpha=alpha))

    def for_the_volume(self, blur: Blur) -> Self:
        """The final model, with this blur and the same weight: FISTA starts warm, and is robust."""
        if isinstance(self.solver, Tiles):
            prior, cold = TotalVariation(self.prior.alpha), FISTA.usual(blur, self.sensor.sigma)
            still = replace(self, prior=prior, solver=cold, motion=None)
            return still.for_the_volume(blur).following(self.motion, self.solver.is_single_pass)
        sigma, fidelity = self.sensor.sigma, self.fidelity
        if self.sensor.repeats.is_mapped and isinstance(self.solver, FISTA):  # it must stop early
            return replace(self, blur=blur, solver=self.usual(blur, self.sensor, self.basis).solver)
        if isinstance(fidelity, Gaussian):
            fidelity = replace(fidelity, robust=sigma * (max(blur.envelope.shape) > 1))
        solver = self.solver.for_the_volume(blur, self.basis, self.prior, sigma)
        return replace(self, blur=blur, fidelity=fidelity, solver=solver)

    def following(self, motion: Motion | None, single_pass: bool = False) -> Self:
        """The final model with shrinkage where that suits, and along the flow if there is one."""
        passes = 0 if self.sensor.grain or self.sensor.drifts else 1 if single_pass else 2
        solver = in_place_of(self.solver, self.blur, self.basis, passes, bool(motion))
        if solver and not self.sensor.repeats.is_mapped:
            return replace(self, prior=Shrinkage(self.prior.alpha), solver=solver, motion=motion)
        return replace(self, motion=motion) if motion and motion.shutters else self

    def solve(self, values: np.ndarray, corner: Corner = (0, 0, 0)) -> Solution:
        """The solution for a block that the sensor has read, in its scaled units."""
        seen = self.sensor.observation(values, None, corner, self._sharpness)
        return self.basis.solve(self._minimise, self.blur, seen, corner)

    def __call__(
        self, block: np.ndarray, corner: Corner = (0, 0, 0), wanted: range | None = None
    ) -> np.ndarray:
        """From the data's units to the data's units, with NaN where there was NaN.

        The result has only the ``wanted`` planes, if any are named.
        """
        wanted = wanted or range(block.shape[-3])
        with opencv.serial() if self.motion else nullcontext():
            if not self.skips_repeats:
                return self._restored(block, corner, wanted)
            starts, own = runs(block, -3)
            own = own[wanted.start : wanted.stop]
            corner = (round(corner[0] * self.sensor.repeats.fresh), *corner[1:])
            restored = self._restored(block.take(starts, -3), corner, range(own[0], own[-1] + 1))
            return restored.take(own - own[0], -3)

    @property
    def skips_repeats(self) -> bool:
        """Whether held frames are restored once. A blur that counts frames needs them all."""
        return self.sensor.repeats.fresh < 1 and self.blur.is_planar and 0 not in self.blur.axes

    def _restored(self, block: np.ndarray, corner: Corner, wanted: range) -> np.ndarray:
        part = slice(wanted.start, wanted.stop)
        reading = self.sensor.read(colours.luma(block) if self.colour else block, corner)
        if reading.blank.all():
            return block[..., part, :, :].copy()
        seen = self.sensor.observation(reading.values, reading.at_least, corner, self._sharpness)
        moving = None
        if self.motion:
            seen = replace(seen, completed=completed(seen.values, seen.at_least))
            assert seen.completed is not None
            moving = self.motion.on(seen.completed, corner[0], wanted)
        restored = self._sharp(seen, corner, moving, part)
        if self.colour is None:
            restored = self.sensor.write(restored, block[part], reading.part(part), self.blur.gain)
            for some in self.sensor.repeats.coarse:
                if some.band in wanted:
                    band = coarse.restored(block[some.band], self._of_coarse(some))
                    restored[some.band - wanted.start] = band
            return restored
        unknown = (reading.blank | reading.defective).view("u1")
        holes = self.colour.coarse(unknown, corner) > 0 if unknown.any() else None
        spread = None if seen.spread is None else self.colour.coarse(seen.spread, corner)
        del unknown, seen
        change = np.empty(restored.shape, block.dtype)
        for n, at in enumerate(wanted):  # a frame at a time stays in the cache
            grey, own = colours.luma(block[:, at : at + 1]), reading.part(slice(at, at + 1))
            written = self.sensor.write(restored[n : n + 1], grey, own, self.blur.gain)
            np.subtract(written, grey, out=change[n : n + 1])
        kept = reading.kept[part]
        del reading, restored, own

        is_halved = self.colour.halved

        def restore(chroma: np.ndarray) -> np.ndarray:
            # About a half, which is what the solver assumes of a hole.
            scaled = (chroma / self.sensor.scale + 0.5).astype(np.float32, copy=False)
            if holes is not None:
                scaled[holes] = np.nan
            whole = completed(scaled, None) if moving else None
            start = (corner[0], *(n // (1 + is_halved) for n in corner[1:]))
            seen = self._chroma.sensor.observation(scaled, corner=start)
            seen = replace(seen, spread=spread, completed=whole)
            return (self._chroma._sharp(seen, corner, moving, part) - 0.5) * self.sensor.scale

        chroma = self.colour.chroma_changes(block, corner, restore, part)
        return self.colour.changed(block[:, part], change, chroma, kept, corner)

    @property
    def halo(self) -> Shape:
        """The overlap of blocks, per axis, that keeps the seams below 2e-3 of the range."""
        planes, *sides = self.motion.reach(self._reach) if self.motion else self._reach
        if self.skips_repeats:  # the distinct frames of a run start anywhere in a group
            planes = STEP * ceil((planes + STEP) / self.sensor.repeats.fresh / STEP)
        return planes, *(max(n, coarse.REACH * bool(self.sensor.repeats.coarse)) for n in sides)

    @property
    def _reach(self) -> Shape:
        local = np.max([tuple(self.sensor.reach), self.basis.reach, self.fidelity.reach], axis=0)
        halo = self.solver.halo(self.blur, self.prior, local)
        if (
            isinstance(self.solver, Tiles) and self.sensor.photons
        ):  # the furthest frame needs its noise
            halo[0] += self.sensor.photons.window // 2
        if self.sensor.by_place:
            halo = np.maximum(halo, uneven.REACH)
        if self.sensor.marks.ceiling is not None:  # glare is calmed as far as the kernel reaches
            halo += np.array(self.blur.envelope.shape) // 2
        if self.colour:
            halved = np.array([0, 1, 1]) * self.colour.halved
            halo = np.maximum(halo, (1 + halved) * self._chroma._reach + 2 * halved)
        return tuple(halo.tolist())

    def peak_bytes(self, shape: Shape) -> int:
        def solving(sharp: Shape) -> int:
            parts = (self.blur, self.fidelity, self.prior, self.solver)
            return sum(part.peak_bytes(sharp) for part in parts)

        sharp = tuple(n + k for n, k in zip(shape, self.blur.envelope.shape, strict=True))
        held = 4 * self.sensor.arrays * prod(shape) + (self.colour or Part()).peak_bytes(shape)
        held += 4 * 2 * (3 if self.colour else 1) * prod(shape) * self.skips_repeats
        held += (self.motion or Part()).peak_bytes(shape)
        return held + self.basis.total_bytes(solving, self.blur, sharp)

    def job(self) -> BlockJob:
        whole_axes = (0,) if self.basis.mixes_planes or self.sensor.by_band else ()
        job = BlockJob(self, self.halo, self.peak_bytes, whole_axes, self.solver.nanoseconds, True)
        if self.motion:
            nanoseconds = job.nanoseconds + self.motion.nanoseconds
            job = replace(job, nanoseconds=nanoseconds, panes=(STEP, *self.motion.pane))
        if self.colour is None:
            return job
        chroma = self._chroma.solver.nanoseconds * (0.5 if self.colour.halved else 2)
        return replace(job, nanoseconds=job.nanoseconds + chroma, channels=3)

    def _sharp(
        self, seen: Observation, corner: Corner, moving: Moving | None, part: slice
    ) -> np.ndarray:
        seen = replace(seen, flow=moving.flow, wanted=moving.needed) if moving else seen
        solution = self.basis.solve(self._minimise, self.blur, seen, corner)
        sharp = self.blur.envelope.crop(solution.sharp)
        del solution
        return moving.unstreaked(sharp) if moving else sharp[part]

    def _minimise(self, operator: Operator, seen: Observation) -> Solution:
        if self.sensor.repeats.is_mapped:
            seen = jitter.jittered(seen, operator)
        fit = self.fidelity.on(operator, seen)
        sharp = fit.finish(self.solver.solve(fit, self.prior))
        return Solution(sharp, partial(operator.forward, sharp), fit.outliers)

    @cached_property
    def _sharpness(self) -> float:
        return uneven.sharpness_of(self.blur.nominal)

    def _of_coarse(self, band: Coarse) -> "Model":
        own, marks = self.sensor, self.sensor.marks
        sigma = max(band.noise / own.scale, own.sigma / band.factor)
        sensor = Sensor(own.offset, own.scale, sigma, marks=Marks(marks.blank, fills=marks.fills))
        blur = Uniform(coarse.kernel(self.blur.middle, band.factor))
        return Model.usual(blur, sensor, Basis(), round(coarse.REACH / band.factor))

    @cached_property
    def _chroma(self) -> "Model":
        assert self.colour
        halved, noisier = self.colour.halved, self.colour.noisier
        blur = Uniform(colours.halved_kernel(self.blur.middle)) if halved else self.blur
        grain = None if self.colour.grain is None else Grain(np.array(self.colour.grain))
        sensor = Sensor(sigma=self.sensor.sigma * noisier, grain=grain)
        solver = self.solver.for_chroma(blur, sensor.sigma)
        fidelity = Gaussian(robust=sensor.sigma * (not halved and max(blur.envelope.shape) > 1))
        prior = self.prior.for_chroma(self.blur.envelope, blur.envelope, noisier, halved)
        if grain:  # it was measured on the chroma's own grid
            luma, chroma = (
                self.usual(*pair, self.basis).prior.alpha
                for pair in ((self.blur, self.sensor), (blur, sensor))
            )
            prior = replace(prior, alpha=self.prior.alpha * chroma / luma)
        return Model(sensor, blur, fidelity, prior, solver, self.basis, motion=self.motion)


def plain_basis(sensor: Sensor) -> Basis:
    """The basis of a volume that is no cube: the identity, or an interlaced video's fields."""
    return Basis() if sensor.first_field is None else Fields(sensor.first_field)
