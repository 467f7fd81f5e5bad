"""Boxes in a volume: the grid of blocks, and their halos."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product

Region = tuple[slice, ...]
Shape = tuple[int, ...]
Chunks = tuple[tuple[int, ...], ...]


def extent(region: Region) -> Shape:
    return tuple(s.stop - s.start for s in region)


def tiles(edges: Sequence[Sequence[int]]) -> Iterator[Region]:
    """The boxes between consecutive edges on each axis, in C order."""
    return product(*([slice(a, b) for a, b in pairwise(axis)] for axis in edges))


def regions_of(grid: Chunks) -> Iterator[Region]:
    return tiles([list(accumulate(sizes, initial=0)) for sizes in grid])


def widened(region: Region, halo: Sequence[int], shape: Shape) -> Region:
    """The region with a halo on its last axes, clipped to the volume."""
    depths = (0,) * (len(shape) - len(halo)) + tuple(halo)
    spans = zip(region, depths, shape, strict=True)
    return tuple(slice(max(s.start - h, 0), min(s.stop + h, n)) for s, h, n in spans)


def snapped(region: Region, steps: Sequence[int], shape: Shape) -> Region:
    """The region, grown to multiples of these steps on its last axes, and clipped to the volume."""
    spans = zip(region, (1,) * (len(shape) - len(steps)) + tuple(steps), shape, strict=True)
    return tuple(slice(s.start // k * k, min(-(-s.stop // k) * k, n)) for s, k, n in spans)


def intersection(a: Region, b: Region) -> Region:
    spans = zip(a, b, strict=True)
    return tuple(slice(max(s.start, t.start), min(s.stop, t.stop)) for s, t in spans)


def inside(region: Region, outer: Region) -> Region:
    """The index of ``region`` in an array that holds ``outer``."""
    spans = zip(region, outer, strict=True)
    return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in spans)
