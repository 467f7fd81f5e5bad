"""What each dialect of TIFF says about axes, voxel size and channels."""

from typing import Any

import tifffile
import xarray as xr

from bigcp.io import axes, record
from bigcp.io.axes import Spacing
from bigcp.io.formats.tiff import imagej, ome

# I and Q, tifffile's letters for an unlabelled axis, are absent on purpose.
DIMS = {"T": "time", "Z": "z", "Y": "y", "X": "x", "C": "channel", "E": "band"}
DIMS |= dict.fromkeys("MRP", "position")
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
    names = [sample if letter == "S" else DIMS.get(letter) for letter in letters]
    return [name if names.count(name) == 1 else None for name in names]


def stored_record(tiff: tifffile.TiffFile) -> Any:
    if tiff.is_ome:
        return ome.stored_record(tiff.ome_metadata or "")
    return (tiff.imagej_metadata or _shaped(tiff, 0)).get(record.KEY)


def add_labels(volume: xr.DataArray, tiff: tifffile.TiffFile, index: int | None) -> None:
    if index is not None and tiff.series[index].kind == "ome":
        ome.add_labels(volume, tiff.ome_metadata or "", index)
    elif tiff.is_imagej:
        imagej.add_labels(volume, tiff.imagej_metadata or {}, _pixel_size(tiff.pages.first))
    elif tiff.is_lsm:
        for dim in "zyx":
            size = (tiff.lsm_metadata or {}).get(f"VoxelSize{dim.upper()}", 0)
            axes.calibrate(volume, dim, Spacing(size * 1e6, unit="micrometer"))
    else:
        _add_plain(volume, _shaped(tiff, index), tiff.pages.first)


def _shaped(tiff: tifffile.TiffFile, index: int | None) -> dict[str, Any]:
    described = tiff.shaped_metadata or ()
    return described[index] if index is not None and index < len(described) else {}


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
