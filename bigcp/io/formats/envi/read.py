"""ENVI: a text header beside a binary in one of three interleaves."""

import math
import urllib.parse
from dataclasses import replace

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import bands, choice, geo, record
from bigcp.io.formats.envi import files as envi_files
from bigcp.io.formats.envi import header as envi_header
from bigcp.io.formats.envi import map_info as envi_map
from bigcp.io.formats.envi.header import Fields, integer, items_of, numbers, text_of
from bigcp.io.lazy import slab_chunks
from bigcp.io.raw import Raw
from bigcp.location import Location

TYPES = {1: "uint8", 2: "int16", 3: "int32", 4: "float32", 5: "float64", 6: "complex64"}
TYPES |= {9: "complex128", 12: "uint16", 13: "uint32", 14: "int64", 15: "uint64"}
ORDERS = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}
SIZES = ("bands", "lines", "samples")
GAIN, OFFSET, IGNORE = "data gain values", "data offset values", "data ignore value"
_GAPS = ("minor frame offsets", "major frame offsets")
PER_BAND = ("wavelength", "fwhm", "bbl")
UNDERSTOOD = {
    *(*SIZES, *PER_BAND, *envi_map.KEYS, *_GAPS, GAIN, OFFSET, IGNORE, record.KEY),
    *("header offset", "file type", "data type", "interleave", "byte order", "file compression"),
    *("band names", "wavelength units"),
}


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    header, binary = envi_files.for_reading(file)
    fields = envi_header.parse(header)
    if record.check_finished(_record(fields), header):  # bigcp writes no gaps, whatever it copied
        fields = {key: value for key, value in fields.items() if key not in _GAPS}
    raw = _raw(fields, header, binary)
    count = raw.shape[0]
    scales = numbers(fields, GAIN, count, header) if GAIN in fields else [1.0] * count
    offsets = numbers(fields, OFFSET, count, header) if OFFSET in fields else [0.0] * count
    missing = numbers(fields, IGNORE, 1, header)[0] if fields.get(IGNORE) else None
    packing = bands.uniform_packing(raw.dtype, scales, offsets, missing)
    volume = raw.stored(packing).labelled(("band", "y", "x"))
    _add_labels(volume, fields, header)
    volume.encoding.update(interleave=_interleave(fields, header), files=[str(binary), str(header)])
    return bands.scale_bands(volume, scales, offsets)


def read_record(file: Location) -> str:
    return _record(envi_header.parse(envi_files.for_reading(file)[0]))


def _record(fields: Fields) -> str:
    return urllib.parse.unquote("".join(items_of(fields.get(record.KEY, ""))))


def _interleave(fields: Fields, header: Location) -> str:
    only = "bsq" if integer(fields, "bands", header) == 1 else ""
    interleave = text_of(fields.get("interleave", only)).strip("\"'").lower()[:3]
    if interleave not in ORDERS:
        raise InputError(f'{header} needs the line "interleave = " with bsq, bil or bip')
    return interleave


def _raw(fields: Fields, header: Location, binary: Location) -> Raw:
    shape = [integer(fields, key, header) for key in SIZES]
    code, big = integer(fields, "data type", header), integer(fields, "byte order", header, 0)
    if code not in TYPES or big > 1:
        raise InputError(f"{header}: ENVI has no data type {code} with byte order {big}; fix it")
    if integer(fields, "file compression", header, 0):
        raise InputError(f'{binary} is compressed: gunzip it and set "file compression = 0"')
    dtype = np.dtype(TYPES[code]).newbyteorder(">" if big else "<")
    offset = integer(fields, "header offset", header, 0)
    raw = Raw.packed(binary, offset, shape, dtype, ORDERS[_interleave(fields, header)])
    raw, after = _with_gaps(raw, fields, header)
    raw.stored()
    surplus = max(binary.size() - raw.end - after, 0)
    if surplus and "header offset" not in fields:
        raise InputError(
            f"{binary} has {surplus:,} bytes more than {header.name} describes; check its sizes "
            f'and data type, or add "header offset = {surplus}" (or 0, if they follow the data)'
        )
    if surplus >= max(math.prod(shape) // max(shape) * dtype.itemsize, 1) and any(
        surplus % (math.prod(shape) // length * dtype.itemsize) == 0 for length in shape
    ):
        raise InputError(
            f"{binary} holds {surplus:,} bytes more than {header.name} describes, which is whole "
            "bands, lines or samples; correct the header's sizes or its data type"
        )
    return raw if "byte order" in fields else _in_smoother_order(raw)


def _with_gaps(raw: Raw, fields: Fields, header: Location) -> tuple[Raw, int]:
    """Also the bytes after the last value. A major frame is a step along the slowest axis."""
    order = ORDERS[_interleave(fields, header)]
    strides, offset, after = list(raw.strides), raw.offset, 0
    for key, axis, within in zip(_GAPS, order[1::-1], order[:0:-1], strict=True):
        gaps = numbers(fields, key, 2, header) if text_of(fields.get(key, "")) else [0.0, 0.0]
        if not all(gap >= 0 and gap.is_integer() for gap in gaps):
            raise InputError(f'"{key}" in {header} must count bytes: before a frame, and after it')
        strides[axis] = strides[within] * raw.shape[within] + int(sum(gaps))
        offset, after = offset + int(gaps[0]), after + int(gaps[1])
    return replace(raw, offset=offset, strides=tuple(strides)), after


def _in_smoother_order(raw: Raw) -> Raw:
    """With no byte order given, little-endian is meant, unless that turns the picture to noise."""
    sizes = slab_chunks(raw.shape[1:], 1, 2**14)
    starts = [(length - size) // 2 for length, size in zip(raw.shape, (1, *sizes), strict=True)]
    sample = raw(tuple(slice(s, s + n) for s, n in zip(starts, (1, *sizes), strict=True))).ravel()

    def roughness(values: np.ndarray) -> float:
        # Read as integers, floats in the right byte order keep their order too.
        return float(np.abs(np.diff(values.view(f"i{values.itemsize}").astype(float))).sum())

    swapped = 8 * roughness(sample.byteswap()) < roughness(sample)
    if raw.dtype.kind == "f":
        # Whole numbers end in zero bytes. Swapped, they are subnormal, and seem the smoother.
        ours, other = map(_subnormal_share, (sample, sample.byteswap()))
        swapped = ours > other if abs(ours - other) > 0.25 else swapped
    if swapped and raw.dtype.kind != "f":
        raise InputError(
            f"the header of {raw.file} gives no byte order, and the data looks big-endian; add "
            '"byte order = 1" to it (or 0 for little-endian)'
        )
    return replace(raw, dtype=raw.dtype.newbyteorder(">")) if swapped else raw


def _subnormal_share(values: np.ndarray) -> float:
    nonzero = values[values != 0]
    return float(np.mean(np.abs(nonzero) < np.finfo(values.dtype).tiny)) if nonzero.size else 0.0


def _add_labels(volume: xr.DataArray, fields: Fields, header: Location) -> None:
    count, unit = len(volume), text_of(fields.get("wavelength units", ""))
    volume.coords["band"] = np.arange(1, count + 1)
    for key in PER_BAND:
        if text_of(fields.get(key, "")):
            attrs = {"units": unit} if unit and key != "bbl" else {}
            volume.coords[key] = ("band", numbers(fields, key, count, header), attrs)
    names = items_of(fields.get("band names", ""))
    if len(names) != count:  # commas within the names: then each has its own line
        names = [line.rstrip(",") for line in text_of(fields.get("band names", "")).splitlines()]
    if len(names) == count and any(names):
        volume.coords["band_name"] = ("band", np.array(names, dtype=object))
    if place := {key: fields[key] for key in envi_map.KEYS if text_of(fields.get(key, ""))}:
        found = envi_map.from_fields(place)
        geo.add_georeference(volume, found)
        volume.encoding["map_fields"] = place
        volume.encoding["left_out"] = envi_map.passed_over(place, found)
    for key, value in fields.items():
        if key not in UNDERSTOOD:
            is_list = value.startswith("{") and key != "description"
            volume.attrs[key.replace(" ", "_")] = items_of(value) if is_list else text_of(value)
