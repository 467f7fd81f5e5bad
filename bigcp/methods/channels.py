"""The estimates of a volume's channels: each one's own, or one for three colours that are alike."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Mixed, Source
from bigcp.chunked.table import copied
from bigcp.location import Location
from bigcp.methods import auto, reuse
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import per_frame
from bigcp.methods.model import can_combine
from bigcp.methods.selection.likeness import Likeness
from bigcp.methods.sensor.correlation import Grain
from bigcp.methods.sensor.model import Corner
from bigcp.methods.sensor.noise import LOSSY_STEPS
from bigcp.methods.sensor.spectrum import calm_windows
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey, survey
from bigcp.methods.tuning import Finding, tune
from bigcp.numerics.estimation.calm import RADIUS
from bigcp.numerics.operators.colour import MIX, LumaChroma, luma, mixed
from bigcp.numerics.operators.variation import Frames
from bigcp.numerics.psf.cp import Taps

_ALL, _BLOCKS = slice(0, 3), 12
_FEW_DEFECTS = 1e-4
_TOGETHER = "The colour channels share one kernel, and were restored together."
_LEFT = "Transmitted light is not fluorescence, so it was left as it is."
_APART = "The colour channels share one kernel, and each has its own noise and weight."


def all_channels(whole: Source) -> Source:
    return Mixed(whole, _ALL, np.asarray)


def learn_colour(
    whole: Source, settings: Settings, given: Finding | None, together: bool = True
) -> list[Estimate] | Finding | None:
    """Three channels' estimates from their luma, or just their shared blur; None if unlike."""
    like = Likeness.of(Sample.first(all_channels(whole), _BLOCKS, channels=3))
    if like is None or not like.is_one_scene or not (given or like.is_one_blur):
        return None
    if given and not (together and any(map(like.noise_ratios, (False, True)))):
        return None
    step = like.step if like.levels[:3].mean() < LOSSY_STEPS * like.step else 0.0
    if settings.noise is not None:
        settings = replace(settings, noise=settings.noise * like.levels[3] / like.levels[:3].mean())
    found = survey(_luma(whole, step), settings)
    finding = auto.known(found, settings, given) if given else auto.find(found, settings)
    ratios = together and like.noise_ratios(uneven=bool(found.sensor.photons))
    grey = None if not ratios or _has_faults(found) else tune(found, finding, settings)
    model = grey.model if grey else None
    if not (grey and model and can_combine(model.fidelity, model.basis, in_colour=True)):
        is_found = not (given or isinstance(finding.blur, per_frame.Search))
        return replace(finding, notes=[_APART, *finding.notes]) if is_found else None
    assert ratios
    *channels, across, along = ratios
    halved = like.is_subsampled and not model.blur.axes and found.sensor.first_field is None
    colour = LumaChroma(float(max(np.hypot(across, along) / np.sqrt(2), 1)), halved, step)
    colour = _with_grain(colour, whole, found) if found.sensor.grain else colour
    grey = replace(grey, model=replace(model, colour=colour), notes=[_TOGETHER, *grey.notes])
    if grey.summary().kind == "codec":  # its level stands for the harm done, which is shared
        channels = [1.0] * 3
    elif settings.noise is not None:
        channels = [float(np.mean(channels))] * 3
    return [_noisier(grey, times) for times in channels]


def untouched(source: Source, settings: Settings) -> Estimate:
    """For transmitted light, which no PSF of a fluorescence microscope describes."""
    return Estimate(Taps.identity(), survey(source, settings).sensor.noise, 0.0, notes=[_LEFT])


def colour_like(earlier: list[Estimate], whole: Source, settings: Settings) -> list[Estimate]:
    """The estimates that three colours shared, for another volume."""
    assert earlier[0].model and earlier[0].model.colour
    grey = reuse.applied(earlier[0], _luma(whole, earlier[0].model.colour.step), settings)
    return [
        replace(grey, noise=own.noise, sensor={**grey.sensor, "noise": own.summary().noise})
        for own in earlier
    ]


def with_frames(
    estimate: Estimate, source: Source, whole: Source, given: object, place: Location | None
) -> Estimate:
    """A channel's estimate with each frame's kernel, if it waits for them, found or ``given``."""
    if "search" not in estimate.varying or not (model := estimate.model):
        return estimate
    if isinstance(given, Frames):
        frames = copied(given, place)
    else:
        source = _luma(whole, model.colour.step) if model.colour else source
        frames = per_frame.measured(source, model.sensor, estimate.varying, place)
    return replace(estimate.with_blur(frames), varying={"search": estimate.varying["search"]})


def _luma(whole: Source, step: float) -> Source:
    return Mixed(whole, _ALL, partial(luma, step=step))


def _with_grain(colour: LumaChroma, whole: Source, found: Survey) -> LumaChroma:
    """With the chroma's own noise, which a camera leaves in coarser blotches than the luma's."""
    sample, sensor = Sample.first(all_channels(whole), _BLOCKS // 3, channels=3), found.sensor
    both = [sample.placed(partial(_chroma, colour=colour, n=n, scale=sensor.scale)) for n in (1, 2)]
    shape = (sample.shape[0], *(n // (1 + colour.halved) for n in sample.shape[1:]))
    sample = Sample([block for some in both for block in some.blocks], shape, (), ())
    if not (calmest := calm_windows(sample, is_cube=False)):
        return colour
    # Colour is smooth, so its whole floor is taken for noise, up to the luma's.
    assert sensor.grain
    power = np.where(RADIUS > 0, calmest.floor, calmest.floor[RADIUS == 1].mean())
    power = np.minimum(power, sensor.sigma**2 * sensor.grain.power.max())
    noisier = float(np.sqrt(power.mean())) / sensor.sigma
    return replace(colour, noisier=noisier, grain=Grain.of(power).power.tolist())


def _chroma(block: np.ndarray, corner: Corner, colour: LumaChroma, n: int, scale: float) -> Any:
    return (colour.coarse(mixed(MIX[n], block), corner) / scale).astype(np.float32)


def _has_faults(found: Survey) -> bool:
    """Whether the sensor shows faults, which belong to single channels, or an MRI's noise."""
    summary = found.summary
    lines = summary.dead_elements or any(summary.stripes)
    return bool(lines or summary.defective > _FEW_DEFECTS or found.sensor.rice)


def _noisier(grey: Estimate, times: float) -> Estimate:
    sensor = {**grey.sensor, "noise": [times * level for level in grey.sensor["noise"]]}
    return replace(grey, noise=times * grey.noise, sensor=sensor)
