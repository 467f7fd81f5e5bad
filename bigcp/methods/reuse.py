"""An estimate that was learnt before, put to new use: on another volume, or with another weight."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.methods import video
from bigcp.methods.estimate import Estimate
from bigcp.methods.model import Model, plain_basis
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.operators.variation import Field

_NOISIER = 2.0  # times the noise that the weight was chosen for


def smoothed(estimate: Estimate, smoothing: float) -> Estimate:
    """The estimate with its weight multiplied."""
    if smoothing == 1 or not (model := estimate.model):
        return estimate
    model = model.with_alpha(smoothing * model.prior.alpha).for_the_volume(model.blur)
    return replace(estimate, alpha=smoothing * estimate.alpha, model=model)


def with_kept(estimate: Estimate, kept: float) -> Estimate:
    """The estimate with the scale of light that its PSF had in the run that computed it."""
    if (
        kept == 1
        or not (model := estimate.model)
        or not isinstance(model.fidelity, PoissonGaussian)
    ):
        return estimate
    return replace(estimate, model=replace(model, fidelity=replace(model.fidelity, kept=kept)))


def applied(earlier: Estimate, source: Source, settings: Settings) -> Estimate:
    """The earlier kernel, noise, dark level, weight and iterations, for this volume.

    What belongs to the recording is learnt anew: its masks, dead elements and stripes, a cube's
    principal components, and a video's motion.
    """
    if not (model := earlier.model):
        return earlier
    found = survey(source, settings)
    own_noise, found = found.sensor.noise, _read_by(model.sensor, found)
    if isinstance(model.blur, Field):
        model = replace(model, blur=replace(model.blur, shape=source.shape[-3:]))
    basis = found.basis if model.basis.mixes_planes else plain_basis(found.sensor)
    is_same_kind = type(basis) is type(model.basis)
    model = _moving(replace(model, sensor=found.sensor, basis=basis), found, settings)
    before = earlier.summary()
    summary = replace(found.summary, noise=before.noise, kind=before.kind)
    notes = [note for note in earlier.notes if note not in before.notes()] + summary.notes()
    if own_noise > _NOISIER * model.sensor.noise and not (
        model.sensor.photons or model.sensor.by_place
    ):
        notes.append(
            f"This volume is {own_noise / model.sensor.noise:.1f} times as noisy as the settings "
            "assume, so the result will be grainy."
        )
    return replace(
        earlier,
        model=model if is_same_kind else model.for_the_volume(model.blur),
        notes=list(dict.fromkeys(notes)),
        sensor=asdict(summary),
        varying={"search": earlier.varying["search"]} if "search" in earlier.varying else {},
    )


def _read_by(earlier: Sensor, found: Survey) -> Survey:
    """The survey in the earlier sensor's units and with its noise, but with its own faults."""
    own = found.sensor
    gain, shift = own.units / earlier.units, (own.offset - earlier.offset) / earlier.units
    sensor = replace(
        earlier,
        bad_bands=own.bad_bands,
        is_labels=own.is_labels,
        marks=own.marks,
        repeats=own.repeats,
        by_place=earlier.by_place and own.by_place,  # single volumes must stay comparable
        lines=own.lines,
        stripes=tuple(replace(s, offsets=s.offsets * gain[:, 0].astype("f4")) for s in own.stripes),
        first_field=own.first_field,
        keep_defects=own.keep_defects,
    )
    sample = found.sample.map(partial(_rescaled, gain=gain, shift=shift))
    return replace(found, sensor=sensor, sample=sample)


def _rescaled(block: np.ndarray, gain: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.asarray(block * gain + shift, np.float32)


def _moving(model: Model, found: Survey, settings: Settings) -> Model:
    """With this video's motion. A shutter that was stated holds; one that was found is again."""
    if not (earlier := model.motion):
        return model
    shutter = earlier.shutters[0] if earlier.stated else None
    motion, _ = video.motion_of(found, replace(settings, shutter=shutter), bool(earlier.shutters))
    if motion is None and model.solver.needs_flow:
        raise InputError(
            "these settings restore a video along its motion, which cannot be followed in this "
            "volume: it is too small, interlaced or no video, or OpenCV is missing; restore it on "
            "its own, with the earlier result as its kernel"
        )
    return replace(model, motion=motion)
