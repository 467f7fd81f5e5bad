"""A volume's labels, from OME-XML."""

import html
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from bigcp.io import axes, record
from bigcp.io.axes import Spacing
from bigcp.io.instrument import KIND_KEYS, add_kinds
from bigcp.labels.units import metres

WAVELENGTHS = {"emission_nm": "EmissionWavelength", "excitation_nm": "ExcitationWavelength"}
MICROSCOPES = {"confocal": "Confocal", "widefield": "WideField"}  # within AcquisitionMode
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}


def stored_record(xml: str) -> str | None:
    found = re.search(rf'<M K="{record.KEY}">([^<]*)</M>', xml)
    return html.unescape(found[1]) if found else None


def most_planes(xml: str) -> int:
    """That an image, or a run of its pages, claims. tifffile makes a list of that length."""
    counts = [int(count) for count in re.findall(r'PlaneCount="(\d+)"', xml)]
    for pixels in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", xml):
        counts.append(math.prod(map(int, re.findall(r'\bSize[ZCT]="(\d+)"', pixels))))
    return max(counts, default=0)


def add_labels(volume: xr.DataArray, xml: str, index: int) -> None:
    ome = tifffile.xml2dict(xml)["OME"]
    image = _listed(ome["Image"])[index]
    pixels = image["Pixels"]
    for dim in "zyx":
        key = f"PhysicalSize{dim.upper()}"
        unit = axes.unit_name(pixels.get(f"{key}Unit", "µm"))
        axes.calibrate(volume, dim, Spacing(float(pixels.get(key, 0)), unit=unit))
    unit = axes.unit_name(pixels.get("TimeIncrementUnit", "s"))
    axes.calibrate(volume, "time", Spacing(float(pixels.get("TimeIncrement", 0)), unit=unit))
    channels = _listed(pixels.get("Channel"))
    names = [str(channel["Name"]) for channel in channels if "Name" in channel]
    if len(names) == volume.sizes.get("channel"):
        volume.coords["channel"] = np.array(names, dtype=object)
    _add_wavelengths(volume, channels)
    lens = _objective(ome, image)
    volume.attrs |= _optics(lens, image, channels)
    add_kinds(volume, [[channel.get(key) for key in KIND_KEYS] for channel in channels])
    volume.name = str(image["Name"]) if image.get("Name") else None
    if isinstance(image.get("Description"), str):
        volume.attrs["description"] = image["Description"]
    volume.encoding |= {"format": "ome-tiff", "ome_channels": list(map(_settings, channels))}
    volume.encoding["ome_objective"] = _settings(lens)
    unread = {
        "the OME planes' times and stage positions": any(
            {"DeltaT", "PositionX", "PositionZ"} & set(plane)
            for plane in _listed(pixels.get("Plane"))
        ),
        "the OME regions of interest": "ROI" in ome,
        "the OME annotations": ome.get("StructuredAnnotations") and not stored_record(xml),
    }
    volume.encoding.setdefault("left_out", []).extend(key for key, has in unread.items() if has)


def _add_wavelengths(volume: xr.DataArray, channels: list[Any]) -> None:
    if len(channels) != volume.sizes.get("channel", 1):
        return
    for name, key in WAVELENGTHS.items():
        sizes = [metres(channel.get(f"{key}Unit", "nm")) or np.nan for channel in channels]
        said = [float(channel.get(key) or np.nan) for channel in channels]
        values = np.round(np.multiply(said, sizes) * 1e9, 6)
        if np.isfinite(values).any():
            volume.coords[name] = ("channel", values) if "channel" in volume.dims else values[0]


def _settings(element: Mapping[str, Any]) -> dict[str, Any]:
    """Those attributes that an output can take over."""
    own = ("ID", "SamplesPerPixel", "LightPath")
    return {key: value for key, value in element.items() if key not in own and np.isscalar(value)}


def _objective(ome: Mapping[str, Any], image: Mapping[str, Any]) -> dict[str, Any]:
    settings = image.get("ObjectiveSettings") or {}
    listed = [o for kit in _listed(ome.get("Instrument")) for o in _listed(kit.get("Objective"))]
    used = [lens for lens in listed if settings.get("ID") in (None, lens.get("ID"))]
    return used[0] if len(used) == 1 else {}


def _optics(
    lens: Mapping[str, Any], image: Mapping[str, Any], channels: list[Any]
) -> dict[str, Any]:
    settings = image.get("ObjectiveSettings") or {}
    modes = [str(channel.get("AcquisitionMode")) for channel in channels] or [""]
    kinds = [kind for kind, word in MICROSCOPES.items() if all(word in mode for mode in modes)]
    found = {
        "numerical_aperture": lens.get("LensNA"),
        "immersion_index": settings.get("RefractiveIndex")
        or IMMERSIONS.get(lens.get("Immersion", "")),
        "microscope": kinds[0] if kinds else None,
    }
    return {key: value for key, value in found.items() if value}


def _listed(found: Any) -> list[Any]:
    return [
        item for item in (found if isinstance(found, list) else [found]) if isinstance(item, dict)
    ]
