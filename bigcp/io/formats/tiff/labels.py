"""What each dialect of TIFF says about axes, voxel size and channels."""

import html
import re
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from bigcp.io import axes, record
from bigcp.io.axes import Spacing

# I and Q, tifffile's letters for an unlabelled axis, are absent on purpose.
_DIMS = {"T": "time", "Z": "z", "Y": "y", "X": "x", "C": "channel", "E": "band"}
_DIMS |= dict.fromkeys("MRP", "position")
_IMAGEJ_DISPLAY = ("Info", "Labels", "LUTs", "mode", "fps", "cf", "c0", "c1", "vunit")
_CENTIMETRE = 3


def dims(tiff: tifffile.TiffFile, series: Any, index: int | None) -> list[str | None]:
    noted = _shaped(tiff, index).get("dims")
    if isinstance(noted, list) and len(set(noted)) == series.ndim:
        return noted
    letters = series.axes
    if letters.endswith("YXQ") and series.shape[-1] == 1:  # (z, y, x, 1) is stored like (y, x, 1)
        letters = letters[:-1] + "S"
    is_colour = series.keyframe.photometric in (2, 6)
    sample = ("sample" if "C" in letters else "channel") if is_colour else None
    names = [sample if letter == "S" else _DIMS.get(letter) for letter in letters]
    return [name if names.count(name) == 1 else None for name in names]


def stored_record(tiff: tifffile.TiffFile) -> Any:
    if tiff.is_ome:
        found = re.search(rf'<M K="{record.KEY}">([^<]*)</M>', tiff.ome_metadata or "")
        return html.unescape(found[1]) if found else None
    return (tiff.imagej_metadata or _shaped(tiff, 0)).get(record.KEY)


def add_labels(volume: xr.DataArray, tiff: tifffile.TiffFile, index: int | None) -> None:
    if index is not None and tiff.series[index].kind == "ome":
        _add_ome(volume, tifffile.xml2dict(tiff.ome_metadata or "")["OME"], index)
    elif tiff.is_imagej:
        _add_imagej(volume, tiff.imagej_metadata or {}, tiff.pages.first)
    elif tiff.is_lsm:
        for dim in "zyx":
            size = (tiff.lsm_metadata or {}).get(f"VoxelSize{dim.upper()}", 0)
            axes.calibrate(volume, dim, Spacing(size * 1e6, unit="micrometer"))
    else:
        _add_plain(volume, _shaped(tiff, index), tiff.pages.first)


def _shaped(tiff: tifffile.TiffFile, index: int | None) -> dict[str, Any]:
    described = tiff.shaped_metadata or ()
    return described[index] if index is not None and index < len(described) else {}


def _add_ome(volume: xr.DataArray, ome: dict[str, Any], index: int) -> None:
    image = _listed(ome["Image"])[index]
    pixels = image["Pixels"]
    for dim in "zyx":
        key = f"PhysicalSize{dim.upper()}"
        unit = axes.unit_name(pixels.get(f"{key}Unit", "µm"))
        axes.calibrate(volume, dim, Spacing(float(pixels.get(key, 0)), unit=unit))
    unit = axes.unit_name(pixels.get("TimeIncrementUnit", "s"))
    axes.calibrate(volume, "time", Spacing(float(pixels.get("TimeIncrement", 0)), unit=unit))
    channels = _listed(pixels.get("Channel", []))
    names = [str(channel["Name"]) for channel in channels if "Name" in channel]
    if len(names) == volume.sizes.get("channel"):
        volume.coords["channel"] = np.array(names, dtype=object)
    own = ("ID", "SamplesPerPixel")
    kept = [
        {key: value for key, value in channel.items() if key not in own and np.isscalar(value)}
        for channel in channels
    ]
    volume.name = str(image["Name"]) if image.get("Name") else None
    if isinstance(image.get("Description"), str):
        volume.attrs["description"] = image["Description"]
    volume.encoding |= {"format": "ome-tiff", "ome_channels": kept}


def _add_imagej(volume: xr.DataArray, said: dict[str, Any], page: Any) -> None:
    steps = {"z": said.get("spacing", 0), **_pixel_size(page)}
    for dim, step in steps.items():
        unit = axes.unit_name(said.get(f"{dim}unit", said.get("unit")))
        start = -float(said.get(f"{dim}origin", 0)) * step
        if "unit" in said and (unit or step != 1):
            axes.calibrate(volume, dim, Spacing(float(step), start + 0.0, unit))
    unit = axes.unit_name(said.get("tunit", "sec"))
    axes.calibrate(volume, "time", Spacing(float(said.get("finterval", 0)), unit=unit))
    display = {key: said[key] for key in _IMAGEJ_DISPLAY if key in said}
    volume.encoding |= {"format": "imagej", "imagej": display}


def _add_plain(volume: xr.DataArray, said: dict[str, Any], page: Any) -> None:
    # Dots per inch describe a print, not the specimen.
    if page.resolutionunit == _CENTIMETRE:
        for dim, step in _pixel_size(page).items():
            axes.calibrate(volume, dim, Spacing(step * 1e4, unit="micrometer"))
    if record.KEY in said:
        volume.name, volume.attrs = said.get("variable"), said.get("attrs", {})
        for dim, (step, start, unit) in said.get("spacings", {}).items():
            axes.calibrate(volume, dim, Spacing(step, start, unit))
    volume.encoding["format"] = "tiff"


def _pixel_size(page: Any) -> dict[str, float]:
    ratios = {dim: page.tags.valueof(f"{dim.upper()}Resolution") for dim in "yx"}
    return {dim: ratio[1] / ratio[0] for dim, ratio in ratios.items() if ratio and ratio[0]}


def _listed(found: Any) -> list[Any]:
    return found if isinstance(found, list) else [found]
