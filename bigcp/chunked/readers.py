"""Read any region inside one task, a bounded piece at a time, whatever the store's chunks are."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any
from uuid import uuid4

import dask.core
import numpy as np

from bigcp.chunked import chunk_cache
from bigcp.chunked.internals import Recipe
from bigcp.chunked.regions import Region, Shape, extent, inside, intersection, tiles

_PIECE_CHUNKS, _LEAST_PIECE, _LARGEST_PIECE = 16, 2**19, 2**22
_WASTEFUL = 2  # times the region
_GROUP = 8

Piece = tuple[Region, Any]


def piece_voxels(chunk_voxels: int) -> int:
    """The most that one request decodes: enough chunks to fetch side by side, or one large one."""
    return max(chunk_voxels, min(max(_PIECE_CHUNKS * chunk_voxels, _LEAST_PIECE), _LARGEST_PIECE))


def assemble(region: Region, dtype: np.dtype, pieces: Iterable[Piece]) -> np.ndarray:
    """The floats in ``region``, from pieces that cover it. Whatever is missing becomes NaN."""
    block = np.empty(extent(region), dtype)
    try:
        for place, values in pieces:
            common = intersection(place, region)
            _copy(values[inside(common, place)], block[inside(common, region)])
            del values  # before the next piece is decoded
    except Exception as error:
        spans = ", ".join(f"{s.start}:{s.stop}" for s in region)
        error.add_note(f"while reading samples {spans} of the input")
        raise
    return block


def _copy(values: Any, target: np.ndarray) -> None:
    target[...] = values
    if isinstance(values, np.ma.MaskedArray):
        target[np.ma.getmaskarray(values)] = np.nan
    if values.dtype.kind == "f":
        target[np.isinf(target)] = np.nan


def touched(region: Region, edges: Sequence[Sequence[int]]) -> Iterator[tuple[Shape, Region]]:
    """The index and place of each chunk that holds some of ``region``."""
    spans = zip(region, edges, strict=True)
    ranges = [range(bisect_right(e, s.start) - 1, bisect_left(e, s.stop)) for s, e in spans]
    for index in product(*ranges):
        yield index, tuple(slice(e[i], e[i + 1]) for i, e in zip(index, edges, strict=True))


def _is_wasteful(chunk: Shape, region: Region) -> bool:
    """Whether a chunk is so much larger than the region that other regions will want the rest."""
    return prod(max(c / n, 1) for c, n in zip(chunk, extent(region), strict=True)) >= _WASTEFUL


def _cached(
    token: str, region: Region, places: Iterable[Region], decode: Callable[[Region], Any], size: int
) -> Iterator[Piece]:
    """Of a region whose chunks overflow the cache, only the first go in, and so stay there.

    What another thread is decoding comes last, so that both have work meanwhile.
    """

    def key(place: Region) -> Hashable:
        return (token, *(s.start for s in place))

    def taken(place: Region) -> Piece:
        common = intersection(place, region)
        return common, chunk_cache.take(
            key(place), partial(_plain, decode, place), inside(common, place)
        )

    room, later = chunk_cache.capacity() // size, []
    for place in places:
        room -= prod(extent(place))
        if room < 0:
            yield place, decode(place)
        elif chunk_cache.is_being_decoded(key(place)):
            later.append(place)
        else:
            yield taken(place)
    yield from map(taken, later)


def _plain(decode: Callable[[Region], Any], place: Region) -> np.ndarray:
    values = decode(place)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    return np.asarray(values)


def _new_token() -> str:
    return uuid4().hex


@dataclass(frozen=True, eq=False)
class StoreReader:
    """Asks an array-like for just the samples that are needed, if it can give them cheaply."""

    stored: Any
    chunk_shape: Shape
    dtype: np.dtype
    sequential: bool = False  # going back to a chunk costs many others
    token: str = field(default_factory=_new_token)

    def within(self, region: Region) -> "StoreReader":
        return self

    def read(self, region: Region) -> np.ndarray:
        pieces: Iterable[Piece]
        in_part = getattr(self.stored, "in_part", isinstance(self.stored, np.ndarray))
        if self.sequential or (_is_wasteful(self.chunk_shape, region) and not in_part):
            size = self.stored.dtype.itemsize
            pieces = _cached(self.token, region, self._groups(region), self._decode, size)
        else:
            pieces = ((place, self._decode(place)) for place in self._requests(region))
        return assemble(region, self.dtype, pieces)

    def _decode(self, place: Region) -> Any:
        return np.asanyarray(self.stored[place])

    def _groups(self, region: Region) -> Iterator[Region]:
        """A few planes are fetched side by side, and always the same ones."""
        sides = list(self.chunk_shape)
        room = piece_voxels(prod(sides)) // prod(sides)
        if thin := [axis for axis, n in enumerate(sides) if n == 1 and axis >= len(sides) - 3]:
            sides[thin[0]] = min(room, _GROUP)
        axes = zip(region, sides, self.stored.shape, strict=True)
        return tiles(
            [
                [*range(s.start // side * side, s.stop, side), min(-(-s.stop // side) * side, n)]
                for s, side, n in axes
            ]
        )

    def _requests(self, region: Region) -> Iterator[Region]:
        room = piece_voxels(prod(self.chunk_shape)) // prod(self.chunk_shape)
        edges: list[list[int]] = []
        for span, size in zip(region[::-1], self.chunk_shape[::-1], strict=True):
            starts = range(span.start // size * size, span.stop, size)
            together = max(min(room, len(starts)), 1)
            room //= together
            edges.insert(0, [span.start, *starts[together::together], span.stop])
        return tiles(edges)


@dataclass(frozen=True, eq=False)
class GraphReader:
    """Computes the chunks of a Dask array one after another, keeping only what is needed."""

    recipe: Recipe
    name: str
    edges: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    stored_size: int  # of one of the array's own values
    sequential: bool = False
    token: str = field(default_factory=_new_token)

    def within(self, region: Region) -> "GraphReader":
        """A reader of ``region`` alone, small enough to travel with its task."""
        keys = [(self.name, *index) for index, _ in touched(region, self.edges)]
        return replace(self, recipe=self.recipe.only(keys))

    def read(self, region: Region) -> np.ndarray:
        places = [place for _, place in touched(region, self.edges)]
        pieces: Iterable[Piece]
        if self.sequential or _is_wasteful(extent(places[0]), region):
            pieces = _cached(self.token, region, places, self._decode, self.stored_size)
        else:
            pieces = ((place, self._decode(place)) for place in places)
        return assemble(region, self.dtype, pieces)

    def _decode(self, place: Region) -> Any:
        key = (self.name, *next(touched(place, self.edges))[0])
        return np.asanyarray(dask.core.get(self.recipe.tasks([key]), [key])[0])


@dataclass(frozen=True, eq=False)
class MixedReader:
    """Reads some of the channels on another reader's first axis, and mixes them."""

    whole: "Reader"
    channels: slice
    mix: Callable[[np.ndarray], np.ndarray]

    def read(self, region: Region) -> np.ndarray:
        return self.mix(self.whole.read((self.channels, *region)))

    def within(self, region: Region) -> "MixedReader":
        return replace(self, whole=self.whole.within((self.channels, *region)))


Reader = StoreReader | GraphReader | MixedReader
