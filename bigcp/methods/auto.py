"""The default method: learn the noise, the kernel and the weight from a sample of blocks."""

from dataclasses import replace

from bigcp.chunked.source import Source
from bigcp.methods import restore
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import choice, optics
from bigcp.methods.photons import tuning as photons
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.progress import stage


def learn(source: Source, settings: Settings) -> Estimate:
    found = survey(source, settings)
    lens = optics.find(found, settings)
    if lens and (estimate := photons.through(found, source, lens.microscope, settings)):
        return replace(estimate, notes=[lens.note, *estimate.notes])
    with stage("Finding the blur"):
        chosen = choice.choose(found, settings)
    recipe = restore.first_recipe(found, chosen.taps)
    estimate = restore.weighted(found, recipe, settings, chosen.reading.errors)
    notes = chosen.notes + estimate.notes
    return replace(estimate, notes=notes, spectrum=chosen.reading.curves, shape=chosen.words)
