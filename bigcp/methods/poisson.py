"""Whether a volume is restored by its Poisson likelihood; and then its floor, weight and stop."""

from dataclasses import asdict, astuple, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigcp.chunked.resources import local_threads
from bigcp.errors import InputError
from bigcp.methods import notes, whiteness
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import haze
from bigcp.methods.model import Model, plain_basis
from bigcp.methods.sensor import counts
from bigcp.methods.sensor.background import Background
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics import chance
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.parts import Blur
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.priors.tv import ALPHA_PER_NOISE
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient
from bigcp.progress import stage

_TYPICAL_ROUNDS = 20
_DROWNED = 3.0  # the noise over the kernel's norm
_CORE = 0.02  # of a kernel's peak
_MOST_NEGATIVE = 0.05  # of a kernel's sum: what compressing a PSF may leave


class Counts(NamedTuple):
    """A stack that may hold photon counts."""

    found: Survey  # with a law of photon noise, if it shows one
    floor: float

    @classmethod
    def of(cls, found: Survey, settings: Settings) -> "Counts | None":
        """None unless the data are light."""
        if not may_be_counts(found):
            return None
        background = Background.of(found, settings.dark_level)
        found = counts.as_counts(found, background)
        is_signed = background.is_signed(found.sensor)
        return None if is_signed else cls(found, background.floor(found.sensor))


def through(found: Survey, microscope: Microscope, settings: Settings) -> Estimate | None:
    """The Poisson–Gaussian estimate for a microscope's PSF. None unless the data are light."""
    if not (counted := Counts.of(found, settings)):
        return None
    (found, floor), shape, extent = counted, found.source.shape[-3:], haze.Haze()
    if microscope.is_hazy:
        with stage("Measuring the haze"):
            extent = haze.measure(found, microscope, floor)
    most = None if settings.rank == 1 else settings.rank  # 1 comes only with optics that are given
    kernels = [taps.leading(most) for taps in microscope.kernels(shape, extent.reach)]
    middle = kernels[len(kernels) // 2]
    blur: Blur = Uniform(middle)
    if len(kernels) > 1 and settings.varies != ():
        blur = Field.along_first(kernels, np.linspace(0, shape[0] - 1, len(kernels)), shape)
    model = usual(blur, found.sensor, floor, extent.kept)
    return replace(_settled(found, model, floor, settings), taps=middle)


def tune(found: Survey, blur: Blur, settings: Settings) -> Estimate | None:
    """The Poisson–Gaussian estimate for a blur. None unless the data and the blur suit light."""
    if not (may_be_counts(found) and _spreads_light(blur.envelope)):
        return None
    background = Background.of(found, settings.dark_level)
    is_stack = settings.roles[0] == "space" and not blur.is_planar
    # In a video, a mere guess would make steady stars flicker, and lose what moves.
    found = counts.as_counts(found, background, blur.middle, guess=not settings.is_video)
    if found.sensor.photons:
        # A photograph has photon noise too, but is better served by edges than by a floor.
        is_light = is_stack or background.is_even(found.sensor)
    else:
        is_light = is_stack and is_hazy(blur.middle) and not background.is_signed(found.sensor)
    floor = background.floor(found.sensor)
    return _settled(found, usual(blur, found.sensor, floor), floor, settings) if is_light else None


def usual(blur: Blur, sensor: Sensor, floor: float, kept: float = 1.0) -> Model:
    """The usual Poisson–Gaussian model. Its prior is stronger if the kernel drowns a point."""
    norm, solver = blur.middle.normalised().norm(), ScaledGradient(_TYPICAL_ROUNDS)
    prior = Roughness(norm * (1 + (sensor.sigma / norm / _DROWNED) ** 2), norm)
    return Model(sensor, blur, sensor.likelihood(floor, kept), prior, solver, plain_basis(sensor))


def _settled(found: Survey, model: Model, floor: float, settings: Settings) -> Estimate:
    sensor = found.sensor
    if settings.dark_level is not None:  # a stated level does not give way
        _check_lit(found, settings.dark_level)
        assert isinstance(model.fidelity, PoissonGaussian)
        model = replace(model, fidelity=replace(model.fidelity, firm=True))
    unit = ALPHA_PER_NOISE * sensor.noise  # so that alpha means what it does for TV
    alpha = model.prior.alpha if settings.alpha is None else settings.alpha / unit
    with stage("Choosing the weight"):
        run = partial(whiteness.run, model=model.with_alpha(alpha), threads=local_threads())
        misfits, factor = found.sample[:1].placed(run, keep=False).collect(astuple)[0]
    history = [
        {"stage": "solver", "residual": misfit * sensor.noise, "alpha": alpha * unit}
        for misfit in misfits
    ]
    if settings.alpha is None:  # what the kernel cannot explain is amplified like noise
        alpha *= factor * max(misfits[-1] / chance.LOUD, 1) ** 2
    model = replace(model.with_alpha(alpha), solver=ScaledGradient(len(misfits)))
    level = sensor.offset + floor * sensor.scale
    findings = [
        *found.summary.notes(),
        f"The volume was restored as light, which is never below its dark level of {level:.4g}.",
        *_on_dark_level(found, settings),
        *notes.on_fit(misfits[-1] * sensor.sigma, sensor.sigma),
    ]
    estimate = Estimate(model.blur.middle, sensor.noise, alpha * unit, history, findings)
    return replace(estimate, model=model, sensor=asdict(found.summary))


def _check_lit(found: Survey, dark_level: float) -> None:
    tops = found.sample.collect(partial(np.fmax.reduce, axis=None))
    brightest = found.sensor.offset + np.fmax.reduce(tops) * found.sensor.scale
    if dark_level > brightest:
        raise InputError(
            f"dark_level={dark_level:g} is above the brightest value in the sample, "
            f"{brightest:.5g}, so no light would be left; pass the camera's offset in the data's "
            "units, or leave it out"
        )


def _on_dark_level(found: Survey, settings: Settings) -> list[str]:
    if settings.dark_level is None:
        return []
    sensor = found.sensor
    darkest = sensor.offset + Background.of(found).darkest * sensor.scale
    if settings.dark_level <= darkest + sensor.noise / 2:
        return []
    return [
        f"The darkest parts of the volume lie at {darkest:.4g}, below the dark level that was "
        "given, so faint light was lost; check dark_level."
    ]


def may_be_counts(found: Survey) -> bool:
    """Whether the data may be photon counts: no cube, no bands with own levels, no MRI or radar."""
    sensor = found.sensor
    return not (found.is_cube or sensor.by_band or sensor.rice or sensor.kind == "speckle")


def is_hazy(taps: Taps) -> bool:
    """Whether most of a kernel's light is spread thinly in depth, as in a widefield PSF."""
    dense = taps.dense()
    return taps.shape[0] > 1 and bool(dense[dense > _CORE * dense.max()].sum() < dense.sum() / 2)


def _spreads_light(taps: Taps) -> bool:
    dense = taps.dense()
    negative = -dense[dense < 0].sum()
    return bool(np.count_nonzero(dense) > 1 and negative < _MOST_NEGATIVE * dense.sum())
