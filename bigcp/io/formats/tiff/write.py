"""Write TIFF in the dialect that the name, or else the input, asks for. Past 4 GB it is BigTIFF."""

import math
from collections.abc import Hashable
from dataclasses import astuple, dataclass
from typing import Any

import tifffile
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes, cf, record
from bigcp.io.formats.tiff.read import NODATA_TAG
from bigcp.io.raw import Raw
from bigcp.io.target import Target
from bigcp.labels.kinds import is_placeholder

_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_OME_TYPES = "float32 float64 uint8 uint16 uint32 int8 int16 int32"
_CLASSIC_BYTES = 2**32 - 2**25
_IFD_BYTES = 512
_STRIP_BYTES = 2**20

Letters = dict[str, Hashable]


@dataclass(frozen=True)
class _Plan:
    dims: list[Hashable]
    options: dict[str, Any]


def check(volume: xr.DataArray, target: Target) -> None:
    target.refuse_packing("TIFF", scale=True)
    _plan(volume, target)


def write(volume: xr.DataArray, target: Target) -> None:
    plan, packing = _plan(volume, target), target.packing
    ordered = axes.in_order(volume, plan.dims)
    is_rgb = plan.options["photometric"] == "rgb"
    plane = ordered.shape[-3:] if is_rgb else ordered.shape[-2:]
    pages = ordered.size // math.prod(plane)
    is_big = ordered.size * packing.dtype.itemsize + pages * _IFD_BYTES > _CLASSIC_BYTES
    # ImageJ knows no BigTIFF. It stores one page's tags, and finds the other planes by counting.
    options = dict(plan.options)
    options["truncate" if options.get("imagej") else "bigtiff"] = is_big
    nodata = [(NODATA_TAG, "s", 0, str(packing.fill), False)] if packing.missing else []
    placed = tifffile.imwrite(
        target.path,
        shape=ordered.shape,
        dtype=packing.dtype,
        rowsperstrip=max(_STRIP_BYTES // (math.prod(plane[1:]) * packing.dtype.itemsize), 1),
        extratags=nodata,
        software="bigcp",
        returnoffset=True,
        **options,
    )
    assert placed is not None
    Raw.packed(target.file, placed[0], ordered.shape, packing.dtype).fill(ordered.data, packing)


def _plan(volume: xr.DataArray, target: Target) -> _Plan:
    came_as = volume.encoding.get("format")
    if target.file.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf")):
        target.refuse_types("OME-TIFF", _OME_TYPES)
        return _ome(volume, _letters(volume, "OME-TIFF"), target)
    try:
        letters = _letters(volume, "TIFF")
    except InputError:
        return _plain(volume, target)
    spacings = [axes.spacing_of(volume, letters[key]) for key in "ZYX" if key in letters]
    is_calibrated = any(spacing and spacing.unit in axes.LENGTHS for spacing in spacings)
    is_named = came_as == "imagej" and not any(map(is_placeholder, volume.dims))
    dtype = target.packing.dtype.name
    if came_as == "tiff" or not (is_calibrated or is_named or came_as == "ome-tiff"):
        return _plain(volume, target)
    if came_as != "ome-tiff" and dtype in (("uint8",) if "S" in letters else _IMAGEJ_TYPES):
        return _imagej(volume, letters, target)
    return _ome(volume, letters, target) if dtype in _OME_TYPES.split() else _plain(volume, target)


def _is_rgb(volume: xr.DataArray) -> bool:
    last = volume.dims[-1]
    return volume.ndim > 2 and last in ("channel", "sample") and volume.sizes[last] in (3, 4)


def _letters(volume: xr.DataArray, what: str) -> Letters:
    if not _is_rgb(volume):
        return axes.arrange(volume, "TZCYX", what)
    return axes.arrange(volume[..., 0], "TZCYX", what) | {"S": volume.dims[-1]}


def _plain(volume: xr.DataArray, target: Target) -> _Plan:
    is_rgb = _is_rgb(volume)
    leading = [axes.letter_of(volume, dim) for dim in volume.dims[: -2 - is_rgb]]
    letters = "".join(letter if letter in ("T", "Z", "C") else "Q" for letter in leading)
    spacings = {str(dim): axes.spacing_of(volume, dim) for dim in volume.dims}
    metadata = {
        "axes": letters + ("YXS" if is_rgb else "YX"),
        "dims": list(map(str, volume.dims)),
        "variable": None if volume.name is None else str(volume.name),
        "attrs": cf.jsonable(cf.plain_attrs(volume.attrs)),
        "spacings": {dim: astuple(spacing) for dim, spacing in spacings.items() if spacing},
        record.KEY: target.record,
    }
    options = {"metadata": metadata, "ome": False, "photometric": "rgb" if is_rgb else "minisblack"}
    sides = [spacings[str(dim)] for dim in reversed(volume.dims[len(leading) :][:2])]
    if len(sizes := [cm for side in sides if side and (cm := side.to("centimeter"))]) == 2:
        options |= {"resolution": [1 / abs(size.step) for size in sizes], "resolutionunit": 3}
    return _Plan(list(volume.dims), options)


def _ome(volume: xr.DataArray, letters: Letters, target: Target) -> _Plan:
    leading = sorted(set(letters) - set("YXS"), key=lambda key: volume.dims.index(letters[key]))
    order = [*leading, *(key for key in "YXS" if key in letters)]
    metadata: dict[str, Any] = {
        "axes": "".join(order),
        "MapAnnotation": {record.KEY: target.marker},
    }
    for key in set("TZYX") & set(letters):
        spacing = axes.spacing_of(volume, letters[key])
        if spacing and spacing.unit in (axes.DURATIONS if key == "T" else axes.LENGTHS):
            name = "TimeIncrement" if key == "T" else f"PhysicalSize{key}"
            metadata |= {name: abs(spacing.step), f"{name}Unit": axes.unit_symbol(spacing.unit)}
    if volume.name:
        metadata["Name"] = str(volume.name)
    if "description" in volume.attrs:
        metadata["Description"] = str(volume.attrs["description"])
    if channels := _channels(volume, letters.get("C")):
        metadata["Channel"] = channels
    options = {"metadata": metadata, "ome": True}
    options["photometric"] = "rgb" if "S" in letters else "minisblack"
    return _Plan([letters[key] for key in order], options)


def _channels(volume: xr.DataArray, dim: Hashable | None) -> list[dict[str, Any]]:
    """Each channel's name, with the input's colour and wavelengths for it."""
    known = volume.encoding.get("ome_channels", [])
    if names := axes.channel_names(volume, dim):
        by_name = {str(entry.get("Name")): entry for entry in known}
        return [by_name.get(name, {}) | {"Name": name} for name in names]
    return known if len(known) == (volume.sizes[dim] if dim else 1) else []


def _imagej(volume: xr.DataArray, letters: Letters, target: Target) -> _Plan:
    spacings = {key: axes.spacing_of(volume, dim) for key, dim in letters.items()}
    unit = spacings["X"].unit if spacings["X"] else None
    metadata = {"axes": "".join(letters), record.KEY: target.marker, **_display(volume, letters)}
    steps = {}
    for key in set("ZYX") & set(letters):
        if found := spacings[key]:
            spacing = found.to(unit or "") or found
            steps[key] = abs(spacing.step)
            if spacing.start and spacing.step > 0:
                metadata[f"{key.lower()}origin"] = -spacing.start / spacing.step
            if spacing.unit and spacing.unit != unit:
                metadata[f"{key.lower()}unit"] = _imagej_unit(spacing.unit)
    if unit:
        metadata["unit"] = _imagej_unit(unit)
    if "Z" in steps:
        metadata["spacing"] = steps["Z"]
    if (time := spacings.get("T")) and (seconds := time.to("second")):
        metadata["finterval"] = abs(seconds.step)
    options = {"metadata": metadata, "imagej": True}
    options["photometric"] = "rgb" if "S" in letters else "minisblack"
    options["resolution"] = [1 / steps.get(key, 1.0) for key in "XY"]
    return _Plan(list(letters.values()), options)


def _imagej_unit(unit: str) -> str:
    """The description is ASCII, a value to a line."""
    symbol = "micron" if unit == "micrometer" else axes.unit_symbol(unit) or unit
    return symbol.encode("unicode_escape").decode() if unit != "angstrom" else unit


def _display(volume: xr.DataArray, letters: Letters) -> dict[str, Any]:
    """The input's notes, and its colours and slice labels while they still count right."""
    channels = volume.sizes[letters["C"]] if "C" in letters else 1
    planes = math.prod(volume.sizes[dim] for key, dim in letters.items() if key in "TZC")
    counts = {"LUTs": channels, "Labels": planes}
    return {
        key: value
        for key, value in volume.encoding.get("imagej", {}).items()
        if key not in counts or (len(value) if isinstance(value, list) else 1) == counts[key]
    }
