"""Learn the noise: its level, its law of growth and its spectrum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import codec, growth, levels, spectrum
from bigcp.methods.sensor.correlation import Grain
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics import chance
from bigcp.numerics.estimation import calm, noise
from bigcp.numerics.holes import without_flats

LOSSY_STEPS = 1.5
_PATCHES = 40_000
_FEWEST_STEPS = 24  # with fewer, the values are counts or labels, and not rounded measurements
_COLOURED = 2.5  # the power in the strongest ring of frequencies over that in the weakest


def with_noise(
    sensor: Sensor,
    sample: Sample,
    step: float,
    band_noise: float,
    is_cube: bool,
    most: Callable[[], float],
) -> Sensor:
    """``band_noise`` is infinite unless a cube's bands show it. ``most`` gives a costly bound."""
    white, law = _white(sensor, sample, step, is_cube)
    if isinstance(law, growth.Photons):
        return replace(sensor, sigma=white, photons=law)
    if isinstance(law, growth.Rice):
        return replace(sensor, sigma=law.sigma, rice=law)
    white = levels.with_bands(white, band_noise, sample.shape[0])
    found = spectrum.calm_windows(sample, is_cube)
    power = np.full(calm.RADIUS.shape, white**2)
    power = spectrum.measure(found, white, step, is_cube) if found else power
    rms, rings = float(np.sqrt(power.mean())), calm.by_ring(power)
    is_rounded = not is_cube and 0 < step < 1 / _FEWEST_STEPS
    if found and is_rounded and white < codec.MOST_STEPS * step:
        sensor = replace(sensor, errors=codec.errors(sample, found, white, step))
    is_lossy = is_rounded and white < LOSSY_STEPS * step
    is_own = not is_lossy or rms > LOSSY_STEPS * step
    if is_own and rings.max() > _COLOURED * rings.min() and chance.ALIKE * white < rms < most():
        return replace(sensor, sigma=rms, grain=Grain.of(power))
    if is_lossy:
        # A codec empties the quietest directions, and leaves its errors in the others.
        finest = np.sqrt(found.finest) if found else white
        sigma = max(white, min(finest, LOSSY_STEPS * step), step / np.sqrt(12))
        return replace(sensor, sigma=float(sigma), lossy=True)
    level = float(np.sqrt(rings[-2:].mean()))
    # Where the two agree, Liu's level is more exact than the network's.
    is_agreed = is_cube or level / chance.ALIKE < white < level * chance.ALIKE
    return replace(sensor, sigma=white if is_agreed else level)


def _white(
    sensor: Sensor, sample: Sample, step: float, is_cube: bool
) -> tuple[float, growth.Photons | growth.Rice | None]:
    """The level in the quietest directions, and how it grows."""
    shape = noise.patch_shape(sample.shape)
    patches = partial(_patches, sensor=sensor, shape=shape, most=_PATCHES // len(sample))
    lowest = sensor.marks.seen[0] if sensor.marks.seen else -1
    zero = -sensor.offset / sensor.scale if lowest >= 0 and not is_cube else None
    finish = partial(_white_noise, shape=shape, zero=zero, step=step, is_cube=is_cube)
    return sample.pool(patches, finish)  # type: ignore[no-any-return]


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
