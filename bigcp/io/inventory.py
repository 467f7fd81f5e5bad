"""All that a volume is labelled with, so that a writer need only say what it keeps."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from bigcp.io import alpha, cf
from bigcp.io.losses import joined

_LISTED = 6
_RGB = ["red", "green", "blue"]
# These say how the input was stored, and have been applied to its values.
_APPLIED = ("band_scale", "band_offset", "AREA_OR_POINT", *cf.RANGES)
_IN_ENCODING = {
    "global_attrs": "the file's own attributes",
    "nifti_extensions": "the NIfTI extensions",
    "ome_channels": "the channels' OME settings",
    "omero": "the channels' display settings",
    "min_is_white": "the flag that shows low values as white",
    "imagej": "ImageJ's notes and display settings",
}


def all_but(volume: xr.DataArray, kept: Collection[Hashable] = ()) -> list[str]:
    """Phrases for the coordinates, attributes and carried metadata not named in ``kept``."""
    held = {*kept, *_APPLIED}
    coords = {n: c for n, c in volume.coords.items() if n not in held and not _is_implied(c)}
    special = {name: "the georeference" for name, c in coords.items() if cf.is_grid_mapping(c)}
    if alpha.NAME in coords and alpha.is_in(volume):
        special[alpha.NAME] = "the alpha band"
    return [
        *special.values(),
        *_phrase("coordinate", [name for name in coords if name not in special]),
        *_phrase("attribute", [name for name in cf.plain_attrs(volume.attrs) if name not in held]),
        *(text for key, text in _IN_ENCODING.items() if key not in held and _has(volume, key)),
    ]


def _is_implied(coord: xr.DataArray) -> bool:
    """Whether an index only counts, or names the colours of a colour picture."""
    if coord.dims != (coord.name,) or coord.attrs.get("units"):
        return False
    counts = np.arange(coord.size)
    return any(coord.values.tolist() == list(plain) for plain in (counts, counts + 1, _RGB))


def _has(volume: xr.DataArray, key: str) -> bool:
    carried = volume.encoding.get(key, ())
    if key == "ome_channels":  # their names are a coordinate
        return any(set(channel) - {"Name"} for channel in carried)
    return bool(set(carried) - {"mode"} if key == "imagej" else carried)  # always stated


def _phrase(kind: str, names: list[Hashable]) -> list[str]:
    rest = [f"{len(names) - _LISTED} more"] * (len(names) > _LISTED)
    listed = joined([*map(str, names[:_LISTED]), *rest])
    return [f"the {kind}{'s' * (len(names) > 1)} {listed}"] if names else []
