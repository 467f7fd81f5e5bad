"""OME-Zarr (NGFF 0.4 and 0.5) metadata, to and from a volume's labels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr

from bigcp.io import axes
from bigcp.io.axes import Spacing

ORDER = "TCZYX"
# In the encoding: where the input's levels lie, and whether the output must have just as many.
LEVEL_PATHS, KEEP_LEVELS = "ome_level_paths", "ome_keep_levels"
_TYPES = {"T": "time", "C": "channel"}
_TOP_LEVEL_SIDE = 256
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


def metadata(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Version 0.5 nests under "ome" what 0.4 keeps among the group's attributes."""
    return nested(attrs) or attrs


def nested(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    found = attrs.get("ome")
    return found if isinstance(found, Mapping) else {}


def is_image(node: Any) -> bool:
    return isinstance(node, zarr.Group) and bool(metadata(node.attrs).get("multiscales"))


def level_paths(ome: Mapping[str, Any]) -> list[str]:
    """From the finest level to the coarsest."""
    return [str(level["path"]) for level in ome["multiscales"][0]["datasets"]]


def dims(ome: Mapping[str, Any]) -> list[str]:
    return [axis["name"] for axis in _axes(ome)]


def add_labels(volume: xr.DataArray, ome: Mapping[str, Any], level: int) -> None:
    multiscale = ome["multiscales"][0]
    scale, shift = np.ones(volume.ndim), np.zeros(volume.ndim)
    for holder in (multiscale["datasets"][level], multiscale):
        for step in holder.get("coordinateTransformations") or []:
            gain = np.asarray(step.get("scale", 1.0))
            scale, shift = scale * gain, shift * gain + np.asarray(step.get("translation", 0.0))
    for axis, factor, start in zip(_axes(ome), scale, shift, strict=True):
        dim, kind = axis["name"], axis.get("type")
        if kind == "channel":
            volume.coords[dim] = _channel_labels(ome, volume.sizes[dim])
        else:
            unit = axes.unit_name(axis.get("unit"))
            axes.calibrate(volume, dim, Spacing(float(factor), float(start), unit))
        if kind and dim in volume.coords:
            volume.coords[dim].attrs["type"] = kind
    name = multiscale.get("name")
    volume.name = name if isinstance(name, str) and name.strip("/") else None
    volume.encoding["ome_levels"] = len(multiscale["datasets"]) - level
    volume.encoding[LEVEL_PATHS] = level_paths(ome)
    if "omero" in ome:
        volume.encoding["omero"] = ome["omero"]


def level_shapes(volume: xr.DataArray, shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Each level halves y and x: as many levels as the input had, or down to a thumbnail."""
    shapes = [tuple(shape)]
    top = np.inf if volume.encoding.get(KEEP_LEVELS) else _TOP_LEVEL_SIDE
    while max(shapes[-1][-2:]) > 1 and (
        max(shapes[-1][-2:]) > top or len(shapes) < volume.encoding.get("ome_levels", 1)
    ):
        shapes.append((*shapes[-1][:-2], *(-(-side // 2) for side in shapes[-1][-2:])))
    return shapes


def describe(
    volume: xr.DataArray, letters: Mapping[str, Hashable], levels: int, zarr_format: int
) -> dict[str, Any]:
    """The group attributes of an image whose levels are the arrays "0", "1", ..."""
    spacings = [_spacing(volume, letter, dim) for letter, dim in letters.items()]
    multiscale = {
        "name": str(volume.name or ""),
        "type": "mean",
        "axes": [
            {"name": str(dim)}
            | ({} if dim == custom_axis(volume, letters) else {"type": _TYPES.get(letter, "space")})
            | ({"unit": spacing.unit} if axes.unit_symbol(spacing.unit) else {})
            for (letter, dim), spacing in zip(letters.items(), spacings, strict=True)
        ],
        "datasets": [_dataset(level, spacings) for level in range(levels)],
    }
    omero = _omero(volume, letters.get("C"))
    if zarr_format == 2:
        return {"multiscales": [multiscale | {"version": "0.4"}], **omero}
    return {"ome": {"version": "0.5", "multiscales": [multiscale], **omero}}


def custom_axis(volume: xr.DataArray, letters: Mapping[str, Hashable]) -> Hashable | None:
    """In the place of the channels, NGFF allows one axis that is neither space nor time."""
    is_custom = "C" not in letters and axes.is_no_depth(volume, letters.get("Z"))
    return letters["Z"] if is_custom else None


def new_channels(volume: xr.DataArray, channel: Hashable | None) -> tuple[int, ...]:
    """Those that `describe` gives display settings of its own, for want of the input's."""
    known = (volume.encoding.get("omero") or {}).get("channels") or []
    labels = [entry.get("label") for entry in known]
    names = axes.channel_names(volume, channel) or []
    return tuple(at for at, name in enumerate(names) if name not in labels)


def held_coordinates(volume: xr.DataArray, letters: Mapping[str, Hashable]) -> list[Hashable]:
    """Those that ``describe`` keeps whole: even numbers in a known unit, and channels' names."""
    held = []
    for letter, dim in letters.items():
        if letter == "C":
            names = (dim, "band_name")
            texts = [n for n in names if n in volume.coords and volume[n].dtype.kind in "OUST"]
            held += texts[:1]
        elif spacing := axes.spacing_of(volume, dim):
            is_known = spacing.unit is None or axes.unit_symbol(spacing.unit)
            is_counted = volume[dim].dtype.kind != "M"  # dates would lose their start
            held += [dim] if is_known and is_counted else []
    return held


def _axes(ome: Mapping[str, Any]) -> list[dict[str, Any]]:
    # Versions before 0.4 give bare names, and before 0.3 always mean all five axes.
    listed = ome["multiscales"][0].get("axes") or list(ORDER.lower())
    return [
        {"name": axis, "type": _TYPES.get(axis.upper(), "space")} if isinstance(axis, str) else axis
        for axis in listed
    ]


def _channel_labels(ome: Mapping[str, Any], count: int) -> np.ndarray:
    channels = (ome.get("omero") or {}).get("channels") or []
    labels = [channel.get("label") for channel in channels]
    named = len(labels) == count and all(labels)
    return np.array(labels, dtype=object) if named else np.arange(count)


def _spacing(volume: xr.DataArray, letter: str, dim: Hashable) -> Spacing:
    return (letter != "C" and axes.spacing_of(volume, dim)) or Spacing(1.0)


def _dataset(level: int, spacings: Sequence[Spacing]) -> dict[str, Any]:
    factors = [1] * (len(spacings) - 2) + [2**level] * 2
    pairs = list(zip(spacings, factors, strict=True))
    steps = [
        {"type": "scale", "scale": [axis.step * factor for axis, factor in pairs]},
        # The mean of n samples lies at their centre.
        {"type": "translation", "translation": [a.start + a.step * (n - 1) / 2 for a, n in pairs]},
    ]
    return {"path": str(level), "coordinateTransformations": steps}


def _omero(volume: xr.DataArray, channel: Hashable | None) -> dict[str, Any]:
    """The input's display settings, for the channels that are still there."""
    omero = volume.encoding.get("omero") or {}
    channels, names = omero.get("channels") or [], axes.channel_names(volume, channel)
    if names and names != [entry.get("label") for entry in channels]:
        by_label = {entry.get("label"): entry for entry in channels}
        channels = [by_label.get(name) or _plain_channel(name) for name in names]
    count = volume.sizes[channel] if channel else 1
    return {"omero": {**omero, "channels": channels}} if len(channels) == count else {}


def _plain_channel(name: str) -> dict[str, Any]:
    """A label is stored only with a colour and a window, which is fitted once there are values."""
    window = {"min": 0, "max": 1, "start": 0, "end": 1}
    return {"label": name, "color": _COLOURS.get(name, "FFFFFF"), "window": window}
