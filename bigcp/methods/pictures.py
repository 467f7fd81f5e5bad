"""A few wide tiles of single planes, in which a blur of up to 63 samples across can show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from math import isqrt, prod
from typing import Any, Self

import numpy as np
from scipy import fft

from bigcp.chunked.regions import Region, Shape
from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import floor
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import spectra
from bigcp.numerics.estimation.planar_model import Floor, PlanarModel
from bigcp.numerics.estimation.spectra import roughness_of
from bigcp.numerics.holes import without_flats
from bigcp.numerics.operators.pca import Components

SMALLEST = 32  # samples along y and x
_SIDE, _TILES = 320, 4
_VOXELS, _CUBE_VOXELS = 2**19, 2**22  # in a tile
_FEWEST_PLANES = 5  # a spike is known by the planes around it
_COMPONENTS, _MOST_PLANES = 3, 8
_CLEAR, _FEWEST_EDGES = 6.0, 150  # noise levels; and samples
_CLEANEST = 0.002  # of the range: fainter detail is hidden, since no kernel is that exact


@dataclass(frozen=True)
class Held:
    """Tiles that are already on this worker, with as much of a ``Sample`` as is needed here."""

    blocks: Sequence[np.ndarray]

    @property
    def shape(self) -> Shape:
        return self.blocks[0].shape

    def sum(self, function: Callable[[Any], Any]) -> np.ndarray:
        return np.asarray(np.sum([function(block) for block in self.blocks], axis=0, dtype=float))

    def pool(self, function: Callable[[Any], Any], finish: Callable[[list[Any]], Any]) -> Any:
        return finish([function(block) for block in self.blocks])


@dataclass(frozen=True)
class Pictures:
    """Wide tiles of a volume as the sensor reads them; of a cube, its leading PCA components."""

    tiles: Sample | Held
    sensor: Sensor

    @classmethod
    def draw(cls, found: Survey, components: Components | None) -> Self:
        """Pictures read around the best blocks of the sample."""
        raw = Sample.at(found.source, _regions(found), keep=False)
        return cls(
            raw.placed(partial(planes, sensor=found.sensor, leading=components)), found.sensor
        )

    @property
    def side(self) -> int:
        return min(self.tiles.shape[1:])

    def spectrum(self, side: int) -> PlanarModel:
        """The pictures' spectral model, through a square window of this side, or what fits."""
        side = min(side, self.side) // 2 * 2
        return model_of(self.tiles.sum(partial(power_sums, side=side)), side, self.sensor)

    def are_sparse(self) -> bool:
        """Whether the pictures show only a few spots, whose pattern would pass for a kernel."""
        return bool(self.pool(partial(_are_sparse, sigma=self.sensor.sigma)))

    def pool(self, function: Callable[[np.ndarray], Any]) -> Any:
        """A function of the busiest planes, one from each tile in turn, worked out on a worker."""
        return self.tiles.pool(_busiest, partial(_in_turn, function=function))


def _are_sparse(pictures: np.ndarray, sigma: float) -> bool:
    squares = np.square(np.nan_to_num([np.diff(pictures, axis=n, append=np.nan) for n in (1, 2)]))
    clear = squares[squares > (_CLEAR * sigma) ** 2].astype(float)
    return bool(
        clear.size
        and clear.sum() ** 2 < _FEWEST_EDGES * np.square(clear).sum()
        and clear.max() > (3 * _CLEAR * sigma) ** 2
    )


def _busiest(tile: np.ndarray) -> list[np.ndarray]:
    """A tile's busiest planes, chosen to lie apart, since neighbours show the same edges."""
    busy = np.nansum(np.abs(np.diff(tile, axis=1)), axis=(1, 2), dtype=float)
    distance, chosen = np.ones(len(tile)), []
    for _ in range(min(int(np.count_nonzero(busy)), _MOST_PLANES)):
        chosen.append(int(np.argmax(busy * distance)))
        distance = np.minimum(distance, 3 * np.abs(np.arange(len(tile)) - chosen[-1]) / len(tile))
    return list(tile[chosen])


def _in_turn(parts: list[list[np.ndarray]], function: Callable[[np.ndarray], Any]) -> Any:
    pictures = [plane for some in zip_longest(*parts) for plane in some if plane is not None]
    return function(np.array(pictures)) if pictures else None


def planes(
    block: np.ndarray, corner: Corner, sensor: Sensor, leading: Components | None
) -> np.ndarray:
    values = sensor.read(block, corner).values
    if leading:
        return leading.project(values)[:_COMPONENTS]
    return values if sensor.photons or sensor.lossy else without_flats(values)


def power_sums(tile: np.ndarray, side: int) -> np.ndarray:
    return np.append(*spectra.signed_sums(tile, (1, side, side)))


def model_of(sums: np.ndarray, side: int, sensor: Sensor) -> PlanarModel:
    power = sums[:-1].reshape(side, -1) / (max(sums[-1], 1e-30) * sensor.sigma**2)
    down, across = fft.fftfreq(side), fft.rfftfreq(side)
    usable, veil = floor.usable(sensor, down, across), (_CLEANEST / sensor.sigma) ** 2
    floors = [Floor(1.0, 0.3, 1.2)]
    if sensor.grain:
        floors, veil = [Floor(sensor.grain.at(down, across), 0.6, 1.5)], veil + floor.GRAIN_VEIL**2
    elif sensor.lossy:
        rough = roughness_of((side, side))
        steep = (rough + 0.15) ** -1.3
        seams = np.add.outer(*(np.exp(-np.square(f * side / 1.2)) for f in (down, across)))
        errors = (np.exp(-floor.CODEC_SLOPE * rough), steep, seams / (rough + 0.15))
        floors = [Floor(1.0, 0.02, 1.2), *(Floor(shape, 0.02, 40) for shape in errors)]
    return PlanarModel(power + veil, [*floors, Floor(veil, 1, 1)], usable)


def _regions(found: Survey) -> list[Region]:
    volume, sample = found.source.shape, found.sample
    shape = _tile_shape(volume[-3:], found.is_cube)
    starts: list[tuple[Region, np.ndarray]] = []
    for item, corner in zip(sample.items, sample.corners, strict=True):
        start = np.add(corner, np.subtract(sample.shape, shape) // 2)
        start = start.clip(0, np.subtract(volume[-3:], shape))
        others = (other for of, other in starts if of == item)
        if all((np.abs(start - other) > 0.6 * np.array(shape)).any() for other in others):
            starts.append((item, start))
    return [(*item, *map(slice, a.tolist(), (a + shape).tolist())) for item, a in starts[:_TILES]]


def _tile_shape(volume: Shape, is_cube: bool) -> Shape:
    side = min(_SIDE, max(isqrt(_CUBE_VOXELS // volume[0]), SMALLEST)) if is_cube else _SIDE
    plane = [min(n, side) for n in volume[1:]]
    depth = volume[0] if is_cube else max(_VOXELS // prod(plane), _FEWEST_PLANES)
    return min(depth, volume[0]), *plane
