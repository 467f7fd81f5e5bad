"""The time and the disk that a whole run should need, from what a part of it took."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike

from bigcp import io
from bigcp.chunked.plan import Plan
from bigcp.chunked.regions import Region, Shape, extent, widened
from bigcp.errors import InputError
from bigcp.io.encoder import Encoder
from bigcp.io.formats.zarr.write import compressor
from bigcp.io.packing import Packing
from bigcp.jobs.resume.streaming_encoder import BLOCKS_PER_THREAD


@dataclass(frozen=True)
class Forecast:
    seconds: float
    threads: int  # that those are for
    zarr_bytes: int  # the most on disk at any time, if the output is zarr
    file_bytes: int  # if it is another format
    mp4_bytes: int | None = None  # and if it is an mp4, for a volume that can be one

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


@dataclass(frozen=True)
class Encoded:
    """What a voxel of the result costs as an mp4."""

    mp4_bytes: float
    waiting_bytes: float  # in the store, until it is encoded
    seconds: float

    @classmethod
    def of(
        cls,
        parts: Sequence[np.ndarray],
        like: xr.DataArray,
        dtype: DTypeLike | None,
        asked: Encoder,
    ) -> Self | None:
        """From a (time, y, x) part of each channel. None if they make no video."""
        packing, (_, rows, columns) = Packing.for_output(like, dtype or "same"), parts[0].shape
        # An odd side would be stored with all of its colour, which the whole frame seldom is.
        frames = np.stack(parts, axis=-1)[:, : rows // 2 * 2 or 1, : columns // 2 * 2 or 1]
        clip = xr.DataArray(packing.encode(frames), dims=("time", "y", "x", "channel"))
        with TemporaryDirectory() as folder:
            file, start = Path(folder, "trial.mp4"), perf_counter()
            try:
                asked.check(file)
                pictures = asked.applied(clip[..., 0] if len(parts) == 1 else clip)
                io.write_volume(pictures, file, dtype=clip.dtype)
            except InputError:
                return None
            seconds, size = perf_counter() - start, file.stat().st_size
        waiting = _compressed(np.moveaxis(clip.values, -1, 0), is_scratch=True)
        return cls(*(cost / clip.size for cost in (size, waiting, seconds)))

    def most_bytes(self, voxels: int, plan: Plan) -> int:
        """The pieces, the file that they are joined into, and two runs of frames that wait."""
        slabs = len(plan.grid[-3])
        run = ceil(BLOCKS_PER_THREAD * plan.resources.threads * slabs / plan.tasks) / slabs
        return round(voxels * (2 * self.mp4_bytes + min(2 * run, 1) * self.waiting_bytes))


def _compressed(values: np.ndarray, is_scratch: bool = False) -> int:
    """The bytes of (channel, ...) values, with a chunk for each channel as in the output."""
    chunks: Any = {}
    codec = compressor(values.dtype, is_scratch=is_scratch)
    zarr.create_array(chunks, data=values, chunks=(1, *values.shape[1:]), compressors=codec)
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
