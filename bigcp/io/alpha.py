"""An alpha band is no part of the scene. It travels beside the colours, as a lazy coordinate."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region
from bigcp.io import stream
from bigcp.io.lazy import Read, Stored
from bigcp.io.packing import Packing

NAME = "alpha"
# In the record. A file of ours without it may have a fourth band of data that is tagged as alpha.
MARK = "has_alpha_band"
_SAMPLE_SIDE = 512


def is_in(volume: xr.DataArray) -> bool:
    """Other coordinates of this name, such as an angle for each frame, have fewer axes."""
    return NAME in volume.coords and volume.coords[NAME].ndim >= max(volume.ndim - 1, 2)


def middle(plane: Sequence[int]) -> Region:
    """The part of a plane of this shape that `is_opacity` needs to see."""
    return tuple(
        slice(max(n - _SAMPLE_SIDE, 0) // 2, min((n + _SAMPLE_SIDE) // 2, n)) for n in plane
    )


def is_opacity(sample: np.ndarray) -> bool:
    """GDAL and tifffile call a fourth band alpha unless told otherwise, even if it is infrared.

    Where a picture shows at all, a true one is mostly at its highest value.
    """
    shown = sample[sample > 0]
    return not shown.size or bool(np.mean(shown == shown.max()) >= 0.1)


def joined(volume: xr.DataArray, dim: Hashable, dtype: np.dtype) -> xr.Variable:
    """The values with the alpha band after the others along ``dim``, to be stored as ``dtype``."""
    band = volume.coords[NAME].variable.set_dims({**volume.sizes, dim: 1})
    opacity = stream.as_dask(band.data)
    if band.dtype.kind == dtype.kind == "u" and band.dtype != dtype:  # opaque is the type's top
        opacity = opacity * (np.iinfo(dtype).max / np.iinfo(band.dtype).max)
    values = [stream.as_dask(volume.data), opacity]
    return xr.Variable(volume.dims, da.concatenate(values, volume.get_axis_num(dim)))


def split(stored: Stored, dims: Sequence[Hashable | None], axis: int, at: int) -> xr.DataArray:
    """The samples along ``axis``, of which the one ``at`` is alpha. One grey sample is no axis."""
    others = [sample for sample in range(stored.shape[axis]) if sample != at]
    names = stored.labelled(dims).dims
    flat = names[:axis] + names[axis + 1 :]
    volume = some(stored, axis, others if len(others) > 1 else others[0]).labelled(
        names if len(others) > 1 else flat
    )
    plain = replace(stored, packing=Packing.of(stored.packing.dtype))
    volume.coords[NAME] = (flat, some(plain, axis, at).to_dask())
    return volume


def some(stored: Stored, axis: int, picks: int | list[int]) -> Stored:
    """Like ``take``, but any region of it can still be read by itself."""
    kept = () if isinstance(picks, int) else (len(picks),)
    shape, chunks = (
        (*sizes[:axis], *(min(n, sizes[axis]) for n in kept), *sizes[axis + 1 :])
        for sizes in (stored.shape, stored.chunks)
    )
    return replace(stored, read=_Some(stored.read, axis, picks), shape=shape, chunks=chunks)


@dataclass(frozen=True)
class _Some:
    read: Read
    axis: int
    picks: int | list[int]

    def __call__(self, region: Region) -> np.ndarray:
        before, after = region[: self.axis], region[self.axis :]
        wanted = np.array(self.picks)
        if wanted.ndim:
            wanted, after = wanted[after[0]], after[1:]
        low, high = int(wanted.min()), int(wanted.max())
        return self.read((*before, slice(low, high + 1), *after)).take(wanted - low, self.axis)
