"""Whatever a user passes for a volume or a kernel, as the types that the rest works with."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigcp import io
from bigcp.chunked.internals import in_memory
from bigcp.errors import InputError
from bigcp.io.dataset.stack import Variables
from bigcp.io.formats.zarr.plate import Plate
from bigcp.io.formats.zarr.stores import is_zip
from bigcp.io.selection import Ranges, selected
from bigcp.jobs.faults import briefly, explained
from bigcp.jobs.guards import check_not_pending
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.tables import kernel_in
from bigcp.kernel import CPKernel, Gaussian, Optics
from bigcp.kernel.match import ByChannel
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.result import Result

# In the encoding: the variable that was asked for, which need not be the array's name.
CHOSEN = "chosen_variable"


def is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def open_path(
    path: PathLike,
    variable: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
    storage_options: StorageOptions = None,
    together: bool = True,
) -> xr.DataArray:
    """Unless a ``variable`` is chosen, those on one grid are opened ``together``, as one volume."""
    output = Output(path, storage_options=storage_options)
    with explained([output.location], early=True):
        check_not_pending(output)
        volume = briefly(
            lambda: (
                io.open_variables(path, dims, storage_options)
                if together and variable is None
                else io.open_volume(
                    path, variable=variable, dims=dims, storage_options=storage_options
                )
            )
        )
    volume.encoding[CHOSEN] = variable
    return volume


@dataclass(frozen=True)
class Input:
    """A path, and how to open it."""

    path: PathLike
    variable: str | None = None
    dims: str | Sequence[Hashable] | None = None
    storage_options: StorageOptions = field(default=None, repr=False)
    select: Ranges | None = None

    def open(self) -> xr.DataArray:
        whole = open_path(self.path, self.variable, self.dims, self.storage_options)
        return selected(whole, self.select)

    def plate(self) -> Plate | None:
        """The plate at the path, unless a part of it was asked for."""
        if self.variable is not None:
            return None
        output = Output(self.path, storage_options=self.storage_options)
        with explained([output.location], early=True):
            check_not_pending(output)
            plate = briefly(lambda: io.open_plate(self.path, self.storage_options))
        if plate and self.select:
            raise InputError(
                f"--select cuts one image, and {plate.file} is a plate; name a field too, as in "
                f"--variable {plate.fields[0]}"
            )
        return plate

    def open_field(self, name: str) -> xr.DataArray:
        """By a path of its own, so that its files are the field's and not the whole plate's."""
        plate = Location.of(self.path, self.storage_options)
        if is_zip(plate):
            return replace(self, variable=name).open()
        return replace(self, path=plate.child(name).url).open()


def as_volume(volume: Any, storage_options: StorageOptions = None) -> xr.DataArray:
    """A path, Dataset, DataArray, or a NumPy, Dask or zarr array."""
    if is_path(volume):
        return open_path(volume, storage_options=storage_options)
    if isinstance(volume, xr.Dataset):
        volume = _of_dataset(volume)
    elif not isinstance(volume, xr.DataArray):
        volume = xr.DataArray(_as_array(volume)).rename(None)
    if volume.dtype.kind not in "biuf":
        hint = "take its magnitude or real part" if volume.dtype.kind == "c" else "convert it"
        raise InputError(f"the volume holds {volume.dtype} values, not real numbers; {hint} first")
    decoded = io.decoded(volume)
    return decoded.compute() if in_memory(volume) and decoded.chunks else decoded


def parts_of(kernel: Any) -> list[Any]:
    """The kernels in a list of one for each channel. A list of numbers or planes is one kernel."""
    if not isinstance(kernel, list | tuple):
        return [kernel]
    if len(kernel) > 1 and any(isinstance(part, Optics) for part in kernel):
        raise InputError("one Optics serves all channels; give it a wavelength_nm for each")
    whole = (str, os.PathLike, CPKernel, Gaussian, Optics, Result)
    several = any(isinstance(part, whole) or getattr(part, "ndim", 0) == 3 for part in kernel)
    return list(kernel) if several else [kernel]


def as_known_kernel(kernel: Any, storage_options: StorageOptions = None) -> Any:
    """A path is a saved kernel, a result or a PSF in any format. An array is left as it is."""
    if len(parts := parts_of(kernel)) > 1:
        return ByChannel(as_known_kernel(part, storage_options) for part in parts)
    kernel = parts[0]
    if isinstance(kernel, Result):
        return kernel.kernel
    if not is_path(kernel):
        return kernel
    place = Location.of(kernel, storage_options)
    with explained([place]):
        if place.name.lower().endswith(".json"):
            return CPKernel.load(kernel, storage_options=dict(place.options))
        record = briefly(lambda: read_record(Output(kernel, storage_options=storage_options))) or {}
        if len(record.get("fields", ())) == 1:
            return as_known_kernel(place.child(record["fields"][0]).url, storage_options)
        if "fields" in record:
            raise InputError(
                f"{place} is a plate, with a kernel for each field; name one, as in "
                f"{place.child(record['fields'][0])}"
            )
        if "kernel" in record:
            return kernel_in(record, Output(kernel, storage_options=storage_options))
        return briefly(lambda: io.open_volume(kernel, storage_options=storage_options))


def _of_dataset(dataset: xr.Dataset) -> xr.DataArray:
    """Its only volume, or else its measured variables as one."""
    numeric = [v for v in dataset.data_vars.values() if v.dtype.kind in "biufc"]
    found = [v for v in numeric if v.ndim >= 3] or [
        v for v in numeric if v.ndim == 2 and min(v.shape) > 2
    ]
    if not found:
        raise InputError("the Dataset holds no numeric variable of two or more dimensions")
    if len(found) > 1 and (variables := Variables.among({"": dataset})):
        return variables.stacked()
    if len(found) > 1:
        raise InputError(
            f"the Dataset holds several volumes ({', '.join(str(v.name) for v in found)}), which "
            "look like flags, or each have channels of their own; choose one, as in "
            f'dataset["{found[0].name}"]'
        )
    volume = found[0].copy(deep=False)
    volume.encoding = {"global_attrs": dict(dataset.attrs), **volume.encoding}
    return volume


def _as_array(values: Any) -> Any:
    if isinstance(values, da.Array):
        if np.isnan(values.shape).any():
            raise InputError("the Dask array's size is unknown; call compute_chunk_sizes() first")
        return values
    if not isinstance(values, np.ndarray) and hasattr(values, "chunks"):  # zarr or h5py
        return da.from_array(values, values.chunks or "auto", name=False)
    try:
        array = np.asanyarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind in "OUS":
        raise InputError(f"a {type(values).__name__} is no volume; pass an array or a path")
    return array
