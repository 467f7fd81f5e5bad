"""Read any region inside one task, a bounded piece at a time, whatever the store's chunks are."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import dask.core
import numpy as np

from bigcp.chunked.internals import Recipe
from bigcp.chunked.regions import Region, Shape, extent, inside, intersection, tiles

_PIECE_CHUNKS, _LEAST_PIECE, _LARGEST_PIECE = 16, 2**19, 2**22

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


@dataclass(frozen=True, eq=False)
class StoreReader:
    """Asks an array-like for just the samples that are needed."""

    stored: Any
    chunk_shape: Shape
    dtype: np.dtype

    def within(self, region: Region) -> "StoreReader":
        return self

    def read(self, region: Region) -> np.ndarray:
        pieces = ((place, np.asanyarray(self.stored[place])) for place in self._requests(region))
        return assemble(region, self.dtype, pieces)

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

    def within(self, region: Region) -> "GraphReader":
        """A reader of ``region`` alone, small enough to travel with its task."""
        keys = [(self.name, *index) for index, _ in touched(region, self.edges)]
        return GraphReader(self.recipe.only(keys), self.name, self.edges, self.dtype)

    def read(self, region: Region) -> np.ndarray:
        pieces = ((place, self._chunk(index)) for index, place in touched(region, self.edges))
        return assemble(region, self.dtype, pieces)

    def _chunk(self, index: Shape) -> np.ndarray:
        key = (self.name, *index)
        return np.asanyarray(dask.core.get(self.recipe.tasks([key]), [key])[0])


Reader = StoreReader | GraphReader
