"""The default method: sample → sensor → candidates → choice → model → weight."""

from dataclasses import replace

import numpy as np

from bigcp.chunked.source import Source
from bigcp.methods import notes, video, weight
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import optics, spectrum
from bigcp.methods.selection import kernel, variation
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.methods.tuning import Finding, tune
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.cp import Taps
from bigcp.progress import stage

_LENS_SHARE = 0.85  # of the variance that is read: streaks in changing directions add the rest
_LEAST_LENS = 0.8  # samples²: streaks and a soft scene alone have been read as 0.6


def learn(source: Source, settings: Settings, given: Finding | None = None) -> Estimate:
    """The estimate that restores one channel. Its blur is found, unless it is given."""
    found = survey(source, settings)
    finding = known(found, settings, given) if given else find(found, settings)
    return tune(found, finding, settings)


def find(found: Survey, settings: Settings) -> Finding:
    """The blur that the sample shows. Beside a video's streaks, only a lens's is looked for."""
    motion, said = video.motion_of(found, settings, blind=True)
    has_streaks = bool(motion and motion.shutters)
    if has_streaks and not settings.varies:
        finding = _lens(found, settings)
    else:
        finding = _blur(found, settings, travels=bool(motion and motion.travels))
    kept = [note for note in finding.notes if not (has_streaks and note == notes.NO_BLUR)]
    return replace(finding, notes=kept + said, motion=motion)


def known(found: Survey, settings: Settings, given: Finding) -> Finding:
    """A blur that was given, with a video's motion unless it has that already."""
    if given.motion:
        return given
    motion, said = video.motion_of(found, settings, blind=False)
    return replace(given, notes=list(dict.fromkeys(given.notes + said)), motion=motion)


def _lens(found: Survey, settings: Settings) -> Finding:
    """The blur that a video has besides its streaks: what it shows in every direction."""
    with stage("Finding the blur"):
        reading = spectrum.read_blur(found.no_cleaner_than(weight.CLEANEST), settings, None)
    narrower = max((reading.taps.profile(axis) for axis in (1, 2)), key=max)
    narrower = narrower.clip(0) / narrower.sum()
    if np.cov(np.arange(len(narrower) + 1), aweights=[*narrower, 0], ddof=0) < _LEAST_LENS:
        return Finding(errors=reading.errors)
    taps = Taps.separable([[1.0], *[narrower ** (1 / _LENS_SHARE)] * 2]).normalised().trimmed()
    return Finding(Uniform(taps), spectrum=reading.curves, errors=reading.errors)


def _blur(found: Survey, settings: Settings, travels: bool) -> Finding:
    """A microscope's blur, one that varies, or one kernel."""
    if lens := None if max(settings.varies or [0]) else optics.find(found, settings):
        return Finding(microscope=lens.microscope, notes=[lens.note])
    with stage("Finding the blur"):
        one = kernel.choose(found, settings)
        change = variation.choose(found, settings, one, travels)
    finding = Finding(change or Uniform(one.taps), errors=one.reading.errors)
    if change:
        return replace(finding, notes=notes.along_first(one.taps, one.notes, change.is_planar))
    shape = one.planar.words if one.planar else ""
    return replace(finding, notes=one.notes, spectrum=one.reading.curves, shape=shape)
