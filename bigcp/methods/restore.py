"""Restoration with a known kernel: learn the weight from a sample, then stream over the blocks."""

from dataclasses import asdict, replace

from bigcp.chunked.job import BlockJob
from bigcp.chunked.source import Source
from bigcp.methods import notes, weight
from bigcp.methods import poisson as photons
from bigcp.methods.colour import recipe as colour
from bigcp.methods.estimate import Estimate
from bigcp.methods.model import Recipe
from bigcp.methods.photons.recipe import PhotonRecipe
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.methods.varying.recipe import VaryingRecipe
from bigcp.numerics.operators.layers import Layers
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope
from bigcp.progress import stage

_NOTABLE = 1.5  # times the noise that was first measured
_TYPICAL_NOISE = 0.01
_NANOSECONDS_PER_ITERATION = 10


def tune(
    source: Source, taps: Taps, settings: Settings, microscope: Microscope | None = None
) -> Estimate:
    """If ``taps`` is the usual PSF of a ``microscope``, the data have a say in its extent."""
    found = survey(source, settings)
    if microscope and (estimate := photons.through(found, source, microscope, settings)):
        return estimate
    return with_kernel(found, taps, settings)


def first_recipe(found: Survey, taps: Taps) -> Recipe:
    """With the usual weight, and a cube's components."""
    return Recipe.usual(taps, found.sensor, found.components)


def with_kernel(found: Survey, taps: Taps, settings: Settings, errors: float = 0.0) -> Estimate:
    """The estimate for this one kernel, by the solver that suits the data."""
    if estimate := photons.tune(found, Layers((taps,)), settings):
        return estimate
    return settled(found, first_recipe(found, taps), settings, errors)


def settled(found: Survey, recipe: Recipe, settings: Settings, errors: float) -> Estimate:
    """Settle the recipe's weight, and check the fit that it gives."""
    scale = found.sensor.scale
    with stage("Choosing the weight"):
        sample, unexplained = weight.explicable(weight.two_parts(found.sample)[0], recipe)
        if settings.alpha is None:
            recipe, trials = weight.search(sample, recipe, errors)
        else:
            recipe = replace(recipe, alpha=settings.alpha / scale)
            trials = [weight.trial(sample, recipe)]
    history = [
        {"stage": "weight", "residual": trial.residual * scale, "alpha": trial.alpha * scale}
        for trial in trials
    ]
    summary, noise = replace(found.summary, unexplained=unexplained), recipe.sensor.noise
    if noise > _NOTABLE * found.sensor.noise:
        summary = replace(summary, kind="codec")
    if found.sensor.lossy:
        summary = replace(summary, noise=[noise])
    findings = summary.notes() + notes.on_fit(trials[0].residual, recipe.sigma)
    estimate = Estimate(recipe.taps, noise, recipe.alpha * scale, history, findings)
    return replace(estimate, recipe=recipe.to_dict(), sensor=asdict(summary))


def block_job(estimate: Estimate) -> BlockJob:
    if PhotonRecipe.made(estimate.recipe):
        return PhotonRecipe.from_dict(estimate.recipe, estimate.taps).job()
    recipe = _recipe(estimate)
    if colour.KEY not in estimate.recipe:
        return _job(recipe)
    both = colour.ColourRecipe(recipe, **estimate.recipe[colour.KEY])
    nanoseconds = _NANOSECONDS_PER_ITERATION * both.iterations
    return BlockJob(both, both.halo, both.peak_bytes, (), nanoseconds, placed=True, channels=3)


def _recipe(estimate: Estimate) -> Recipe:
    if variation := estimate.variation:
        return VaryingRecipe.of(Recipe.from_dict(estimate.recipe, Taps.identity()), variation)
    return replace(Recipe.from_dict(estimate.recipe, estimate.taps), warm_start=True)


def outline_job(settings: Settings, taps: Taps | None = None) -> BlockJob:
    """A typical job for these settings, to plan with before anything is learnt."""
    if taps is None:
        taps = Taps.separable([[1.0] * (n // 2 + 2) for n in settings.support]).normalised()
    if settings.roles[0] == "space" and photons.is_hazy(taps):
        return photons.typical(taps).job()
    job = _job(Recipe.usual(taps, Sensor(sigma=_TYPICAL_NOISE)))
    return replace(job, whole_axes=(0,) if settings.roles[0] == "band" else ())


def _job(recipe: Recipe) -> BlockJob:
    whole_axes = (0,) if recipe.components or recipe.sensor.by_band else ()
    nanoseconds = _NANOSECONDS_PER_ITERATION * recipe.solver.iterations
    return BlockJob(recipe, recipe.halo, recipe.peak_bytes, whole_axes, nanoseconds, placed=True)
