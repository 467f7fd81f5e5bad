"""The sentences that tell a user what an output lacks."""

from collections.abc import Hashable, Iterable, Sequence

import xarray as xr

from bigcp.io import axes


def cannot_hold(what: str, things: Iterable[str]) -> list[str]:
    """One note for all of ``things``, or none.

    >>> cannot_hold("NIfTI", ["the CRS", "the band names"]), cannot_hold("NIfTI", [])
    (['NIfTI cannot hold the CRS and the band names, so the output lacks that.'], [])
    """
    listed = joined(things)
    return [f"{what} cannot hold {listed}, so the output lacks that."] if listed else []


def as_depth(what: str, volume: xr.DataArray, dim: Hashable | None) -> list[str]:
    """A note if ``dim``, which is stored where z belongs, is known to be no depth."""
    if not axes.is_no_depth(volume, dim):
        return []
    way_out = ".ome.tif or .zarr" if dim in axes.repeats(volume) else ".zarr or .nc"
    return [f"{what} has no axis for {dim}, so other programs take it for depth; write {way_out}."]


def passed_over(volume: xr.DataArray) -> list[str]:
    """A reader lists in ``encoding["left_out"]`` what the file holds and the volume does not."""
    listed = joined(volume.encoding.get("left_out", ()))
    return [f"The output lacks what was not read from the input: {listed}."] if listed else []


def some(names: Sequence[str], most: int = 5) -> str:
    """
    >>> some(["A/1", "A/2"]), some("abcdefg")
    ('A/1 and A/2', 'a, b, c, d, e and 2 more')
    """
    rest = len(names) - most
    return joined([*names[:most], *([f"{rest} more"] if rest > 0 else [])])


def joined(things: Iterable[str]) -> str:
    *first, last = list(dict.fromkeys(things)) or [""]
    return f"{', '.join(first)} and {last}" if first else last
