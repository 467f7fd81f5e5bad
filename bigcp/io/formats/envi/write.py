"""Write ENVI, little-endian, in the interleave that the name or else the input has."""

import urllib.parse
from typing import Any

import xarray as xr

from bigcp.errors import InputError
from bigcp.io import bands, cf, control_points, geo, inventory, losses, record
from bigcp.io.formats.envi import files as envi_files
from bigcp.io.formats.envi import header as envi_header
from bigcp.io.formats.envi import map_info as envi_map
from bigcp.io.formats.envi.header import Fields, braced
from bigcp.io.formats.envi.read import (
    GAIN,
    IGNORE,
    OFFSET,
    ORDERS,
    PER_BAND,
    SIZES,
    TYPES,
    UNDERSTOOD,
)
from bigcp.io.packing import CF_KEYS
from bigcp.io.raw import Raw
from bigcp.io.target import Target


def check(volume: xr.DataArray, target: Target) -> None:
    raster = bands.as_bands(volume, "ENVI")
    target.refuse_types("ENVI", " ".join(name for name in TYPES.values() if name[0] != "c"))
    if geo.is_georeferenced(raster):
        envi_map.require()
    geo.georeference_of(raster)
    header, binary = envi_files.for_writing(target.file)
    others = [found.name for found in envi_files.binaries_beside(header) if found != binary]
    if others and header.exists():
        raise InputError(f"{header} is the header of {others[0]}; choose another name")


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    raster = bands.as_bands(volume, "ENVI")
    kept = [*geo.labels(raster), *bands.name_source(raster), *bands.wavelength_source(raster)]
    kept += [key for key in PER_BAND[1:] if bands.per_band(raster, key) is not None]
    kept += [name for name in raster.attrs if _key(str(name))]
    return losses.cannot_hold("ENVI", inventory.all_but(raster, kept))


def write(volume: xr.DataArray, target: Target) -> None:
    raster = bands.as_bands(volume, "ENVI")
    values, packing, scales, offsets = bands.stored_bands(raster, target.packing)
    header, binary = envi_files.for_writing(target.file)
    named = binary.name.lower().rpartition(".")[2]
    interleave = named if named in ORDERS else volume.encoding.get("interleave", "bsq")
    fields: dict[str, Any] = {
        **dict(zip(SIZES[::-1], raster.shape[::-1], strict=True)),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, name in TYPES.items() if name == packing.dtype.name),
        "interleave": interleave,
        "byte order": 0,
    }
    if set(scales) != {1} or set(offsets) != {0}:
        fields |= {GAIN: braced([*scales]), OFFSET: braced([*offsets])}
    if packing.fill is not None:
        fields[IGNORE] = packing.fill
    marker = urllib.parse.quote(target.marker(), safe='":[]')
    fields |= _label_fields(raster)
    fields[record.KEY] = braced([marker[at : at + 1000] for at in range(0, len(marker), 1000)])
    target.path.with_name(header.name).write_text(envi_header.render(fields), encoding="utf-8")
    target.path.with_name(binary.name).touch()
    dtype = packing.dtype.newbyteorder("<")
    Raw.packed(binary, 0, raster.shape, dtype, ORDERS[interleave]).fill(values, packing)


def _key(name: str) -> str | None:
    """The header's name for an attribute, unless that is one of the format's own."""
    key = " ".join(name.lower().replace("_", " ").replace("=", " ").split())
    is_free = (
        key[:1].isalnum() and key not in UNDERSTOOD and name not in (*CF_KEYS, *control_points.KEYS)
    )
    return key if is_free else None


def _label_fields(raster: xr.DataArray) -> Fields:
    fields: Fields = {}
    for name, value in cf.jsonable(raster.attrs).items():
        if key := _key(name):
            text = cf.as_text(value)
            is_word = key != "description" and text.isprintable() and not {"{", "}"} & set(text)
            is_list = isinstance(value, list)
            fields[key] = braced(value) if is_list else text if is_word else braced(text)
    if place := geo.georeference_of(raster):
        fields |= envi_map.to_fields(place, raster.encoding.get("map_fields", {}))
    if found := bands.wavelengths(raster):
        fields |= {"wavelength units": found[1]} if found[1] else {}
        fields["wavelength"] = braced(found[0].tolist())
    for key in PER_BAND[1:]:
        if (values := bands.per_band(raster, key)) is not None:
            fields[key] = braced(values.astype(int if key == "bbl" else float).tolist())
    if names := bands.band_names(raster):
        fields["band names"] = braced([*names])
    return fields
