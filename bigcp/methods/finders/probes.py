"""What the sample shows of the blur at each plane and each place, and of a camera's tremor."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import floor
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics.estimation import spectra
from bigcp.numerics.estimation.periodograms import Radial
from bigcp.numerics.holes import filled, known_mean
from bigcp.numerics.psf.parametric import Name, Parametric

SIDE = 32
_MOST = 64  # probes along the first axis; the planes between them join the nearest
_DIRECTIONS, _BANDS = 6, (2, 5, 9, 14)  # the sectors of a periodogram, and their borders in bins
_ABOVE_NOISE = 5
_SHARPNESS = 3  # of the odds between sizes, for a misfit that is e times the least
_SIZES = {"round": np.arange(2, 37) / 10, "disc": np.geomspace(1, 7, 40)}


class Sizes(NamedTuple):
    """The round blurs that suit some probes, the scene's own softness included."""

    places: np.ndarray  # (probes, 1) along the first axis, or (probes, 2) in the plane
    sizes: np.ndarray
    errors: np.ndarray
    misfits: np.ndarray


def sizes(places: np.ndarray, powers: np.ndarray, sensor: Sensor, name: Name) -> Sizes:
    """The deviation of a Gaussian or the radius of a disc, for each periodogram."""
    if not len(powers):
        return Sizes(places, *np.zeros((3, 0)))
    misfits = Radial(powers / sensor.sigma**2, partial(floor.of, sensor)).misfits(_ladder(name))
    least = misfits.min(axis=1)
    odds = np.exp(-_SHARPNESS * np.expm1(misfits - least[:, None]))
    mean, square = (odds @ _SIZES[name] ** n / odds.sum(axis=1) for n in (1, 2))
    return Sizes(places, mean, np.sqrt(np.maximum(square - mean**2, 0)), least)


def plane_powers(block: np.ndarray) -> np.ndarray:
    """Each plane's mean periodogram; 0 if it has no whole window."""
    return np.nan_to_num(known_mean(_window_powers(block)[0], axis=1))


def detail(powers: np.ndarray, sensor: Sensor) -> np.ndarray:
    """The log-power of periodograms in a few wide rings, each cut into directions."""
    sectors = powers.reshape(len(powers), -1) @ _sectors() / sensor.sigma**2
    return np.asarray(np.log(sectors + _ABOVE_NOISE + floor.of(sensor, *np.zeros((2, 1))).veil))


@dataclass(frozen=True, eq=False)
class Probes:
    by_plane: Sizes
    by_place: Sizes
    discs: Sizes  # by plane
    tremor: float  # how far a frame's log-spectrum lies from that of its neighbours

    @property
    def are_discs(self) -> bool:
        """Whether discs suit the planes better than Gaussians do."""
        return bool(self.discs.misfits.sum() < self.by_plane.misfits.sum())

    @classmethod
    def of(cls, sample: Sample, sensor: Sensor) -> Self:
        each = sample.placed(partial(_probed, sensor=sensor), keep=False)
        return cls(*each.pool(tuple, partial(_pooled, sensor=sensor)))


@cache
def _ladder(name: Name) -> list[np.ndarray]:
    return [Parametric(name, (size,)).taps() for size in _SIZES[name]]


@cache
def _sectors() -> np.ndarray:
    down, across = np.meshgrid(fft.fftfreq(SIDE, 1 / SIDE), range(SIDE // 2 + 1), indexing="ij")
    rings = np.digitize(np.hypot(down, across), _BANDS, right=True).ravel() - 1
    turns = np.rint(np.arctan2(down, across) / np.pi * _DIRECTIONS).ravel() % _DIRECTIONS
    members = np.equal.outer(rings * _DIRECTIONS + turns, range(_DIRECTIONS * (len(_BANDS) - 1)))
    return np.asarray(members / members.sum(axis=0), np.float32)


def _window_powers(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Periodograms as (planes, windows, down, across), NaN with a hole; the windows' middles."""
    starts = [
        np.unique(np.linspace(0, n - SIDE, round((n - SIDE) / SIDE) + 1).astype(int))
        for n in block.shape[1:]
    ]
    windows = sliding_window_view(filled(block, (1, 3, 3), rounds=1), (SIDE, SIDE), (1, 2))
    windows = windows[:, starts[0][:, None], starts[1]].reshape(len(block), -1, SIDE, SIDE)
    taper = np.outer(*[spectra.hann(SIDE)] * 2).astype(np.float32)
    windows -= (np.tensordot(windows, taper, 2) / taper.sum())[..., None, None]
    middles = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, 2) + SIDE // 2
    return spectra.power(fft.rfft2(windows * taper)) / np.square(taper).sum(), middles


def _probed(block: np.ndarray, corner: Corner, sensor: Sensor) -> tuple[np.ndarray, ...]:
    powers, middles = _window_powers(block)
    planes, by_plane = corner[0] + np.arange(len(block))[:, None], known_mean(powers, 1)
    jumps = np.sqrt(np.square(np.diff(detail(by_plane, sensor), 2, axis=0) / 2).mean(axis=1))
    return planes, by_plane, middles + corner[1:], known_mean(powers, 0), jumps


def _pooled(
    parts: list[tuple[np.ndarray, ...]], sensor: Sensor
) -> tuple[Sizes, Sizes, Sizes, float]:
    planes, of_planes, places, of_places, jumps = map(np.concatenate, zip(*parts, strict=True))
    step, jumps = len(np.unique(planes)) // _MOST + 1, jumps[~np.isnan(jumps)]
    deep, wide = _means(planes // step * step + step // 2, of_planes), _means(places, of_places)
    return (
        sizes(*deep, sensor, "round"),
        sizes(*wide, sensor, "round"),
        sizes(*deep, sensor, "disc"),
        float(np.median(jumps)) if jumps.size else 0.0,
    )


def _means(places: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and the mean periodogram at each."""
    known = ~np.isnan(powers).any(axis=(1, 2))
    distinct, which = np.unique(places[known], axis=0, return_inverse=True)
    members = np.equal.outer(np.arange(len(distinct)), which.ravel())
    return distinct, np.tensordot(members / members.sum(axis=1, keepdims=True), powers[known], 1)
