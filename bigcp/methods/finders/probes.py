"""What the sample shows of the blur at each plane and each place, and of a camera's tremor."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np
from scipy import fft

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import floor
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics.estimation import softness
from bigcp.numerics.estimation.softness import SIDE, Ladder
from bigcp.numerics.estimation.spectra import roughness_of
from bigcp.numerics.holes import known_mean
from bigcp.numerics.psf.parametric import POINT, Parametric, softened

_CLEANEST = 0.003  # of the range
_CODEC_LEVELS = (0, 5, 20)
_ABOVE_NOISE = 4.0


@cache
def bells() -> Ladder:
    sizes = np.r_[0, np.arange(0.35, 3.6, 0.1)]
    return Ladder.of(sizes, [softened(POINT, size) for size in sizes])


@cache
def discs() -> Ladder:
    sizes = np.geomspace(1.4, 7, 40)
    return Ladder.of(sizes, [Parametric("disc", (size,)).taps() for size in sizes])


def floors(sensor: Sensor) -> np.ndarray:
    """The noise floors that a spectrum's rings may hold, one row for each possibility."""
    white = np.ones((SIDE, SIDE // 2 + 1))
    base = sensor.grain.at(fft.fftfreq(SIDE), fft.rfftfreq(SIDE)) if sensor.grain else white
    errors = np.exp(-floor.CODEC_SLOPE * roughness_of((SIDE, SIDE)))
    rows = [(base + level * errors).ravel() for level in (_CODEC_LEVELS if sensor.lossy else [0])]
    return softness.by_ring(np.array(rows)) + _veil(sensor)


def plane_rings(block: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Each plane's mean power by ring, in units of the noise; NaN if it has no whole window."""
    return known_mean(_rings(softness.window_powers(block)[0], sensor), axis=1)


def detail(block: np.ndarray, sensor: Sensor) -> np.ndarray:
    """For each plane, the mean log-power of its middle frequencies."""
    return np.nan_to_num(_sector_logs(softness.window_powers(block)[0], sensor).mean(axis=1))


def _sector_logs(powers: np.ndarray, sensor: Sensor) -> np.ndarray:
    sectors = known_mean(softness.by_sector(powers), axis=1) / sensor.sigma**2
    return np.asarray(np.log(sectors + _ABOVE_NOISE + _veil(sensor)))


def _rings(powers: np.ndarray, sensor: Sensor) -> np.ndarray:
    return softness.by_ring(powers) / sensor.sigma**2 + _veil(sensor)


def _veil(sensor: Sensor) -> float:
    return (_CLEANEST / sensor.sigma) ** 2


@dataclass(frozen=True, eq=False)
class Sizes:
    """The deviations of the Gaussians that suit some probes, the scene's own softness included."""

    places: np.ndarray  # (probes, 1) along the first axis, or (probes, 2) in the plane
    sizes: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Probes:
    by_plane: Sizes
    by_place: Sizes
    tremor: float  # how far a frame's log-spectrum lies from that of its neighbours

    @classmethod
    def of(cls, sample: Sample, sensor: Sensor) -> Self:
        each = sample.placed(partial(_probed, sensor=sensor), keep=False)
        return cls(*each.pool(tuple, partial(_pooled, sensor=sensor)))


def _probed(block: np.ndarray, corner: Corner, sensor: Sensor) -> tuple[np.ndarray, ...]:
    powers, middles = softness.window_powers(block)
    rings, planes = _rings(powers, sensor), corner[0] + np.arange(len(block))[:, None]
    logs = _sector_logs(powers, sensor)
    jumps = np.sqrt(np.square(np.diff(logs, 2, axis=0) / 2).mean(axis=1))
    return planes, known_mean(rings, 1), middles + corner[1:], known_mean(rings, 0), jumps


def _pooled(parts: list[tuple[np.ndarray, ...]], sensor: Sensor) -> tuple[Sizes, Sizes, float]:
    planes, of_planes, places, of_places, jumps = map(np.concatenate, zip(*parts, strict=True))
    jumps = jumps[~np.isnan(jumps)]
    tremor = float(np.median(jumps)) if jumps.size else 0.0
    return _sizes(planes, of_planes, sensor), _sizes(places, of_places, sensor), tremor


def _sizes(places: np.ndarray, rings: np.ndarray, sensor: Sensor) -> Sizes:
    known = ~np.isnan(rings).any(axis=1)
    distinct, which = np.unique(places[known], axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), rings.shape[1]))
    np.add.at(sums, which.ravel(), rings[known])
    means = sums / np.bincount(which.ravel(), minlength=len(sums))[:, None]
    return Sizes(distinct, *bells().estimates(means, floors(sensor)))
