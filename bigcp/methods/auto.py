"""The default method: sample → sensor → candidates → choice → model → weight."""

from dataclasses import replace

from bigcp.chunked.source import Source
from bigcp.methods import notes
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import optics
from bigcp.methods.selection import kernel, variation
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.methods.tuning import Finding, tune
from bigcp.numerics.operators.convolution import Uniform
from bigcp.progress import stage


def learn(source: Source, settings: Settings, given: Finding | None = None) -> Estimate:
    """The estimate that restores one channel. Its blur is found, unless it is given."""
    found = survey(source, settings)
    return tune(found, given or find(found, settings), settings)


def find(found: Survey, settings: Settings) -> Finding:
    """The blur that the sample shows: a microscope's, one that varies, or one kernel."""
    if lens := None if max(settings.varies or [0]) else optics.find(found, settings):
        return Finding(microscope=lens.microscope, notes=[lens.note])
    with stage("Finding the blur"):
        one = kernel.choose(found, settings)
        change = variation.choose(found, settings, one)
    finding = Finding(change or Uniform(one.taps), errors=one.reading.errors)
    if change:
        return replace(finding, notes=notes.along_first(one.taps, one.notes, change.is_planar))
    shape = one.planar.words if one.planar else ""
    return replace(finding, notes=one.notes, spectrum=one.reading.curves, shape=shape)
