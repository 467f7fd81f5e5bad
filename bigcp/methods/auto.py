"""The default method: learn the noise, the kernel and the weight from a sample of blocks."""

from dataclasses import replace

import numpy as np

from bigcp.chunked.source import Source
from bigcp.methods import notes, restore
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import choice, spectrum, trail
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.numerics.cp import Taps
from bigcp.progress import stage

# Of the range. In cleaner data the errors of the model and of the solver outweigh the noise, and
# every test of a kernel that is scaled to the noise would fail.
_CLEANEST = 0.005


def learn(source: Source, settings: Settings) -> Estimate:
    found = survey(source, settings)
    with stage("Finding the blur"):
        taps, findings, reading = _find_kernel(found.no_cleaner_than(_CLEANEST), settings)
    estimate = restore.weighted(found, restore.first_recipe(found, taps), settings, reading.errors)
    return replace(estimate, notes=findings + estimate.notes, spectrum=reading.curves)


def _find_kernel(found: Survey, settings: Settings) -> tuple[Taps, list[str], spectrum.Reading]:
    recipe = restore.first_recipe(found, Taps.identity())
    reading = spectrum.read_blur(found, settings, recipe.components)
    if reading.errors > found.sigma:
        found = found.no_cleaner_than(reading.errors)
        recipe = replace(recipe, sensor=found.sensor)
    taps, limits = reading.taps, list(reading.limits)
    settled = reading.errors > 0
    rivals = choice.Rivals(reading.plain, [Taps.identity()])
    if settled:
        rivals = choice.Rivals(taps, [], settled)
    if settings.causal:
        lags = trail.read_trail(found, settings)
        taps = _with_trail(reading.taps, lags)
        rivals = choice.Rivals(
            _with_trail(rivals.plain, lags), [reading.taps, *rivals.lesser], settled
        )
        limits[0] = trail.longest_trail(found, settings) - 1
    taps = choice.refined(found.sample, recipe.with_kernel(taps), rivals, settings, limits).taps
    return taps, notes.on_kernel(taps, limits) + notes.on_motion(found, settings), reading


def _with_trail(taps: Taps, lags: np.ndarray) -> Taps:
    """A kernel that has no blur along time, followed by a trail."""
    return Taps((lags[:, None] * taps.factors[0], *taps.factors[1:]), (0, *taps.first[1:]))
