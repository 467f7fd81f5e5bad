"""The time and the disk that a whole run should need, from what a part of it took."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from time import perf_counter
from typing import Self

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike

from bigcp.chunked.plan import Plan
from bigcp.chunked.regions import Region, Shape, extent, widened
from bigcp.io.packing import Packing


@dataclass(frozen=True)
class Forecast:
    seconds: float
    threads: int  # that those are for
    zarr_bytes: int  # the most on disk at any time, if the output is zarr
    file_bytes: int  # and if it is not

    def times(self, count: int) -> Self:
        """For so many volumes, one after the other."""
        sizes = count * self.zarr_bytes, count * self.file_bytes
        return type(self)(count * self.seconds, self.threads, *sizes)


@dataclass(frozen=True)
class Stored:
    """What a voxel of the result costs to store."""

    zarr_bytes: float
    file_bytes: float
    seconds: float

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], like: xr.DataArray, dtype: DTypeLike | None) -> Self:
        """Another format is written, at worst uncompressed, from a zarr store of floats."""
        values = np.stack(parts)
        floats = _compressed(values)
        start = perf_counter()
        packed = Packing.for_output(like, dtype).encode(values)
        size = _compressed(packed)
        costs = size, floats + packed.nbytes, perf_counter() - start
        return cls(*(cost / values.size for cost in costs))


def _compressed(values: np.ndarray) -> int:
    chunks: dict[str, bytes] = {}
    zarr.create_array(chunks, data=values, chunks=values.shape)  # type: ignore[arg-type]
    return sum(len(chunk) for name, chunk in chunks.items() if name != "zarr.json")


def pace(tasks: int, threads: int) -> float:
    """The time that equal tasks take in waves, as a share of their time in a row.

    >>> pace(1, 4), pace(6, 4), pace(400, 4)
    (1.0, 0.3333333333333333, 0.25)
    """
    return ceil(tasks / threads) / tasks


def computed(plan: Plan, regions: Sequence[Region]) -> float:
    """The voxels that the whole volume computes, halos included, for each that these regions do."""
    padded = (widened(region, plan.halo, plan.shape) for region in regions)
    return plan.overhead * prod(plan.shape) / sum(prod(extent(region)) for region in padded)


def decoded(plan: Plan, regions: Sequence[Region], chunk: Shape) -> float:
    """The same for the voxels that are decoded, since a store gives only whole chunks."""

    def touched(region: Region) -> int:
        spans = zip(widened(region, plan.halo, plan.shape), chunk, plan.shape, strict=True)
        return prod(min(-(-s.stop // c) * c, n) - s.start // c * c for s, c, n in spans)

    return plan.read_amplification * prod(plan.shape) / sum(map(touched, regions))
