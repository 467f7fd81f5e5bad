"""Learn three channels at once, from their brightness, if they are alike enough for that."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Mixed, Source
from bigcp.methods.colour.recipe import KEY
from bigcp.methods.estimate import Estimate
from bigcp.methods.photons.recipe import PhotonRecipe
from bigcp.methods.selection.likeness import Likeness
from bigcp.methods.sensor.learn import LOSSY_STEPS
from bigcp.methods.settings import Settings
from bigcp.numerics.operators import colour

STEP = "step"  # in an estimate's recipe: that of the data's values
_ALL, _BLOCKS = slice(0, 3), 12
_FEW_DEFECTS = 1e-4
_NOTE = "The colour channels share one kernel, and were restored together."


def is_shared(estimate: Estimate) -> bool:
    return KEY in estimate.recipe


def all_channels(whole: Source) -> Source:
    return Mixed(whole, _ALL, np.asarray)


def brightness(whole: Source, step: float) -> Source:
    return Mixed(whole, _ALL, partial(colour.brightness, step=step))


def learn(
    whole: Source,
    settings: Settings,
    learn_one: Callable[[Source, Settings], Estimate],
    blind: bool,
) -> list[Estimate] | None:
    """An estimate for each channel on the first axis of ``whole``; None if each needs its own."""
    like = Likeness.of(Sample.first(all_channels(whole), _BLOCKS, channels=3))
    if like is None or not like.is_one_scene or (blind and not like.is_one_blur):
        return None
    *channels, _, across, along = like.levels / like.levels[3]
    if settings.noise is not None:
        channels = [float(np.mean(channels))] * 3
        settings = replace(settings, noise=settings.noise / channels[0])
    step = like.step if like.levels[:3].mean() < LOSSY_STEPS * like.step else 0.0
    light = learn_one(brightness(whole, step), settings)
    if _has_faults(light):
        return None
    colour = {
        "noisier": float(max(np.hypot(across, along) / np.sqrt(2), 1)),
        "halved": like.is_subsampled and not light.varying,
    }
    light = replace(light, recipe={**light.recipe, KEY: colour, STEP: step})
    if light.summary().kind == "codec":  # its level stands for the harm done, which is shared
        channels = [1.0] * 3
    return [_of_channel(light, float(noisier)) for noisier in channels]


def _has_faults(light: Estimate) -> bool:
    """A sensor's faults belong to single channels, and its photon noise is each one's own."""
    if PhotonRecipe.made(light.recipe):
        return True
    summary, sensor = light.summary(), light.recipe["sensor"]
    lines = summary.interlaced or summary.dead_elements or any(summary.stripes)
    return bool(lines or summary.defective > _FEW_DEFECTS or sensor["photons"] or sensor["rice"])


def _of_channel(light: Estimate, noisier: float) -> Estimate:
    sensor = {**light.sensor, "noise": [noisier * level for level in light.sensor["noise"]]}
    return replace(light, noise=noisier * light.noise, sensor=sensor, notes=[_NOTE, *light.notes])
