"""A bounded, seeded sample of blocks, from which a few numbers are learnt.

The workers read it. What is kept comes to this process, since learning takes dozens of small
rounds, and each would cost more to schedule on a cluster than to compute.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import isqrt, prod
from operator import call
from typing import Any, Self, cast

import dask
import numpy as np
from dask.delayed import Delayed

from bigcp.chunked.regions import Region, Shape, extent
from bigcp.chunked.resources import local_threads
from bigcp.chunked.source import Source
from bigcp.numerics.native import thread_pool

BlockFunction = Callable[[Any], Any]
Block = Delayed | Callable[[], Any]  # still to be read by a worker, or here

_DEPTH, _SIDE = 32, 64
_MOST_VOXELS = 2**19  # in a block that holds a whole first axis
_KEPT, _ROUND, _MOST_TRIED = 16, 24, 240
_FAN_IN = 8


def _itself(block: Any) -> Any:
    return block


@dataclass(frozen=True)
class Sample:
    """The blocks are in order of merit, the best first."""

    blocks: Sequence[Block]
    shape: Shape  # of each block
    corners: Sequence[Shape]  # where each starts, on the last three axes
    items: Sequence[Region]  # and which volume of a batch it is from

    @classmethod
    def at(cls, source: Source, regions: Sequence[Region], keep: bool = True) -> Self:
        """These regions, all of one shape. Unless they are kept, each use reads them again."""
        shape = extent(regions[0])[-3:]
        blocks = [source.delayed(region).reshape(shape) for region in regions]
        return cls(_kept(blocks, regions, source) if keep else blocks, shape, *_places(regions))

    @classmethod
    def first(cls, source: Source, count: int, channels: int) -> Self:
        """The first places that ``draw`` tries, of a source whose blocks hold several channels."""
        shape = _block_shape(source.shape[-3:], whole_depth=False)
        regions = _spread(source.shape, shape)[:count]
        blocks = [source.delayed(region).reshape(channels, *shape) for region in regions]
        return cls(_kept(blocks, regions, source), shape, *_places(regions))

    @classmethod
    def draw(cls, source: Source, merit: Callable[[np.ndarray], float], whole_depth: bool) -> Self:
        """Keep the best of blocks spread over the volume; look further while most have no merit.

        The places depend on the volume's shape alone, never on its chunks.
        """
        shape = _block_shape(source.shape[-3:], whole_depth)
        regions = _spread(source.shape, shape)
        scored: list[tuple[float, Block, Shape, Region]] = []
        for start in range(0, len(regions), _ROUND):
            drawn = cls.at(source, regions[start : start + _ROUND])
            scored += zip(
                drawn.collect(merit), drawn.blocks, drawn.corners, drawn.items, strict=True
            )
            scored = sorted(scored, key=lambda entry: -entry[0])[:_KEPT]
            if sum(score > 0 for score, *_ in scored) >= _KEPT // 2:
                break
        _, blocks, corners, items = zip(
            *([s for s in scored if s[0] > 0] or scored[:1]), strict=True
        )
        return cls(blocks, shape, corners, items)

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, which: slice) -> Self:
        return self._only(range(len(self))[which])

    def among(self, shares: np.ndarray) -> Self:
        """Without the blocks whose share of something is under a third of the largest."""
        return self._only(np.flatnonzero(3 * shares >= shares.max()).tolist())

    def map(self, function: BlockFunction) -> Self:
        return replace(self, blocks=list(map(_held, self.collect(function))))

    def placed(self, function: Callable[[Any, Shape], Any], keep: bool = True) -> Self:
        """``map`` for a function that is also told where the block starts."""
        pairs = zip(self.blocks, self.corners, strict=True)
        later = replace(self, blocks=[_then(function, *pair) for pair in pairs])
        return later.map(_itself) if keep else later

    def collect(self, function: BlockFunction = _itself) -> list[Any]:
        """A small result from every block."""
        each = [_then(function, block) for block in self.blocks]
        if self._is_remote:
            return list(dask.compute(*each))
        with thread_pool.using(local_threads()):
            return thread_pool.each(call, each)

    def pool(self, function: BlockFunction, finish: Callable[[list[Any]], Any]) -> Any:
        """``finish`` of every block's result, worked out where those are."""
        if not self._is_remote:
            return finish(self.collect(function))
        return _task(finish)([_then(function, block) for block in self.blocks]).compute()

    def sum(self, function: BlockFunction) -> np.ndarray:
        """The float64 sum of every block's result, added in a fixed order."""
        if not self._is_remote:
            return _add(self.collect(function))
        level = [_then(function, block) for block in self.blocks]
        while True:
            level = [_task(_add)(level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
            if len(level) == 1:
                return np.asarray(dask.compute(*level)[0])

    @property
    def _is_remote(self) -> bool:
        return any(isinstance(block, Delayed) for block in self.blocks)

    def _only(self, kept: Sequence[int]) -> Self:
        blocks, corners = [self.blocks[n] for n in kept], [self.corners[n] for n in kept]
        return type(self)(blocks, self.shape, corners, [self.items[n] for n in kept])


def _held(values: Any) -> Block:
    return lambda: values


def _then(function: Callable[..., Any], block: Block, *more: Any) -> Block:
    if isinstance(block, Delayed):
        return cast(Delayed, _task(function)(block, *more))
    return lambda: function(block(), *more)


def _kept(blocks: list[Delayed], regions: Sequence[Region], source: Source) -> Sequence[Block]:
    """A video's blocks are read in the order of time, since to go back is to decode again."""
    if not source.sequential:
        return tuple(map(_held, dask.compute(*blocks)))
    order = sorted(range(len(blocks)), key=lambda n: regions[n][-3].start)
    kept, threads = dict[int, Any](), local_threads()
    for start in range(0, len(order), threads):
        wave = order[start : start + threads]
        kept.update(zip(wave, dask.compute(*(blocks[n] for n in wave)), strict=True))
    return tuple(_held(kept[n]) for n in range(len(blocks)))


def _places(regions: Sequence[Region]) -> tuple[list[Shape], list[Region]]:
    corners = [tuple(span.start for span in region[-3:]) for region in regions]
    return corners, [region[:-3] for region in regions]


def _task(function: Callable[..., Any]) -> Any:
    return dask.delayed(function, pure=False, traverse=False)


def _add(parts: list[Any]) -> np.ndarray:
    return np.asarray(np.sum(parts, axis=0, dtype=np.float64))


def _block_shape(volume: Shape, whole_depth: bool) -> Shape:
    """About 32 × 64 × 64; wider where the volume is shallow, and stretched to tile a short axis."""

    def fitted(length: int, wanted: int) -> int:
        return length // max(round(length / wanted), 1)

    depth = volume[0] if whole_depth else fitted(volume[0], _DEPTH)
    side = max(isqrt(_DEPTH * _SIDE**2 // depth), min(_SIDE, isqrt(_MOST_VOXELS // depth)), 16)
    return depth, fitted(volume[1], side), fitted(volume[2], side)


def _spread(volume: Shape, block: Shape) -> list[Region]:
    """Distinct tiles, in an order of which every beginning covers the volume evenly."""
    block = (1,) * (len(volume) - 3) + block
    counts = [n // b for n, b in zip(volume, block, strict=True)]
    # Multiples of the square roots of primes, modulo 1, fill a box without clumps.
    steps = np.sqrt(np.resize([2, 3, 5, 7, 11, 13, 17, 19], len(counts)))
    points = (0.5 + np.outer(np.arange(16 * _MOST_TRIED), steps)) % 1
    tiles = dict.fromkeys(map(tuple, (points * counts).astype(int).tolist()))
    return [
        tuple(slice(i * b, (i + 1) * b) for i, b in zip(tile, block, strict=True))
        for tile in list(tiles)[: min(_MOST_TRIED, prod(counts))]
    ]
