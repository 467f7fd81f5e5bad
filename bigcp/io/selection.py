"""A part of an opened volume, by ranges of samples along its dimensions."""

from collections.abc import Mapping, Sequence

import xarray as xr

from bigcp.errors import InputError
from bigcp.io.dataset import stack
from bigcp.labels.kinds import UNKNOWN, kind_of_name, kinds_of

KEY = "selection"  # of a volume's encoding: the ranges that were taken
_OTHER_FIELD = {"tff": "bff", "bff": "tff"}

# For each dimension, the first sample and the one after the last, counted as in a Python slice.
Ranges = Mapping[str, Sequence[int | None]]


def selected(volume: xr.DataArray, ranges: Ranges | None) -> xr.DataArray:
    """Its labels follow the cut, and with them a map's transform and a video's sound."""
    if not ranges:
        return volume
    named: dict[str, Sequence[int | None]] = {}
    for name, ends in ranges.items():
        if (dim := _dimension(volume, name)) in named:
            raise InputError(f"--select names {dim} twice; give one range for it")
        named[dim] = ends
    spans = {dim: _span(dim, ends, volume.sizes[dim]) for dim, ends in named.items()}
    part = volume.isel(spans)
    part.encoding = {**volume.encoding, KEY: named}
    if variables := stack.variables_of(volume):
        names = dict(zip(volume.dims[1:], variables.dims, strict=True))  # before --dims
        part.encoding[stack.KEY] = variables.isel({names[d]: s for d, s in spans.items()})
    if "frame_rows" in part.encoding:
        _keep_the_fields(part, str(volume.dims[1]), spans)
    return part


def spelled(ranges: Ranges) -> str:
    """
    >>> spelled({"time": [100, 400], "x": [None, -8]})
    'time=100:400,x=:-8'
    """
    ends = (":".join("" if end is None else str(end) for end in own) for own in ranges.values())
    return ",".join(map("{}={}".format, ranges, ends))


def _dimension(volume: xr.DataArray, name: str) -> str:
    """By its name in any letter case, or by a synonym that fits no other."""
    kinds = kinds_of(volume)
    if stack.variables_of(volume):
        del kinds[str(volume.dims[0])]
    for fitting in (
        [dim for dim in kinds if dim == name],
        [dim for dim in kinds if dim.lower() == name.lower()],
        [dim for dim in kinds if kinds[dim] == kind_of_name(name) != UNKNOWN],
    ):
        if len(fitting) == 1:
            return fitting[0]
    known = ", ".join(f"{dim} ({n})" for dim, n in volume.sizes.items() if dim in kinds)
    other = "; --variable picks a variable" * bool(stack.variables_of(volume))
    raise InputError(f"--select names {name!r}, and the dimensions are {known}; use those{other}")


def _span(dim: str, ends: Sequence[int | None], size: int) -> slice:
    start, stop, _ = slice(*ends).indices(size)
    is_outside = any(abs(end or 0) > size for end in ends) or start == size
    if is_outside or start >= stop:
        fault = f"lies outside the {size} samples of {dim}" if is_outside else "is empty"
        raise InputError(
            f"--select {spelled({dim: ends})} {fault}; pass a range within {dim}=0:{size}, which "
            "counts samples from 0 and leaves out its end"
        )
    return slice(start, stop)


def _keep_the_fields(video: xr.DataArray, rows: str, spans: Mapping[str, slice]) -> None:
    """From an odd row on, an interlaced frame's top field is the one that was its bottom field."""
    video.encoding["frame_rows"] = video.sizes[rows]
    if rows in spans and spans[rows].start % 2 and "field_order" in video.attrs:
        video.attrs = {**video.attrs, "field_order": _OTHER_FIELD[video.attrs["field_order"]]}
