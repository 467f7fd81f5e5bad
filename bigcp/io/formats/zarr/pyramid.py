"""The coarser levels of an OME-Zarr image, each the mean of 2×2 samples of the one before."""

import itertools
from collections.abc import Sequence

import dask
import numpy as np
import zarr

from bigcp import progress
from bigcp.chunked.regions import Region
from bigcp.chunked.submit import settle
from bigcp.io import stream
from bigcp.io.packing import Packing

_BATCH = 1024
_SMALLEST_SIDE = 256


def level_chunks(chunks: Sequence[int], shape: Sequence[int], level: int) -> tuple[int, ...]:
    """Chunks shrink with the levels, so that filling one reads no more than a full-size chunk."""
    plane = [max(-(-side // 2**level), min(side, _SMALLEST_SIDE)) for side in chunks[-2:]]
    return tuple(map(min, (*chunks[:-2], *plane), shape))


def fill(levels: Sequence[zarr.Array], packing: Packing) -> None:
    for fine, coarse in itertools.pairwise(levels):
        regions = stream.tiles(coarse.shape, coarse.chunks)
        shrink = dask.delayed(_shrink, pure=False)
        with progress.stage("building the pyramid", coarse.nchunks) as advance:
            while batch := list(itertools.islice(regions, _BATCH)):
                settle([shrink(fine, coarse, region, packing) for region in batch])
                advance(len(batch))


def _shrink(fine: zarr.Array, coarse: zarr.Array, region: Region, packing: Packing) -> None:
    doubled = (*region[:-2], *(slice(2 * span.start, 2 * span.stop) for span in region[-2:]))
    values = packing.decode(np.asarray(fine[doubled]))
    means = np.empty((*values.shape[:-2], *(-(-n // 2) for n in values.shape[-2:])), packing.dtype)
    for index in np.ndindex(values.shape[:-2]):
        means[index] = packing.encode(_halved(values[index]))
    coarse[region] = means


def _halved(plane: np.ndarray) -> np.ndarray:
    padded = np.pad(plane, [(0, side % 2) for side in plane.shape], mode="edge")
    corners = np.array([padded[row::2, column::2] for row in (0, 1) for column in (0, 1)], float)
    counts = np.isfinite(corners).sum(axis=0)
    return np.nansum(corners, axis=0) / np.where(counts, counts, np.nan)
