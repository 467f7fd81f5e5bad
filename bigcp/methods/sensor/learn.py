"""Learn the sensor from a sample. Each step sees the data through what the earlier ones found."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor import classes, correlation, fields, growth, levels, lines
from bigcp.methods.sensor.along_flow import most_noise
from bigcp.methods.sensor.blanks import Marks
from bigcp.methods.sensor.drift import Drift
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.sensor.spikes import Spikes
from bigcp.methods.sensor.stripes import Stripes
from bigcp.methods.settings import Settings
from bigcp.numerics.estimation import noise
from bigcp.numerics.holes import without_flats

_PATCHES = 40_000
_LEAST_NOISE = 1e-5  # of the range: float32 resolves little less
_FEW_STRIPS, _MANY_STRIPS = 4, 32
_ALIKE = 1.25  # bands whose levels differ by less share one
_FEWEST_STEPS = 24  # with fewer, the values are counts or labels, and not rounded measurements
_GRAIN_STEPS, LOSSY_STEPS = 1.2, 1.5


def learn(source: Source, raw: Sample, settings: Settings, is_cube: bool) -> Sensor:
    named = classes.bands(raw) if is_cube else ()
    bad_bands = tuple(sorted({*settings.bad_bands, *named})) if is_cube else ()
    is_labels = len(named) == raw.shape[0] if is_cube else classes.everywhere(raw)
    if len(bad_bands) == raw.shape[0] and named:
        named, bad_bands, is_labels = (), settings.bad_bands, True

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
        sensor = _with_noise(sensor, sample, step / sensor.scale, band_noise, is_cube, most)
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
    return sensor.read(block, corner).values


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
    alike = by_band.max() < _ALIKE * by_band.min()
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
    low, high = np.quantile(known, (1e-4, 1 - 1e-4))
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
    whole = np.abs(gaps / step - np.round(gaps / step)) < 0.05
    return step if whole.mean() > 0.95 and 4 * len(gaps) < block.size else 0.0


def _with_noise(
    sensor: Sensor,
    sample: Sample,
    step: float,
    band_noise: float,
    is_cube: bool,
    most: Callable[[], float],
) -> Sensor:
    """``most`` gives a bound on the noise, which takes some work."""
    shape = noise.patch_shape(sample.shape)
    patches = partial(_patches, sensor=sensor, shape=shape, most=_PATCHES // len(sample))
    lowest = sensor.marks.seen[0] if sensor.marks.seen else -1
    zero = -sensor.offset / sensor.scale if lowest >= 0 and not is_cube else None
    sigma, law = sample.pool(
        patches, partial(_white_noise, shape=shape, zero=zero, step=step, is_cube=is_cube)
    )
    if isinstance(law, growth.Photons):
        return replace(sensor, sigma=sigma, photons=law)
    if isinstance(law, growth.Rice):
        return replace(sensor, sigma=law.sigma, rice=law)
    many_bands = np.isfinite(band_noise) and sample.shape[0] >= levels.MANY_BANDS
    sigma = band_noise if many_bands else min(sigma, band_noise)
    grain, changing = correlation.measure(sample, sigma, is_cube)
    if grain and _GRAIN_STEPS * step < changing < most():
        return replace(sensor, sigma=changing, grain=grain)
    if not is_cube and 0 < step < 1 / _FEWEST_STEPS and sigma < LOSSY_STEPS * step:
        # A codec empties the quietest directions, and leaves its errors in the others.
        sigma = max(sigma, min(changing, LOSSY_STEPS * step), step / np.sqrt(12))
        return replace(sensor, sigma=float(sigma), lossy=True)
    return replace(sensor, sigma=sigma)


def _patches(
    block: np.ndarray, sensor: Sensor, shape: tuple[int, ...], most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Patches, their brightness, and patches that avoid flat areas, which hold no noise."""
    block = noise.patchable(block)
    rows = noise.patches(block, shape, most)
    brightness = np.where(np.isnan(block), np.nan, sensor.brightness(block))
    lively = noise.patches(without_flats(block), shape, most)
    return rows, noise.patches(brightness, shape, most).mean(axis=1), lively


def _white_noise(
    parts: list[tuple[np.ndarray, ...]],
    shape: tuple[int, ...],
    zero: float | None,
    step: float,
    is_cube: bool,
) -> tuple[float, growth.Photons | growth.Rice | None]:
    rows, brightness, lively = map(np.concatenate, zip(*parts, strict=True))
    law = growth.noise_law(rows, brightness, zero, loosely=is_cube) or growth.counted(rows, step)
    if isinstance(law, growth.Photons):
        return float(np.sqrt(law.variance(brightness).mean())), law
    return float(np.sqrt(noise.level(lively, shape) or 0.0)), law
