"""The display window of each channel of an OME-Zarr image, from the values that were written."""

import itertools
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import zarr

from bigcp import progress
from bigcp.chunked.regions import Region
from bigcp.io import stream
from bigcp.io.packing import Packing

_BATCH = 1024


def fitted(
    channels: Sequence[dict[str, Any]],
    which: Sequence[int],
    image: zarr.Array,
    axis: int,
    packing: Packing,
) -> list[dict[str, Any]]:
    """OMERO's ``channels``, of which those numbered ``which`` show all that they hold."""
    ends, found = _ranges(image, axis, packing), list(channels)
    for at in which:
        start, end = ends[at].tolist() if np.isfinite(ends[at]).all() else (0, 1)
        end = end if end > start else start + max(abs(start), 1)  # viewers divide by the width
        low, high = start, end
        if packing.dtype.kind in "iu":
            limits = np.iinfo(packing.dtype)
            low, high = int(limits.min), int(limits.max)
            start, end = min(int(start), high - 1), min(int(end), high)
        found[at] = found[at] | {"window": {"min": low, "max": high, "start": start, "end": end}}
    return found


def _ranges(image: zarr.Array, axis: int, packing: Packing) -> np.ndarray:
    """The least and the most of each channel."""
    ends = np.tile([np.inf, -np.inf], (image.shape[axis], 1))
    regions, measure = stream.tiles(image.shape, image.chunks), dask.delayed(_range, pure=False)
    with progress.stage("finding the display range", image.nchunks) as advance:
        while batch := list(itertools.islice(regions, _BATCH)):
            found = dask.compute(*(measure(image, region, axis, packing) for region in batch))
            for region, (least, most) in zip(batch, found, strict=True):
                own = ends[region[axis]]
                own[:, 0], own[:, 1] = np.minimum(own[:, 0], least), np.maximum(own[:, 1], most)
            advance(len(batch))
    return ends


def _range(
    image: zarr.Array, region: Region, axis: int, packing: Packing
) -> tuple[np.ndarray, np.ndarray]:
    values = packing.decode(np.asarray(image[region]))
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    how: Any = {"axis": tuple(set(range(values.ndim)) - {axis}), "where": np.isfinite(values)}
    return values.min(initial=np.inf, **how), values.max(initial=-np.inf, **how)
