"""The step from a blur to an estimate: the parts that suit the data, and their weight."""

from dataclasses import asdict, dataclass, field, replace

from bigcp.chunked.job import BlockJob
from bigcp.methods import notes, poisson, video, weight
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import per_frame
from bigcp.methods.model import Model
from bigcp.methods.pictures import Curves
from bigcp.methods.sensor.model import TYPICAL, Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics import chance
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.operators.variation import Frames
from bigcp.numerics.parts import Basis, Blur
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope
from bigcp.numerics.solvers.tiles import Tiles
from bigcp.progress import stage

_MOST_DOUBT = 3  # dB
_CAUTION = 1.3  # on the weight at so much doubt: SURE cannot see the errors of a kernel


@dataclass(frozen=True)
class Finding:
    """A blur that was found or given. If the data are light, a ``microscope``'s takes its place."""

    blur: Blur | per_frame.Search = field(default_factory=lambda: Uniform(Taps.identity()))
    microscope: Microscope | None = None
    notes: list[str] = field(default_factory=list)
    spectrum: Curves = field(default_factory=list)
    shape: str = ""
    motion: Motion | None = None
    doubt: float = 0.0  # the decibels that the choice of the blur may have cost


def tune(found: Survey, finding: Finding, settings: Settings) -> Estimate:
    """The estimate for a blur. Kernels by frame are left for later; a few serve for the weight."""
    blur, varying = finding.blur, {"search": None} if isinstance(finding.blur, Frames) else {}
    caution = _CAUTION ** (min(finding.doubt / _MOST_DOUBT, 1) ** 2)
    if isinstance(blur, per_frame.Search):
        (found, blur, varying), caution = per_frame.pilot(found, blur), _CAUTION
    estimate = (
        (finding.microscope and poisson.through(found, finding.microscope, settings))
        or poisson.tune(found, blur, settings)
        or _least_squares(found, blur, settings, caution)
    )
    assert estimate.model
    model = video.following(estimate.model, finding.motion, estimate.summary().kind)
    said = [*finding.notes, *notes.on_options(settings, model.blur), *estimate.notes]
    estimate = replace(estimate, notes=said, spectrum=finding.spectrum, shape=finding.shape)
    return replace(estimate, varying=varying, model=model)


def _least_squares(found: Survey, blur: Blur, settings: Settings, caution: float) -> Estimate:
    """The least-squares estimate: its TV weight, by SURE unless given, and notes on its fit."""
    sensor, scale = found.sensor.under(blur.middle), found.sensor.scale
    model = Model.usual(blur, sensor, found.basis)
    is_coded = sensor.sigma > chance.LOUD * found.sigma
    with stage("Choosing the weight"):
        sample, unexplained = weight.explicable(weight.part_of(found.sample), model)
        if settings.alpha is None:
            # Stein's estimate holds neither for a codec's errors nor for repeated samples.
            is_set = Tiles().suits(blur, model.basis) or is_coded or sensor.repeats.is_mapped
            model, trials = weight.search(sample, model, walk=not is_set)
            model = model.with_alpha(caution * model.prior.alpha)
        else:
            model = model.with_alpha(settings.alpha / scale)
            trials = [weight.trial(sample, model)]
    history = [
        {"stage": "weight", "residual": trial.residual * scale, "alpha": trial.alpha * scale}
        for trial in trials
    ]
    summary, noise = replace(found.summary, unexplained=unexplained), model.sensor.noise
    if is_coded:
        summary = replace(summary, kind="codec")
    if sensor.lossy or sensor is not found.sensor:
        summary = replace(summary, noise=[noise])
    findings = summary.notes() + notes.on_fit(trials[0].residual, model.sensor.sigma)
    estimate = Estimate(blur.middle, noise, model.prior.alpha * scale, history, findings)
    return replace(estimate, model=model.for_the_volume(blur), sensor=asdict(summary))


def outline_job(settings: Settings, taps: Taps | None = None) -> BlockJob:
    """A typical job for these settings, to plan with before anything is learnt."""
    if taps is None:
        taps = Taps.separable([[1.0] * (n // 2 + 2) for n in settings.support]).normalised()
    if settings.roles[0] == "space" and poisson.is_hazy(taps):
        return poisson.usual(Uniform(taps), Sensor(), floor=0.0).job()
    job = Model.usual(Uniform(taps), TYPICAL, Basis()).job()
    return replace(job, whole_axes=(0,) if settings.roles[0] == "band" else ())
