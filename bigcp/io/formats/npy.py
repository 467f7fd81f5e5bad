"""NumPy's .npy files: a shape, a type and the values. Nothing in them is ever unpickled."""

import numpy as np
import xarray as xr

from bigcp.io import choice, inventory, losses
from bigcp.io.raw import Raw
from bigcp.io.target import Target
from bigcp.labels.kinds import is_placeholder
from bigcp.location import Location


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with file.open() as source:
        if np.lib.format.read_magic(source) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(source)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(source)
        offset = source.tell()
    order = range(len(shape))[:: -1 if fortran else 1]
    return Raw.packed(file, offset, shape, dtype, order).stored().labelled()


def read_record(file: Location) -> None:
    """The format has no room for one."""


def check(volume: xr.DataArray, target: Target) -> None:
    target.refuse_packing(".npy", scale=True, fill=not target.packing.is_implied)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    names = [] if all(map(is_placeholder, volume.dims)) else ["the names of the axes"]
    return losses.cannot_hold(".npy", [*names, *inventory.all_but(volume)])


def write(volume: xr.DataArray, target: Target) -> None:
    dtype = target.packing.dtype
    with target.path.open("wb") as sink:
        header = {"descr": dtype.str, "fortran_order": False, "shape": volume.shape}
        np.lib.format.write_array_header_1_0(sink, header)
        offset = sink.tell()
    raw = Raw.packed(target.file, offset, volume.shape, dtype)
    raw.fill(volume.data, target.packing.as_stated())
