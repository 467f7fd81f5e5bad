"""The observed and the sharp volume on chunks, with the operations that Algorithm 1 needs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import sqrt

import dask.array as da
import numpy as np
from dask.task_spec import Task

from bigcp.chunked import blocks
from bigcp.chunked.plan import Plan
from bigcp.chunked.reduce import tree_sum
from bigcp.chunked.regions import Region, extent, inside, intersection, regions_of, widened
from bigcp.chunked.source import Source
from bigcp.chunked.workspace import Workspace
from bigcp.errors import RunError
from bigcp.methods.alternating import blocks as block
from bigcp.numerics.psf.cp import Taps


@dataclass(frozen=True)
class Units:
    """The scaling of the data for the solver: a value is (data − offset) / scale."""

    offset: float
    scale: float


class Volumes:
    """The observed volume g and the sharp one u, on chunks. Only their sums reach the client."""

    def __init__(self, source: Source, units: Units, workspace: Workspace) -> None:
        def task_of(region: Region) -> Task:
            values = source.shifted(region, (0, 0, 0))
            return Task(None, block.scaled, values, units.offset, units.scale)

        self._workspace = workspace
        self._grid = tuple(slice(0, n) for n in source.shape)
        self._observed = workspace.keep("observed", task_of, [source])
        self.sharp = self._observed

    def start_from_observed(self, taps: Taps) -> None:
        """Start the sharp volume as the padded observation: u ← pad(g)."""
        observed = Source(self._observed)
        shift, reach = [before for before, _ in taps.margins], [n - 1 for n in taps.shape]

        def task_of(region: Region) -> Task:
            padded = widened(region, reach, observed.shape)
            values = observed.shifted(padded, shift)
            return Task(None, block.filled, values, tuple(reach), inside(region, padded))

        self.sharp = self._workspace.keep("sharp", task_of, [observed])

    def start_from(self, sharp: da.Array) -> None:
        saved = Source(sharp)
        self.sharp = self._workspace.keep("sharp", saved.task, [saved])

    def image_step(self, taps: Taps, alpha: float, dual_steps: int) -> None:
        """Take one proximal-gradient step on the image: u ← prox_αTV(u − ∇ ½‖k*u − g‖²)."""
        step = partial(block.image_step, taps, alpha, dual_steps)
        self.sharp = self._workspace.stencil("sharp", step, [self.sharp, self._observed])

    def factor_gradient(self, taps: Taps, axis: int) -> np.ndarray:
        return self._sum(partial(block.gradient_share, taps, axis), taps)

    def rms_residual(self, taps: Taps) -> float:
        squares, count = self._sum(partial(block.residual_share, taps), taps)
        return sqrt(squares / max(count, 1))

    def _sum(self, share: Callable[..., np.ndarray], taps: Taps) -> np.ndarray:
        sharp, observed = Source(self.sharp), Source(self._observed)
        shares = (
            Task(None, share, sharp.task(_under(region, taps)), observed.task(region))
            for region in self._observed_regions()
        )
        total = tree_sum(shares, [sharp, observed])
        if not np.isfinite(total).all():
            raise RunError(
                "the alternating method met values that are not finite: it has diverged, or part "
                "of its stored state was deleted; run it again, or lower step_scale"
            )
        return total

    def _observed_regions(self) -> Iterator[Region]:
        parts = (intersection(region, self._grid) for region in regions_of(self._observed.chunks))
        return (part for part in parts if min(extent(part)) > 0)


def _under(region: Region, taps: Taps) -> Region:
    """The sharp samples that an observed region is made of."""
    spans = zip(region[-3:], taps.shape, strict=True)
    return (*region[:-3], *(slice(s.start, s.stop + n - 1) for s, n in spans))


def restored(sharp: da.Array, source: Source, taps: Taps, units: Units, plan: Plan) -> da.Array:
    """The sharp volume, cropped to the observed grid and in the data's units."""
    solution = Source(sharp)
    task_of = partial(_restored_region, solution, source, taps, units)
    grid = replace(plan, shape=source.shape).grid
    return blocks.pointwise(task_of, [solution, source], grid, source.dtype)


def _restored_region(
    sharp: Source, given: Source, taps: Taps, units: Units, region: Region
) -> Task:
    values = sharp.shifted(region, [-before for before, _ in taps.margins])
    return Task(None, block.unscaled, values, given.task(region), units.offset, units.scale)
