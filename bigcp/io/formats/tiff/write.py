"""Write TIFF in the dialect that the name, or else the input, asks for. Past 4 GB it is BigTIFF."""

import itertools
import json
import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Any

import tifffile
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import alpha, axes, inventory, losses, record
from bigcp.io.formats.tiff import extras, imagej, ome_xml
from bigcp.io.formats.tiff.labels import DIMS
from bigcp.io.formats.tiff.read import IMAGES, NODATA_TAG
from bigcp.io.raw import Raw
from bigcp.io.target import Target
from bigcp.labels.kinds import is_placeholder

_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_OME_TYPES = "float32 float64 uint8 uint16 uint32 int8 int16 int32"
_CLASSIC_BYTES = 2**32 - 2**25
_IFD_BYTES = 512
_STRIP_BYTES = 2**20
_SAMPLE = "sample"
_COLOUR_DIMS = ("channel", _SAMPLE)
_HAS_ALPHA = "last_sample"  # in the encoding: which kind of alpha it is

Letters = dict[str, Hashable]


@dataclass(frozen=True)
class _Plan:
    dims: list[Hashable]
    options: dict[str, Any]
    kept: tuple[str, ...] = ()  # of the input's metadata, by its key in the encoding
    notes: tuple[str, ...] = ()


def check(volume: xr.DataArray, target: Target) -> None:
    is_imagej = _plan(_with_alpha(volume, target), target).options.get("imagej")
    target.refuse_packing("TIFF", scale=not (is_imagej and target.packing.dtype.kind == "u"))


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    samples = _with_alpha(volume, target)
    plan = _plan(samples, target)
    kept = [*extras.storable(volume), *volume.attrs, *plan.kept]
    kept += [alpha.NAME] * bool(samples.encoding.get(_HAS_ALPHA))
    kept += ["min_is_white"] * (plan.options["photometric"] == "miniswhite")
    return losses.cannot_hold("This TIFF", inventory.all_but(volume, kept)) + list(plan.notes)


def write(volume: xr.DataArray, target: Target) -> None:
    samples = _with_alpha(volume, target)
    plan, packing = _plan(samples, target), target.packing
    ordered = axes.in_order(samples, plan.dims)
    plane = ordered.shape[-3:] if plan.options.get("planarconfig") else ordered.shape[-2:]
    pages = ordered.size // math.prod(plane)
    row = math.prod(ordered.shape[-1 - _has_samples(samples) :])
    is_big = ordered.size * packing.dtype.itemsize + pages * _IFD_BYTES > _CLASSIC_BYTES
    # ImageJ knows no BigTIFF. It stores one page's tags, and finds the other planes by counting.
    options = dict(plan.options)
    options["truncate" if options.get("imagej") else "bigtiff"] = is_big
    nodata = [(NODATA_TAG, "s", 0, str(packing.fill), False)] if packing.missing else []
    placed = tifffile.imwrite(
        target.path,
        shape=ordered.shape,
        dtype=packing.dtype,
        rowsperstrip=max(_STRIP_BYTES // (row * packing.dtype.itemsize), 1),
        extratags=nodata,
        software="bigcp",
        returnoffset=True,
        **options,
    )
    assert placed is not None
    Raw.packed(target.file, placed[0], ordered.shape, packing.dtype).fill(ordered.data, packing)


def _with_alpha(volume: xr.DataArray, target: Target) -> xr.DataArray:
    """The volume with its alpha band as the last sample of each pixel, if it is grey or RGB."""
    if not alpha.is_in(volume):
        return volume
    band = volume[alpha.NAME]
    dim = next((dim for dim in volume.dims if dim not in band.dims), _SAMPLE)
    if volume.sizes.get(dim, 3) != 3 or (dim in volume.dims and dim not in _COLOUR_DIMS):
        return volume
    colours = (volume if dim in volume.dims else volume.expand_dims(dim)).transpose(..., dim)
    coords = {name: coord for name, coord in colours.coords.items() if dim not in coord.dims}
    del coords[alpha.NAME]
    values = alpha.joined(colours, dim, target.packing.dtype)
    samples = xr.DataArray(values, coords, attrs=volume.attrs).rename(volume.name)
    kind = "assocalpha" if band.attrs.get("premultiplied") else "unassalpha"
    samples.encoding = volume.encoding | {_HAS_ALPHA: kind}
    return samples


def _plan(volume: xr.DataArray, target: Target) -> _Plan:
    came_as = volume.encoding.get("format")
    if target.file.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf")):
        target.refuse_types("OME-TIFF", _OME_TYPES)
        return _ome(volume, target)
    if axes.repeats(volume):  # which only OME keeps apart from depth
        with suppress(InputError):
            if came_as == "ome-tiff" and target.packing.dtype.name in _OME_TYPES.split():
                return _ome(volume, target)
        return _plain(volume, target)
    try:
        letters = _letters(volume, "TIFF")
    except InputError:
        return _plain(volume, target)
    if axes.is_no_depth(volume, letters.get("Z")):
        return _plain(volume, target)
    spacings = [axes.spacing_of(volume, letters[key]) for key in "ZYX" if key in letters]
    is_calibrated = any(spacing and spacing.unit in axes.LENGTHS for spacing in spacings)
    is_named = came_as == "imagej" and (
        target.packing.is_scaled or not any(map(is_placeholder, volume.dims))
    )
    dtype = target.packing.dtype.name
    if came_as == "tiff" or not (is_calibrated or is_named or came_as == "ome-tiff"):
        return _plain(volume, target)
    types = _IMAGEJ_TYPES if "S" not in letters else ("uint8",) * (volume.shape[-1] == 3)
    if came_as != "ome-tiff" and dtype in types:
        return _imagej(volume, letters, target)
    return _ome(volume, target) if dtype in _OME_TYPES.split() else _plain(volume, target)


def _has_samples(volume: xr.DataArray) -> bool:
    """Whether the last axis runs within a pixel."""
    is_rgb = volume.ndim > 2 and volume.dims[-1] in _COLOUR_DIMS and volume.shape[-1] in (3, 4)
    return is_rgb or _HAS_ALPHA in volume.encoding


def _pixel_options(volume: xr.DataArray) -> dict[str, Any]:
    grey = "miniswhite" if volume.encoding.get("min_is_white") else "minisblack"
    if not _has_samples(volume):
        return {"photometric": grey}
    # Left to itself, tifffile calls any fourth sample alpha.
    extra = [volume.encoding.get(_HAS_ALPHA, "unspecified")] * (volume.shape[-1] != 3)
    photometric = "rgb" if volume.shape[-1] > 2 else grey
    return {"photometric": photometric, "planarconfig": "contig", "extrasamples": extra or None}


def _letters(volume: xr.DataArray, what: str) -> Letters:
    if not _has_samples(volume):
        return axes.arrange(volume, "TZCYX", what)
    return axes.arrange(volume[..., 0], "TZCYX", what) | {"S": volume.dims[-1]}


def _labels(volume: xr.DataArray, letters: Letters | None = None) -> record.Record:
    """What a TIFF adds to the record."""
    names = {dim: str(dim) for dim in (axes.repeats(volume) if letters else volume.dims)}
    if letters:
        read_as = DIMS | {"S": _SAMPLE if "C" in letters else "channel"}
        names |= {dim: read_as[key] for key, dim in letters.items()}
    described = {extras.KEY: extras.describe(volume, names)}
    return described | {alpha.MARK: _HAS_ALPHA in volume.encoding}


def _plain(volume: xr.DataArray, target: Target) -> _Plan:
    options, planar = _pixel_options(volume), volume.dims[-3:-2]
    plane = "YXS" if _has_samples(volume) else "YX"
    if (
        plane == "YX"
        and volume.encoding.get("is_rgb")
        and volume.shape[-3:-2] == (3,)
        and planar[0] in _COLOUR_DIMS
    ):
        plane, options = "SYX", {"photometric": "rgb", "planarconfig": "separate"}
    leading = [axes.letter_of(volume, dim) for dim in volume.dims[: -len(plane)]]
    letters = "".join(letter if letter in ("T", "Z", "C") else "Q" for letter in leading) + plane
    spacings = {str(dim): axes.spacing_of(volume, dim) for dim in volume.dims}
    metadata = {
        "axes": letters,
        "dims": list(map(str, volume.dims)),
        "variable": None if volume.name is None else str(volume.name),
        "spacings": {dim: astuple(spacing) for dim, spacing in spacings.items() if spacing},
        record.KEY: json.loads(target.marker(_labels(volume))),
    }
    sides = [spacings[str(volume.dims[letters.index(key)])] for key in "XY"]
    if len(sizes := [cm for side in sides if side and (cm := side.to("centimeter"))]) == 2:
        options |= {"resolution": [1 / abs(size.step) for size in sizes], "resolutionunit": 3}
    return _Plan(list(volume.dims), options | {"metadata": metadata, "ome": False})


def _ome(volume: xr.DataArray, target: Target) -> _Plan:
    """Each position of a stage is an image of its own, as Bio-Formats has it."""
    apart = axes.repeats(volume)
    letters = _letters(volume.isel(dict.fromkeys(apart, 0)), "OME-TIFF")
    leading = sorted(set(letters) - set("YXS"), key=lambda key: volume.dims.index(letters[key]))
    letters = {key: letters[key] for key in (*leading, *"YXS") if key in letters}
    labels = ([_label(dim, value) for value in volume[dim].values] for dim in apart)
    own = [str(volume.name)] * bool(volume.name)
    names = [" ".join([*own, *parts]) for parts in itertools.product(*labels)]
    sizes = [[str(dim), volume.sizes[dim]] for dim in apart]
    images = {IMAGES: sizes, "variable": "".join(own) or None} if apart else {}
    marker = target.marker(_labels(volume, letters) | images)
    xml = ome_xml.describe(volume, letters, names, target.packing.dtype, marker)
    notes = losses.as_depth("OME-TIFF", volume, letters.get("Z"))
    if ome_xml.changes_text(volume, letters):
        notes.append("XML cannot hold control characters, so other programs see \ufffd for them.")
    options = _pixel_options(volume) | {"description": xml, "metadata": None, "ome": False}
    return _Plan([*apart, *letters.values()], options, ("ome_channels",), tuple(notes))


def _label(dim: Hashable, value: object) -> str:
    return value if isinstance(value, str) else f"{dim} {value}"


def _imagej(volume: xr.DataArray, letters: Letters, target: Target) -> _Plan:
    metadata, resolution = imagej.describe(volume, letters, target.packing)
    # Older tifffiles drop a line that has a second "=".
    metadata[record.KEY] = target.marker(_labels(volume, letters)).replace("=", r"\u003d")
    options = _pixel_options(volume) | {"metadata": metadata, "imagej": True}
    is_whole = len(imagej.display(volume, letters, target.packing)) == len(
        volume.encoding.get("imagej", {})
    )
    return _Plan(
        list(letters.values()), options | {"resolution": resolution}, ("imagej",) * is_whole
    )
