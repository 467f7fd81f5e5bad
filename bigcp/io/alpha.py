"""An alpha band is no part of the scene. It travels beside the colours, as a lazy coordinate."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from bigcp.io import stream

NAME = "alpha"


def is_in(volume: xr.DataArray) -> bool:
    """Other coordinates of this name, such as an angle for each frame, have fewer axes."""
    return NAME in volume.coords and volume.coords[NAME].ndim >= max(volume.ndim - 1, 2)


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
