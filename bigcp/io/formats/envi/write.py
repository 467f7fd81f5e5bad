"""Write ENVI, little-endian, in the interleave that the name or else the input has."""

import urllib.parse
from typing import Any

import xarray as xr

from bigcp.errors import InputError
from bigcp.io import cf, geo, record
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
    bands = geo.as_bands(volume, "ENVI")
    target.refuse_types("ENVI", " ".join(name for name in TYPES.values() if name[0] != "c"))
    if geo.georeference_of(bands, *bands.dims[1:]) != geo.Georeference(None, None):
        envi_map.require()
    header, binary = envi_files.for_writing(target.file)
    others = [found.name for found in envi_files.binaries_beside(header) if found != binary]
    if others and header.exists():
        raise InputError(f"{header} is the header of {others[0]}; choose another name")


def write(volume: xr.DataArray, target: Target) -> None:
    bands = geo.as_bands(volume, "ENVI")
    values, packing, scales, offsets = geo.stored_bands(bands, target.packing)
    header, binary = envi_files.for_writing(target.file)
    named = binary.name.lower().rpartition(".")[2]
    interleave = named if named in ORDERS else volume.encoding.get("interleave", "bsq")
    fields: dict[str, Any] = {
        **dict(zip(SIZES[::-1], bands.shape[::-1], strict=True)),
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
    marker = urllib.parse.quote(target.marker, safe='":[]')
    fields |= _label_fields(bands)
    fields[record.KEY] = braced([marker[at : at + 1000] for at in range(0, len(marker), 1000)])
    target.path.with_name(header.name).write_text(envi_header.render(fields), encoding="utf-8")
    target.path.with_name(binary.name).touch()
    dtype = packing.dtype.newbyteorder("<")
    Raw.packed(binary, 0, bands.shape, dtype, ORDERS[interleave]).fill(values, packing)


def _label_fields(bands: xr.DataArray) -> Fields:
    fields: Fields = {}
    for name, value in cf.jsonable(bands.attrs).items():
        key = " ".join(name.lower().replace("_", " ").replace("=", " ").split())
        if key[:1].isalnum() and key not in UNDERSTOOD and name not in CF_KEYS:
            text = cf.as_text(value)
            is_word = key != "description" and text.isprintable() and not {"{", "}"} & set(text)
            is_list = isinstance(value, list)
            fields[key] = braced(value) if is_list else text if is_word else braced(text)
    place = geo.georeference_of(bands, *bands.dims[1:])
    if place.crs or place.transform:
        fields |= envi_map.to_fields(place, bands.encoding.get("map_fields", {}))
    if found := geo.wavelengths(bands):
        fields |= {"wavelength units": found[1]} if found[1] else {}
        fields["wavelength"] = braced(found[0].tolist())
    for key in PER_BAND[1:]:
        if (values := geo.per_band(bands, key)) is not None:
            fields[key] = braced(values.astype(int if key == "bbl" else float).tolist())
    if names := geo.band_names(bands):
        fields["band names"] = braced([*names])
    return fields
