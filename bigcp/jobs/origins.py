"""The files and stores that a volume reads from, even after it was sliced or calculated with."""

import copyreg
import io
import os
import pickle
import sys
import threading
import types
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import FsspecStore, LocalStore, ZipStore

from bigcp.location import Location

LONGEST_PATH = 4096
_CONTAINERS = (list, tuple, set, frozenset)
# These lead to no file, or else to everything in the process.
_DEAD_ENDS = (
    *(str, bytes, bytearray, memoryview, int, float, complex, slice, range, types.NoneType),
    *(np.ndarray, np.generic, np.dtype, Path, type, types.ModuleType, weakref.ref, io.IOBase),
    *(type(threading.Lock()), type(threading.RLock()), threading.local),
)


def origins(volume: xr.DataArray) -> list[Location]:
    """All that it may come from, with the files that its functions have been told of."""
    return named_origins(volume) + _search(volume, in_functions=True)


def named_origins(volume: xr.DataArray) -> list[Location]:
    """Where its reader says that it came from, even if it has been loaded since."""
    named = [volume.encoding.get("source"), *volume.encoding.get("files", [])]
    return [Location.of(path) for path in named if isinstance(path, str | os.PathLike) and path]


def read_origins(volume: xr.DataArray) -> list[Location]:
    """What computing it would read, each with the options that open it."""
    return _search(volume, in_functions=False)


def _search(volume: xr.DataArray, in_functions: bool) -> list[Location]:
    """Visit what pickling the values would visit, and go on past whatever does not pickle."""
    values = volume.variable.copy(deep=False)
    values.attrs, values.encoding = {}, {}
    found: dict[str, Location] = {}
    seen: dict[int, Any] = {}  # holds each object, or another could be given its id
    pending: list[Any] = [values]
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if location := _location(item):
            found.setdefault(location.url, location)
        elif isinstance(item, types.FunctionType):
            pending.extend(_captured(item) if in_functions else ())
        elif not isinstance(item, _DEAD_ENDS):
            pending.extend(reversed(list(_parts(item))))
    return list(found.values())


def _parts(item: Any) -> Iterable[Any]:
    if type(item) in _CONTAINERS:
        return item
    if type(item) in (dict, types.MappingProxyType):
        return [*item, *item.values()]
    reduce = copyreg.dispatch_table.get(type(item))
    try:
        recipe = reduce(item) if reduce else item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except Exception as error:  # each library refuses to be pickled in a way of its own
        if attributes := getattr(item, "__dict__", None):
            return attributes.values()
        warnings.warn(
            f"bigcp cannot tell which file a {type(item).__name__} in the volume reads ({error}), "
            "so it cannot keep an output from replacing that file",
            stacklevel=2,
        )
        return ()
    if isinstance(recipe, str):  # a global, by name
        return ()
    return [*recipe[1:3], *(entry for entries in recipe[3:5] for entry in entries or ())]


def _captured(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents


def _location(item: Any) -> Location | None:
    if isinstance(item, Location):
        return item
    if isinstance(item, LocalStore):
        return Location.of(item.root)
    if isinstance(item, ZipStore):
        return Location.of(item.path)
    if isinstance(item, FsspecStore):
        fs = getattr(item.fs, "sync_fs", item.fs)
        options = {k: v for k, v in fs.storage_options.items() if k != "asynchronous"}
        return Location.of(fs.unstrip_protocol(item.path), options)
    if isinstance(item, np.ndarray):
        return _mapped_file(item)
    if isinstance(item, str | Path):
        return Location.of(item) if _is_file(item) else None
    name = _name_of_handle(item)
    return Location.of(name) if isinstance(name, str | Path) and name else None


def _name_of_handle(item: Any) -> Any:
    """Open files do not pickle, but know their names."""
    if isinstance(item, io.FileIO | io.BufferedReader | io.BufferedRandom):
        return getattr(item, "name", None)
    if _is_a(item, "h5py", "Dataset"):
        return item.file.filename
    if _is_a(item, "netCDF4", "Variable"):
        return item.group().filepath()
    if _is_a(item, "netCDF4", "Dataset"):
        return item.filepath()
    return item.name if _is_a(item, "rasterio.io", "DatasetReader") else None


def _is_a(item: Any, module: str, name: str) -> bool:
    """Without importing the module: if no one has, nothing is of its types."""
    return module in sys.modules and isinstance(item, getattr(sys.modules[module], name))


def _mapped_file(array: Any) -> Location | None:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename:
            return Location.of(array.filename)
        array = array.base
    return None


def _is_file(path: str | Path) -> bool:
    text = str(path)
    return len(text) < LONGEST_PATH and os.path.isabs(text) and os.path.isfile(text)  # noqa: PTH113, PTH117
