"""Learn the sensor from a sample. Each step sees the data through what the earlier ones found."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor import classes, fields, levels, lines, repeats
from bigcp.methods.sensor.along_flow import most_noise
from bigcp.methods.sensor.blanks import Marks
from bigcp.methods.sensor.drift import Drift
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.sensor.noise import with_noise
from bigcp.methods.sensor.repeats import Repeats
from bigcp.methods.sensor.spikes import Spikes
from bigcp.methods.sensor.stripes import Stripes
from bigcp.methods.settings import Settings
from bigcp.numerics import chance

_LEAST_NOISE = 1e-5  # of the range: float32 resolves little less
_FEW_STRIPS, _MANY_STRIPS = 4, 32
_FEW_LOUD = 0.02  # of the sample
_STANDING_OUT = 1e-4  # of the values, at either end of the range
_OFF_STEP = 0.05  # of a step, and of the gaps that may be further off


def learn(source: Source, raw: Sample, settings: Settings, is_cube: bool) -> Sensor:
    coarse = repeats.coarse_bands(raw) if is_cube else ()
    named = classes.bands(raw) if is_cube else ()
    coarse = tuple(some for some in coarse if some.band not in (*named, *settings.bad_bands))
    bad_bands = tuple(sorted({*settings.bad_bands, *named})) if is_cube else ()
    is_labels = len(named) == raw.shape[0] if is_cube else classes.everywhere(raw)
    if len(bad_bands) == raw.shape[0] and named:
        named, bad_bands, is_labels = (), settings.bad_bands, True

    named = (*named, *(some.band for some in coarse))
    bad_bands = tuple(sorted({*bad_bands, *named}))

    def measured(sample: Sample) -> Sample:
        return sample.map(partial(classes.without, planes=named)) if named else sample

    raw = measured(raw)
    step = float(np.median(raw.collect(step_of)))
    marks = Marks.learn(raw, max(step, float(np.median(levels.rough_levels(raw)))))
    strips = {axis: lines.strips(source, axis, is_cube, _FEW_STRIPS) for axis in (1, 2)}
    role = settings.roles[0] if is_cube or settings.roles[0] == "time" else "space"
    found = [lines.Lines.learn(measured(s), n, marks, role, step) for n, s in strips.items() if s]
    sensor = Sensor(
        bad_bands=bad_bands,
        marks=marks,
        lines=tuple(filter(None, found)),
        keep_defects=settings.keep_defects,
    )
    # The range comes first: float32 has too few digits for small changes on a large level.
    sensor = replace(sensor, offset=float(np.median(raw.collect(partial(_middle, marks=marks)))))
    sensor, band_noise = _with_scale_and_spikes(sensor, raw, step, is_cube, settings.noise is None)
    is_mapped = repeats.is_mapped(seen(sensor, raw, keep=False), step / sensor.units.min())
    sensor = replace(sensor, repeats=Repeats(coarse=coarse, is_mapped=is_mapped))
    for axis, few in strips.items():
        if few and (stripes := Stripes.learn(seen(sensor, few), axis, is_cube)):
            many = lines.strips(source, axis, is_cube, _MANY_STRIPS, keep=False)
            if many and len(many) > len(few):
                stripes = Stripes.learn(seen(sensor, many, keep=False), axis, is_cube) or stripes
            sensor = replace(sensor, stripes=(*sensor.stripes, stripes))
    sample = seen(sensor, raw)
    first_field = fields.first_field(sample) if settings.roles[0] == "time" else None
    # The rows of two fields differ as stripes do.
    axes = () if is_cube else (1, 2) if first_field is None else (2,)
    if drifts := tuple(filter(None, (Drift.learn(sample, axis) for axis in axes))):
        sensor = replace(sensor, drifts=drifts)
        sample = seen(sensor, raw)
    if settings.noise is None:
        most = partial(most_noise, source, sensor) if settings.is_video else lambda: np.inf
        learnt = partial(with_noise, sensor, step=step / sensor.scale, is_cube=is_cube, most=most)
        sensor = learnt(sample, band_noise=band_noise)
        if settings.roles[0] == "time" or np.prod(source.shape[:-3]) > 1:
            level = replace(sensor, sigma=max(sensor.sigma, _LEAST_NOISE))
            if quiet := _quiet_part(
                sample, replace(level, by_place="cube" if is_cube else "planes")
            ):
                by_band = levels.band_levels(quiet) if is_cube else None
                band_noise = np.inf if by_band is None else float(np.sqrt(np.mean(by_band**2)))
                sensor = learnt(quiet, band_noise=band_noise)
            sensor = replace(sensor, by_place="cube" if is_cube else "planes")
    else:
        sensor = replace(sensor, sigma=settings.noise / sensor.scale)
    sensor = replace(sensor, sigma=max(sensor.sigma, _LEAST_NOISE), first_field=first_field)
    return (
        Sensor(sensor.offset, sensor.scale, sensor.sigma, is_labels=True) if is_labels else sensor
    )


def seen(sensor: Sensor, raw: Sample, keep: bool = True) -> Sample:
    """The sample as the solver will see it."""
    return raw.placed(partial(_values, sensor=sensor), keep)


def _values(block: np.ndarray, corner: Corner, sensor: Sensor) -> np.ndarray:
    return sensor.usual(block, corner)


def _quiet_part(sample: Sample, sensor: Sensor) -> Sample | None:
    """The sample without the places that are far noisier than its quiet ones, if it has some."""
    found = sample.placed(sensor.levels_around, keep=False).collect(_thinned)
    quiet = chance.LOUD * np.quantile(np.concatenate(found), chance.QUIET_SHARE)
    if np.mean(np.concatenate(found) > quiet) < _FEW_LOUD:
        return None
    return sample.placed(partial(sensor.below, most=quiet))


def _thinned(levels: np.ndarray | None) -> np.ndarray:
    """Quantiles that stand for a block's levels."""
    shares = (np.arange(50) + 0.5) / 50
    return np.ones(len(shares)) if levels is None else np.quantile(levels[:, ::4, ::4], shares)


def _with_scale_and_spikes(
    sensor: Sensor, raw: Sample, step: float, is_cube: bool, by_band: bool
) -> tuple[Sensor, float]:
    """The sensor with its scale and spikes; and the bands' scaled noise, infinite if none shows.

    Spikes are found in the scaled values and spoil the scale, so the two are learnt by turns.
    """
    band_noise = np.inf
    if is_cube and by_band:
        sensor = replace(sensor, levels=_relative(levels.rough_levels(seen(sensor, raw))))
    spikes = Spikes.learn(seen(sensor, raw), step / sensor.units.min(), is_cube)
    sample = seen(replace(sensor, spikes=spikes), raw)
    sample = sample.map(partial(np.multiply, sensor.units.astype(np.float32)))
    by_level = levels.band_levels(sample) if is_cube and by_band else None
    relative = None if by_level is None else _relative(by_level)
    if by_level is not None:
        band_noise = float(np.sqrt(np.mean(by_level**2)))
    low, width = _range(sample, relative)
    sensor = replace(sensor, offset=sensor.offset + low, scale=width, levels=relative)
    if is_cube:
        spikes = Spikes.learn(seen(sensor, raw), step / sensor.units.min(), is_cube)
    elif spikes:
        spikes = spikes.over(width)
    return replace(sensor, spikes=spikes), band_noise / width


def _relative(by_band: np.ndarray) -> np.ndarray | None:
    """The bands' noise levels over their rms; None if they are alike."""
    alike = by_band.max() < chance.ALIKE * by_band.min()
    return None if alike else np.asarray(by_band / np.sqrt(np.mean(by_band**2)))


def _range(sample: Sample, relative: np.ndarray | None) -> tuple[float, float]:
    """The lowest value, and how far the bands reach above it once they have their levels."""
    ends = np.array(sample.collect(_ends))
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    if relative is not None:
        high = low + max(sample.collect(partial(_reach, low=low, relative=relative)))
    return low, high - low or 1.0


def _reach(block: np.ndarray, low: float, relative: np.ndarray) -> float:
    return _ends((block - low) / relative[:, None, None])[1]


def _ends(block: np.ndarray) -> tuple[float, float]:
    """The lowest and highest value, but for a few that stand out."""
    known = block[~np.isnan(block)]
    if not known.size:
        return 0.0, 0.0
    low, high = np.quantile(known, (_STANDING_OUT, 1 - _STANDING_OUT))
    return (low, high) if low < high else (known.min(), known.max())


def _middle(block: np.ndarray, marks: Marks) -> float:
    known = block[np.isfinite(block) & ~marks.blanks(block) & ~marks.defects(block)]
    return float(known[len(known) // 2]) if known.size else 0.0


def step_of(block: np.ndarray) -> float:
    """The data's quantisation step, of which all differences are multiples; 0 if there is none."""
    gaps = np.diff(np.unique(block[np.isfinite(block)]).astype(np.float64))
    if not gaps.size:
        return 0.0
    step = float(np.quantile(gaps, 0.25, method="lower"))
    whole = np.abs(gaps / step - np.round(gaps / step)) < _OFF_STEP
    return step if whole.mean() > 1 - _OFF_STEP and 4 * len(gaps) < block.size else 0.0
