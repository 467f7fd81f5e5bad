"""What the alternating method carries from round to round, and where it keeps that."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, Self

import dask.array as da

from bigcp.chunked import resources, scratch
from bigcp.chunked.checkpoint import Checkpoints
from bigcp.chunked.job import BlockJob
from bigcp.chunked.source import Source
from bigcp.chunked.workspace import STORED_BYTES, InMemory, InStore, Workspace, plan_workspace
from bigcp.errors import InputError
from bigcp.methods.alternating import blocks
from bigcp.methods.alternating.knobs import Alternating
from bigcp.methods.alternating.volumes import Units, Volumes, restored
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import factor_step

# A scheduler remembers how each chunk came about, back to the last one that was read from a store.
_REMEMBERED_STEPS = 20
_STEP_NANOSECONDS = 40


@dataclass
class State:
    """The alternating method's state, but for the sharp volume. Noise and weights are scaled."""

    units: Units
    noise: float
    taps: Taps
    alpha: float
    alpha_min: float
    history: list[dict[str, Any]] = field(default_factory=list)
    finished: bool = False

    @classmethod
    def initial(cls, source: Source, settings: Settings, knobs: Alternating) -> Self:
        # The paper has one level of noise, so the bands get none of their own.
        found = survey(source, replace(settings, roles=("space",) * 3))
        units = Units(found.sensor.offset, found.sensor.scale)
        noise = (
            float(found.slice_noise() if settings.noise is None else settings.noise) / units.scale
        )
        least = knobs.alpha_min if settings.alpha is None else settings.alpha / units.scale
        width = knobs.initial_width or min(0.4 + 4 * noise, 1.2)
        taps = factor_step.initial(settings.support, settings.first, settings.rank or 1, width)
        return cls(units, noise, taps, max(knobs.alpha_start, least), least)

    def record(self, residual: float) -> None:
        """Add a finished round's residual and TV weight to the history, in the data's units."""
        entry = {"residual": residual * self.units.scale, "alpha": self.alpha * self.units.scale}
        self.history.append({"stage": "alternating", "round": len(self.history) + 1, **entry})

    def estimate(self, knobs: Alternating) -> Estimate:
        last, noise, notes = self.history[-1], self.noise * self.units.scale, []
        if knobs.discrepancy_stop and last["residual"] > 1.001 * noise:
            notes.append(
                f"After {last['round']} rounds the residual ({last['residual']:.3g}) is still "
                f"above the noise ({noise:.3g}); a larger max_iterations may restore more."
            )
        return Estimate(self.taps, noise, last["alpha"], self.history, notes)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "units": asdict(self.units), "taps": self.taps.to_dict()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        nested = {"units": Units(**stored["units"]), "taps": Taps.from_dict(stored["taps"])}
        return cls(**{**stored, **nested})


class Storage:
    """The home of a run's volumes: memory if they fit, else beside the checkpoints or in TMPDIR."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        knobs: Alternating,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._source, self._checkpoints = source, checkpoints
        self._spare: Checkpoints | None = None
        self._sharp: da.Array | None = None
        self._rounds_remembered = max(_REMEMBERED_STEPS // knobs.image_steps, 1)
        sides = zip(source.shape[-3:], settings.support, strict=True)
        shape = (*source.shape[:-3], *(n + k - 1 for n, k in sides))
        job = BlockJob(
            abs,  # never called: the function changes with every step
            tuple(k - 1 + knobs.dual_steps for k in settings.support),
            partial(blocks.peak_bytes, settings.support),
            nanoseconds=_STEP_NANOSECONDS,
        )
        self.plan, self._in_memory = plan_workspace(shape, job, source, resources.available())

    def resume(self) -> State | None:
        saved = self._checkpoints.load() if self._checkpoints else None
        if saved is None:
            return None
        state, self._sharp = saved
        return State.from_dict(state)

    def volumes(self, state: State) -> Volumes:
        volumes = Volumes(self._source, state.units, self._workspace())
        if self._sharp is None:
            volumes.start_from_observed(state.taps)
        else:
            volumes.start_from(self._sharp)
        return volumes

    def after_round(self, volumes: Volumes, state: State) -> None:
        """Save a checkpoint if one is due, or if the scheduler should forget the rounds so far."""
        self._sharp = volumes.sharp
        remembered = self._in_memory and resources.active_client() is not None
        forget = remembered and len(state.history) % self._rounds_remembered == 0
        if self._checkpoints and (forget or state.finished or self._checkpoints.due()):
            self._sharp = self._checkpoints.save(state.to_dict(), volumes.sharp)
        elif forget and not state.finished and (spare := self._spare_checkpoints()):
            self._sharp = spare.save(state.to_dict(), volumes.sharp)
        if remembered and not state.finished and self._sharp is not volumes.sharp:
            volumes.start_from(self._sharp)

    def restored(self, state: State) -> da.Array:
        assert self._sharp is not None
        if self._checkpoints:
            self._checkpoints.child("work").folder.remove()
        return restored(self._sharp, self._source, state.taps, state.units, self.plan)

    def _workspace(self) -> Workspace:
        if self._in_memory:
            return InMemory(self.plan)
        if self._checkpoints:
            return InStore(self.plan, self._checkpoints.child("work").folder)
        return InStore(self.plan, scratch.temporary(STORED_BYTES * prod(self.plan.shape)))

    def _spare_checkpoints(self) -> Checkpoints | None:
        # Without a disk that the workers share, the scheduler just has to remember.
        with suppress(InputError):
            size = STORED_BYTES * prod(self.plan.shape)
            self._spare = self._spare or Checkpoints(scratch.temporary(size))
        return self._spare
