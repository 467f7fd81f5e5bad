"""A few wide pictures from the sample, in which a blur of up to 63 samples across can show."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import zip_longest
from math import isqrt, prod
from typing import NamedTuple, Self

import numpy as np

from bigcp.chunked.regions import Region, Shape
from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import fields, floor
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import spectra
from bigcp.numerics.estimation.periodograms import Planar
from bigcp.numerics.fidelity import jitter
from bigcp.numerics.holes import known_mean, without_flats
from bigcp.numerics.operators.pca import Components
from bigcp.numerics.psf.parametric import Parametric

Curves = list[dict[str, list[float]]]

SMALLEST = 12  # samples along y and x
NEAR, FAR = 48, 128  # the sides of the periodograms' windows
_DEEPEST = 32  # planes in a 3-D one
WIDEST_NEAR = 21  # the widest kernel that the smaller one shows
_WIDEST = 63
_SIDE, _TILES = 320, 4
_VOXELS, _CUBE_VOXELS = 2**19, 2**22  # in a tile
_FEWEST_PLANES = 5  # a spike is known by the planes around it
_COMPONENTS, _BUSIEST, _SPREAD, _BAND_GROUPS = 3, 8, 4, 8


@dataclass(frozen=True, eq=False)
class Patch:
    """A small part of the volume as the sensor reads it, whose planes may be mixed of several."""

    values: np.ndarray
    corner: Corner  # where it starts in the volume
    mix: np.ndarray  # (its planes, the volume's planes from the corner on)
    item: Region = ()  # which volume of a batch it is from

    @property
    def plane(self) -> int:
        """The plane of the volume that its first one stands for."""
        return self.corner[0] + round(
            np.average(range(self.mix.shape[1]), weights=self.mix[0] ** 2)
        )

    def cropped(self, side: int, down: float, across: float) -> Self:
        """A square of it, this share of the way from its first corner to its last."""
        room = np.maximum(np.subtract(self.values.shape[1:], side), 0)
        y, x = np.rint(room * [down, across]).astype(int).tolist()
        corner = self.corner[0], self.corner[1] + y, self.corner[2] + x
        return replace(self, values=self.values[:, y : y + side, x : x + side], corner=corner)


class _Tile(NamedTuple):
    sums: list[np.ndarray]
    busiest: list[Patch]
    spread: list[Patch]


@dataclass(frozen=True, eq=False)
class Pictures:
    """Single planes of a volume, or a cube's leading PCA components, and their periodograms."""

    sensor: Sensor
    sums: Sequence[np.ndarray]  # of the near and the far periodogram, each with its weight last
    busiest: Sequence[Patch]  # the best first
    spread: Sequence[Patch] = ()  # evenly along the first axis; of a cube, means of some bands
    fitted: dict[str, Parametric] = field(default_factory=dict)  # what several finders start from

    @classmethod
    def draw(cls, found: Survey) -> Self:
        """From tiles around the best blocks. The whole sample adds to the near periodogram."""
        raw = Sample.at(found.source, _regions(found), keep=False)
        look = partial(_looked_at, sensor=found.sensor, leading=found.components, count=len(raw))
        tiles = [
            raw[n : n + 1].placed(partial(look, turn=n, item=raw.items[n]), keep=False).blocks[0]
            for n in range(len(raw))
        ]
        seen: list[_Tile] = replace(raw, blocks=tiles).collect()
        near, *far = (np.sum(sums, axis=0) for sums in zip(*(t.sums for t in seen), strict=True))
        side = _windows(raw.shape)[0]
        if (
            prod(found.source.shape) > len(raw) * prod(raw.shape)
            and min(found.sample.shape[1:]) >= side
        ):
            near += found.sample.sum(partial(_block_sums, side=side, leading=found.components))
        in_turn = zip_longest(*(tile.busiest for tile in seen))
        busiest = [patch for some in in_turn for patch in some if patch][:_BUSIEST]
        spread = sorted((patch for tile in seen for patch in tile.spread), key=lambda p: p.plane)
        sensor = found.sensor
        if sensor.repeats.is_mapped and busiest:
            sensor = sensor.plus_white(jitter.as_noise([patch.values for patch in busiest]))
        return cls(sensor, [near, *far], busiest, spread)

    @classmethod
    def of(cls, patch: Patch, sensor: Sensor) -> Self:
        """Of one picture."""
        sums = [power_sums(patch.values, side) for side in _windows(patch.values.shape)]
        return cls(sensor, sums, _busiest(patch))

    @cached_property
    def spectra(self) -> list[Planar]:
        """The near periodogram, and the far one if the pictures have room for it."""
        return [planar(sums, self.sensor) for sums in self.sums]

    @cached_property
    def planes(self) -> np.ndarray:
        """The busiest, without the margins at which all of them are missing."""
        planes = np.concatenate([patch.values for patch in self.busiest])
        rows, columns = (np.flatnonzero(~np.isnan(planes).all(axis=(0, n))) for n in (2, 1))
        return planes[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

    @property
    def show_enough(self) -> bool:
        """Whether anything is to be seen in them, on enough samples to tell a blur."""
        return bool(self.busiest) and min(self.planes.shape[1:]) >= SMALLEST

    @property
    def widest(self) -> int:
        """The side of the widest kernel that they can show."""
        side = min(self.planes.shape[1:])
        return min(max(side // 4, min(side // 2, WIDEST_NEAR)) | 1, _WIDEST)

    def nearer(self) -> Self:
        """The same without the far periodogram, in which only wide kernels are looked for."""
        return replace(self, sums=self.sums[:1])

    def first(self, pixels: float) -> np.ndarray:
        """As many of the planes as have about so many pixels."""
        return self.planes[: max(round(pixels / prod(self.planes.shape[1:])), 1)]

    def curves(self, taps: np.ndarray) -> Curves:
        """The observed power and this kernel's model of it, as geometric means along y and x."""
        near = self.spectra[0]
        fit, curves = near.model.fit(near.passed(taps)), Curves([{}])
        logs = np.log([near.model.power, (fit.signal + fit.noise)[0]]) + 2 * np.log(
            self.sensor.noise
        )
        for bins in (np.abs(near.down), near.across):
            means = np.exp([logs[:, bins == n].mean(axis=1) for n in np.unique(bins)]).T.tolist()
            frequency = (np.unique(bins) / near.side).tolist()
            curves.append({"frequency": frequency, "observed": means[0], "model": means[1]})
        return curves


def planes(block: np.ndarray, corner: Corner, sensor: Sensor) -> np.ndarray:
    values = sensor.usual(block, corner)
    if sensor.first_field is not None:
        values = fields.uncombed(values, (sensor.first_field + corner[1]) % 2, sensor.sigma)
    return values if sensor.photons or sensor.lossy else without_flats(values)


def power_sums(block: np.ndarray, side: int, depth: int = 1) -> np.ndarray:
    return np.append(*spectra.signed_sums(block, (depth, side, side)))


def mean_power(sums: np.ndarray, sensor: Sensor, depth: int = 1) -> np.ndarray:
    """From rows of ``power_sums`` to (…, depth, side, side / 2 + 1), in units of the noise."""
    power = sums[..., :-1] / (np.maximum(sums[..., -1:], 1e-30) * sensor.sigma**2)
    side = isqrt(2 * power.shape[-1] // depth + 1) - 1
    return power.reshape(*power.shape[:-1], depth, side, -1)


def planar(sums: np.ndarray, sensor: Sensor) -> Planar:
    return Planar(mean_power(sums, sensor)[..., 0, :, :], partial(floor.of, sensor))


def deep_window(shape: Shape) -> tuple[int, int, int]:
    """That of a block's 3-D periodogram."""
    depth, side = (n // 2 * 2 for n in (min(shape[0], _DEEPEST), min(*shape[1:], NEAR)))
    return depth, side, side


def _windows(shape: Shape) -> list[int]:
    side = min(shape[1:]) // 2 * 2
    return [min(side, NEAR), *[min(side, FAR)] * (side // 4 > WIDEST_NEAR)]


def _block_sums(block: np.ndarray, side: int, leading: Components | None) -> np.ndarray:
    return power_sums(leading.project(block)[:_COMPONENTS] if leading else block[::2], side)


def _looked_at(
    block: np.ndarray,
    corner: Corner,
    sensor: Sensor,
    leading: Components | None,
    count: int,
    turn: int,
    item: Region,
) -> _Tile:
    """What is needed of one of ``count`` tiles, whose ``turn`` it is."""
    if leading:
        values = sensor.usual(block, corner)
        whole = Patch(leading.project(values)[:_COMPONENTS], corner, leading.basis.T[:_COMPONENTS])
        good = np.delete(np.arange(len(values)), sensor.bad_bands)
        groups = np.array_split(good, min(_BAND_GROUPS, len(good)))[turn::count]
    else:
        values = planes(block, corner, sensor)
        whole, each = Patch(values, corner, np.eye(len(values))), -(-_SPREAD // count)
        groups = list(np.unique((2 * np.arange(each) + 1) * len(values) // (2 * each))[:, None])
    shares = [np.bincount(group, minlength=len(values))[None] / len(group) for group in groups]
    spread = [
        Patch(known_mean(values[group], 0)[None].astype(np.float32), corner, mix, item)
        for group, mix in zip(groups, shares, strict=True)
    ]
    sums = [
        power_sums(whole.values[:: 1 + n], side) for n, side in enumerate(_windows(block.shape))
    ]
    spread = [patch for patch in spread if not np.isnan(patch.values).all()]
    return _Tile(sums, _busiest(replace(whole, item=item)), spread)


def _busiest(tile: Patch) -> list[Patch]:
    """A tile's busiest planes, chosen to lie apart, since neighbours show the same edges."""
    busy = np.nansum(np.abs(np.diff(tile.values, axis=1)), axis=(1, 2), dtype=float)
    distance, chosen = np.ones(len(busy)), []
    for _ in range(min(int(np.count_nonzero(busy)), _BUSIEST)):
        chosen.append(int(np.argmax(busy * distance)))
        distance = np.minimum(distance, 3 * np.abs(np.arange(len(busy)) - chosen[-1]) / len(busy))
    return [replace(tile, values=tile.values[[n]], mix=tile.mix[[n]]) for n in chosen]


def _regions(found: Survey) -> list[Region]:
    volume, sample = found.source.shape, found.sample
    shape = _tile_shape(volume[-3:], found.is_cube)
    starts: list[tuple[Region, np.ndarray]] = []
    for item, corner in zip(sample.items, sample.corners, strict=True):
        start = np.add(corner, np.subtract(sample.shape, shape) // 2)
        start = start.clip(0, np.subtract(volume[-3:], shape))
        others = (other for of, other in starts if of == item)
        if all((2 * np.abs(start - other) > shape).any() for other in others):
            starts.append((item, start))
    return [(*item, *map(slice, a.tolist(), (a + shape).tolist())) for item, a in starts[:_TILES]]


def _tile_shape(volume: Shape, is_cube: bool) -> Shape:
    side = min(_SIDE, max(isqrt(_CUBE_VOXELS // volume[0]), NEAR)) if is_cube else _SIDE
    plane = [min(n, side) for n in volume[1:]]
    depth = volume[0] if is_cube else max(_VOXELS // prod(plane), _FEWEST_PLANES)
    return min(depth, volume[0]), *plane
