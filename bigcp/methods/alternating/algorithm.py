"""Algorithm 1 of Sanogo and Kindermann: descend in the image and the kernel's factors by turns.

minimise ½‖k*u − g‖² + α·|u|_TV   over u and   k = Σ_r a_r ⊗ b_r ⊗ c_r,  Σ k = 1
"""

from dataclasses import replace

import dask.array as da

from bigcp import progress
from bigcp.chunked.checkpoint import Checkpoints
from bigcp.chunked.plan import Plan
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods.alternating.knobs import Alternating
from bigcp.methods.alternating.state import State, Storage
from bigcp.methods.alternating.volumes import Volumes
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import factor_step

_NO_DEFECTS = "keep_defects was not followed: the paper's method takes every value for the scene's."


def solve(
    source: Source, settings: Settings, knobs: Alternating, checkpoints: Checkpoints | None = None
) -> tuple[da.Array, Estimate]:
    """The volume restored by Algorithm 1, and its estimate. A run resumes from its checkpoint."""
    storage = Storage(source, settings, knobs, checkpoints)
    state = storage.resume() or State.initial(source, settings, knobs)
    if not state.finished:
        volumes = storage.volumes(state)
        with progress.stage("Alternating rounds", knobs.max_iterations) as advance:
            advance(len(state.history))
            while not state.finished:
                _round(volumes, state, settings, knobs)
                storage.after_round(volumes, state)
                advance(1)
    estimate = state.estimate(knobs)
    notes = estimate.notes + [_NO_DEFECTS] * settings.keep_defects
    return storage.restored(state), replace(estimate, notes=notes)


def plan(source: Source, settings: Settings, knobs: Alternating) -> Plan:
    """The plan of blocks for the alternating method. Raises ``InputError`` if none fits memory."""
    return Storage(source, settings, knobs).plan


def _round(volumes: Volumes, state: State, settings: Settings, knobs: Alternating) -> None:
    for _ in range(knobs.image_steps):
        volumes.image_step(state.taps, state.alpha, knobs.dual_steps)
    state.taps = _kernel_step(volumes, state.taps, settings, knobs)
    residual = volumes.rms_residual(state.taps)
    state.record(residual)
    fits_the_noise = knobs.discrepancy_stop and residual <= state.noise
    state.finished = fits_the_noise or len(state.history) >= knobs.max_iterations
    state.alpha = max(knobs.alpha_decay * state.alpha, state.alpha_min)


def _kernel_step(volumes: Volumes, taps: Taps, settings: Settings, knobs: Alternating) -> Taps:
    # A factor of one lag could change only the kernel's sum, which is fixed.
    for axis in (axis for axis in range(3) if taps.shape[axis] > 1):
        gradient = volumes.factor_gradient(_normalised(taps), axis)
        taps = factor_step.descend(taps, axis, gradient, knobs.step_scale, knobs.relaxation)
        if knobs.positivity:
            taps = factor_step.positive(taps, axis)
        if knobs.symmetric and not (axis == 0 and settings.causal):
            taps = factor_step.symmetric(taps, axis)
        if knobs.rebalance:
            taps = factor_step.rebalanced(taps)
    return _normalised(taps)


def _normalised(taps: Taps) -> Taps:
    if not taps.total() > 0:
        raise InputError("a factor step wiped out the kernel; pass a smaller step_scale")
    return taps.normalised()
