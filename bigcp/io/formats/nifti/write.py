"""Write NIfTI, with an affine that follows any crop or stride of the volume."""

import gzip
import shutil
from collections.abc import Hashable
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes, inventory, losses
from bigcp.io.axes import Spacing
from bigcp.io.formats.nifti import read as nifti
from bigcp.io.raw import Raw
from bigcp.io.target import Target
from bigcp.labels.kinds import is_placeholder
from bigcp.location import Location

_LENGTHS = {"meter": "meter", "millimeter": "mm", "micrometer": "micron"}
_LONGEST_NIFTI1_AXIS = 32767
_COMMENT = 6

Dims = list[Hashable | None]


def check(volume: xr.DataArray, target: Target) -> None:
    if len(_dims(volume)) > 7:
        raise InputError(f"NIfTI holds seven axes, not {volume.ndim}; write .zarr or .nc")
    target.refuse_types(
        "NIfTI", "float32 float64 uint8 uint16 uint32 uint64 int8 int16 int32 int64"
    )
    target.refuse_packing("NIfTI", fill=not target.packing.is_implied)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    kept: list[Hashable] = ["affine", "qform", "sform_code", "qform_code", "nifti_extensions"]
    for axis, dim in enumerate(_dims(volume)):
        spacing = None if dim is None else axes.spacing_of(volume, dim)
        is_time = axis == 3 and dim is not None and axes.letter_of(volume, dim) == "T"
        units = axes.LENGTHS if axis < 3 else axes.DURATIONS if is_time else {}
        has_start = axis < 3 or is_time
        if spacing and spacing.unit in (None, *units) and (has_start or not spacing.start):
            kept += [dim] * (volume[dim].dtype.kind != "M")
    kept += [
        name
        for name, coord in volume.coords.items()
        if not coord.ndim and "nifti_axis" in coord.attrs
    ]
    lost = inventory.all_but(volume, [*kept, *nifti.NUMBERS, *nifti.TEXTS])
    third = [*_dims(volume), None][2]
    return losses.cannot_hold("NIfTI", lost) + losses.as_depth("NIfTI", volume, third)


def write(volume: xr.DataArray, target: Target) -> None:
    dims, packing = _dims(volume), target.packing.as_stated()
    header = _header(volume, dims, target)
    ordered = axes.in_order(volume, [dim for dim in reversed(dims) if dim is not None])
    is_gzip = target.path.suffix.lower() == ".gz"
    plain = target.path.with_suffix(".plain") if is_gzip else target.path
    with plain.open("wb") as sink:
        header.write_to(sink)
    raw = Raw.packed(Location.of(plain), header.get_data_offset(), ordered.shape, packing.dtype)
    raw.fill(ordered.data, packing)
    if is_gzip:
        with plain.open("rb") as source, gzip.open(target.path, "wb", compresslevel=1) as packed:
            shutil.copyfileobj(source, packed)
        plain.unlink()


def _dims(volume: xr.DataArray) -> Dims:
    """The dimension behind each of the file's axes; None for one of length 1 that is put in."""
    noted = {int(volume[dim].attrs.get("nifti_axis", -1)): dim for dim in volume.dims}
    if -1 not in noted and len(noted) == volume.ndim:
        return [noted.get(axis) for axis in range(max(noted) + 1)]
    if all(map(is_placeholder, volume.dims)):
        return list(volume.dims)
    letters = axes.arrange(volume, "XYZTC", "NIfTI")
    last = max("XYZTC".index(letter) for letter in letters)
    return [letters.get(letter) for letter in "XYZTC"[: last + 1]]


def _header(volume: xr.DataArray, dims: Dims, target: Target) -> Any:
    shape = [1 if dim is None else volume.sizes[dim] for dim in dims]
    is_long = max(shape) > _LONGEST_NIFTI1_AXIS or volume.encoding.get("nifti_version") == 2
    header: Any = nib.Nifti2Header() if is_long else nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(target.packing.dtype)
    header.set_slope_inter(target.packing.scale, target.packing.offset)
    spacings, length = _spacings(volume, dims)
    _set_affines(header, volume, spacings)
    header.set_zooms([abs(spacing.step) for spacing in spacings[: len(dims)]])
    duration = "unknown"
    if len(dims) > 3 and dims[3] is not None and axes.letter_of(volume, dims[3]) == "T":
        duration = nifti.DURATIONS.get(spacings[3].unit or "", "sec")
        header["toffset"] = spacings[3].start
    header.set_xyzt_units(_LENGTHS.get(length or "", "unknown"), duration)
    for key in set(nifti.NUMBERS) & set(volume.attrs):
        header[key] = volume.attrs[key]
    for key in set(nifti.TEXTS) & set(volume.attrs):
        header[key] = str(volume.attrs[key]).encode("latin-1", errors="replace")
    ours = (_COMMENT, nifti.MARK + target.marker().encode())
    for code, content in [*volume.encoding.get("nifti_extensions", []), ours]:
        header.extensions.append(nib.nifti1.Nifti1Extension(code, content))
    return header


def _spacings(volume: xr.DataArray, dims: Dims) -> tuple[list[Spacing], str | None]:
    """At least three spacings, in NIfTI's units, and the one unit of the spatial axes."""
    padded = dims + [None] * (3 - len(dims))
    found = [(dim is not None and axes.spacing_of(volume, dim)) or Spacing(1.0) for dim in padded]
    unit = found[0].unit
    if unit in axes.LENGTHS and unit not in _LENGTHS:
        unit = "micrometer" if axes.LENGTHS[unit][0] < 1e-6 else "millimeter"
    found[:3] = [spacing.to(unit or "") or spacing for spacing in found[:3]]
    if len(found) > 3 and found[3].unit not in nifti.DURATIONS:
        found[3] = found[3].to("second") or found[3]
    return found, unit


def _set_affines(header: Any, volume: xr.DataArray, spacings: list[Spacing]) -> None:
    grid = np.diag([*(spacing.step for spacing in spacings[:3]), 1.0])
    grid[:3, 3] = [spacing.start for spacing in spacings[:3]]
    if "affine" not in volume.attrs:
        header.set_sform(grid, "aligned")
        header.set_qform(grid, "aligned")
        return
    to_input = np.eye(4)  # from this volume's indices to those of the file it came from
    for coord in volume.coords.values():
        axis = coord.attrs.get("nifti_axis", 3)
        if axis < 3 and coord.ndim:
            to_input[axis] = grid[axis] / coord.attrs["step"]
        elif axis < 3:
            to_input[axis, 3] = coord.item() / coord.attrs["step"]
    sform, qform = (volume.attrs.get(key, volume.attrs["affine"]) for key in ("affine", "qform"))
    codes = [int(volume.attrs.get(key, 2)) for key in ("sform_code", "qform_code")]
    if not any(codes) and not np.allclose(to_input, np.eye(4)):
        codes[0] = 2  # the default affine is centred, so a crop needs one of its own
    header.set_sform(np.reshape(sform, (4, 4)) @ to_input, codes[0])
    header.set_qform(np.reshape(qform, (4, 4)) @ to_input, codes[1])
