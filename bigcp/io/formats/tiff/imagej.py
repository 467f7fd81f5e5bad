"""ImageJ's description, to and from a volume's labels."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import axes
from bigcp.io.axes import Spacing
from bigcp.io.packing import Packing

_DISPLAY = ("Info", "Labels", "LUTs", "mode", "fps")
_CURVE = ("cf", "vunit", "zeroclip", *(f"c{power}" for power in range(9)))
_STRAIGHT_LINE = 0


def scaling(said: Mapping[str, Any], dtype: np.dtype) -> tuple[float, float] | None:
    """The scale and the offset. ImageJ stores signed 16-bit values so, and calibrates no floats."""
    if said.get("cf") == _STRAIGHT_LINE and dtype.kind == "u" and said.get("c1"):
        return float(said["c1"]), float(said.get("c0", 0))
    return None


def add_labels(volume: xr.DataArray, said: Mapping[str, Any], sides: Mapping[str, float]) -> None:
    for dim, step in {"z": said.get("spacing", 0), **sides}.items():
        unit = axes.unit_name(said.get(f"{dim}unit", said.get("unit")))
        start = -float(said.get(f"{dim}origin", 0)) * step
        if "unit" in said and (unit or step != 1):
            axes.calibrate(volume, dim, Spacing(float(step), start + 0.0, unit))
    unit = axes.unit_name(said.get("tunit", "sec"))
    axes.calibrate(volume, "time", Spacing(float(said.get("finterval", 0)), unit=unit))
    display = {key: said[key] for key in _DISPLAY if key in said}
    volume.encoding |= {"format": "imagej", "imagej": display}
    if scaling(said, volume.encoding["dtype"]):
        if (unit := str(said.get("vunit", ""))) not in ("", "Gray Value"):
            volume.attrs["units"] = unit
    elif said.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE:
        display["curve"] = {key: said[key] for key in _CURVE if key in said}
    if {"ROI", "Overlays"} & set(said):
        volume.encoding.setdefault("left_out", []).append("ImageJ's selections and overlays")


def describe(
    volume: xr.DataArray, letters: Mapping[str, Hashable], packing: Packing
) -> tuple[dict[str, Any], list[float]]:
    """tifffile's ``metadata`` and ``resolution``."""
    spacings = {key: axes.spacing_of(volume, dim) for key, dim in letters.items()}
    unit = spacings["X"].unit if spacings["X"] else None
    metadata = {"axes": "".join(letters), **display(volume, letters, packing)}
    metadata |= metadata.pop("curve", {})
    steps = {}
    for key in set("ZYX") & set(letters):
        if found := spacings[key]:
            spacing = found.to(unit or "") or found
            steps[key] = abs(spacing.step)
            if spacing.start and spacing.step > 0:
                metadata[f"{key.lower()}origin"] = -spacing.start / spacing.step
            if spacing.unit and spacing.unit != unit:
                metadata[f"{key.lower()}unit"] = _unit(spacing.unit)
    if unit:
        metadata["unit"] = _unit(unit)
    if "Z" in steps:
        metadata["spacing"] = steps["Z"]
    if (time := spacings.get("T")) and (seconds := time.to("second")):
        metadata["finterval"] = abs(seconds.step)
    if packing.is_scaled:
        values = _unit(str(volume.attrs.get("units", "Gray Value")))
        metadata |= {
            "cf": _STRAIGHT_LINE,
            "c0": packing.offset,
            "c1": packing.scale,
            "vunit": values,
        }
    return metadata, [1 / steps.get(key, 1.0) for key in "XY"]


def display(
    volume: xr.DataArray, letters: Mapping[str, Hashable], packing: Packing
) -> dict[str, Any]:
    """The input's notes; its colours, slice labels and calibration curve while they still apply."""
    channels = volume.sizes[letters["C"]] if "C" in letters else 1
    planes = math.prod(volume.sizes[dim] for key, dim in letters.items() if key in "TZC")
    counts = {"LUTs": channels, "Labels": planes}
    return {
        key: value
        for key, value in volume.encoding.get("imagej", {}).items()
        if key not in counts or (len(value) if isinstance(value, list) else 1) == counts[key]
        if key != "curve" or packing.dtype.kind == "u"
    }


def _unit(unit: str) -> str:
    """The description is ASCII, a value to a line."""
    symbol = "micron" if unit == "micrometer" else axes.unit_symbol(unit) or unit
    return symbol.encode("unicode_escape").decode() if unit != "angstrom" else unit
