"""The default method: learn the noise, the kernel and the weight from a sample of blocks."""

from dataclasses import replace

from bigcp.chunked.source import Source
from bigcp.methods import poisson as photons
from bigcp.methods import restore
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import optics
from bigcp.methods.finders.per_frame import Search
from bigcp.methods.selection import kernel
from bigcp.methods.selection import variation as variations
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.methods.varying import tuning as varying
from bigcp.progress import stage

_ONE_KERNEL = "The volume shows too little to follow a change in the blur, so one kernel was used."


def learn(source: Source, settings: Settings) -> Estimate:
    found = survey(source, settings)
    lens = None if max(settings.varies or [0]) else optics.find(found, settings)
    if lens and (estimate := photons.through(found, source, lens.microscope, settings)):
        return replace(estimate, notes=[lens.note, *estimate.notes])
    with stage("Finding the blur"):
        chosen = kernel.choose(found, settings)
        change = variations.choose(found, settings, chosen)
    if isinstance(change, Search):
        return varying.by_frame(found, change, settings)
    if change:
        estimate = varying.with_field(found, change, settings, chosen.reading.errors)
        return replace(estimate, notes=chosen.notes_along_first + estimate.notes)
    estimate = restore.with_kernel(found, chosen.taps, settings, chosen.reading.errors)
    notes = chosen.notes + [_ONE_KERNEL] * bool(settings.varies) + estimate.notes
    shape = chosen.planar.words if chosen.planar else ""
    return replace(estimate, notes=notes, spectrum=chosen.reading.curves, shape=shape)
