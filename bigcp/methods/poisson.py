"""Whether a volume takes the photon path, and its few numbers: the floor, the weight, the stop."""

from dataclasses import asdict, astuple, replace
from functools import partial

import numpy as np

from bigcp.chunked.resources import active_client, local_threads
from bigcp.chunked.source import Source
from bigcp.methods import notes, whiteness
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import haze
from bigcp.methods.photons.recipe import PhotonRecipe
from bigcp.methods.sensor import counts
from bigcp.methods.sensor.background import Background
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.layers import Layers
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import Microscope
from bigcp.progress import stage

_ALPHA_PER_NOISE = 0.25  # at a strength of 1, so that alpha means what it does for other data
_TYPICAL_ROUNDS = 20
_DROWNED = 3.0  # the noise over the kernel's norm
_MOST_MISFIT = 1.5  # times the noise
_CORE = 0.02  # of a kernel's peak
_MOST_NEGATIVE = 0.05  # of a kernel's sum: what compressing a PSF may leave


def through(
    found: Survey, source: Source, microscope: Microscope, settings: Settings
) -> Estimate | None:
    """For a PSF that is computed. None unless the data are light."""
    if not is_plain(found):
        return None
    background = Background.of(found)
    found = counts.as_counts(found, background)
    if background.is_signed(found.sensor):
        return None
    floor, extent = background.floor(found.sensor), haze.Haze()
    if microscope.is_hazy:
        with stage("Measuring the haze"):
            extent = haze.measure(found, source, microscope, floor)
    layers = microscope.layers(source.shape[-3:], extent.reach)
    return _settled(found, layers, settings, floor, extent.kept)


def tune(found: Survey, layers: Layers, settings: Settings) -> Estimate | None:
    """None unless the data are light, and the kernel is one that light could have."""
    taps = layers.middle
    is_stack = settings.roles[0] == "space" and taps.shape[0] > 1
    if not (is_plain(found) and _spreads_light(taps)):
        return None
    background = Background.of(found)
    found = counts.as_counts(found, background, taps)
    if found.sensor.photons:
        # A photograph has photon noise too, but is better served by edges than by a floor.
        is_light = is_stack or background.is_even(found.sensor)
    else:
        is_light = is_stack and is_hazy(taps) and not background.is_signed(found.sensor)
    return _settled(found, layers, settings, background.floor(found.sensor)) if is_light else None


def _settled(
    found: Survey, layers: Layers, settings: Settings, floor: float, kept: float = 1.0
) -> Estimate:
    sensor, taps = found.sensor, layers.middle
    per_strength = _ALPHA_PER_NOISE * sensor.noise
    strength = (
        _usual_strength(taps, sensor) if settings.alpha is None else settings.alpha / per_strength
    )
    recipe = PhotonRecipe(layers, sensor, floor, strength, _TYPICAL_ROUNDS, kept)
    with stage("Choosing the weight"):
        run = partial(
            whiteness.run, recipe=recipe, threads=1 if active_client() else local_threads()
        )
        runs = found.sample[:1].placed(run, keep=False)
        misfits, factor = runs.collect(astuple)[0]
    history = [
        {"stage": "solver", "residual": misfit * sensor.noise, "alpha": strength * per_strength}
        for misfit in misfits
    ]
    if settings.alpha is None:  # what the kernel cannot explain is amplified like noise
        strength *= factor * max(misfits[-1] / _MOST_MISFIT, 1) ** 2
    recipe = replace(recipe, strength=strength, rounds=len(misfits))
    level = sensor.offset + floor * sensor.scale
    findings = [
        *found.summary.notes(),
        f"The volume was restored as light, which is never below its dark level of {level:.4g}.",
        *notes.on_fit(misfits[-1] * sensor.sigma, sensor.sigma),
    ]
    estimate = Estimate(taps, sensor.noise, strength * per_strength, history, findings)
    return replace(estimate, recipe=recipe.to_dict(), sensor=asdict(found.summary))


def _usual_strength(taps: Taps, sensor: Sensor) -> float:
    """More where the kernel spreads a point so thinly that it drowns."""
    norm = taps.normalised().norm()
    return norm * (1 + (sensor.sigma / norm / _DROWNED) ** 2)


def is_plain(found: Survey) -> bool:
    """Neither a cube, nor an MRI's magnitudes, nor interlaced."""
    sensor = found.sensor
    return not (found.is_cube or sensor.by_band or sensor.rice or sensor.first_field is not None)


def is_hazy(taps: Taps) -> bool:
    """Whether most of the light is spread thinly through the depth, as in a widefield PSF."""
    dense = taps.dense()
    return taps.shape[0] > 1 and bool(dense[dense > _CORE * dense.max()].sum() < dense.sum() / 2)


def typical(taps: Taps) -> PhotonRecipe:
    """To plan with before anything is learnt."""
    return PhotonRecipe(Layers((taps,)), Sensor(), 0.0, 0.0, _TYPICAL_ROUNDS)


def _spreads_light(taps: Taps) -> bool:
    dense = taps.dense()
    negative = -dense[dense < 0].sum()
    return bool(np.count_nonzero(dense) > 1 and negative < _MOST_NEGATIVE * dense.sum())
