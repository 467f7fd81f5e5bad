"""The sentences that tell a user what an output lacks."""

from collections.abc import Iterable

import xarray as xr


def cannot_hold(what: str, things: Iterable[str]) -> list[str]:
    """One note for all of ``things``, or none.

    >>> cannot_hold("NIfTI", ["the CRS", "the band names"]), cannot_hold("NIfTI", [])
    (['NIfTI cannot hold the CRS and the band names, so the output lacks that.'], [])
    """
    listed = joined(things)
    return [f"{what} cannot hold {listed}, so the output lacks that."] if listed else []


def passed_over(volume: xr.DataArray) -> list[str]:
    """A reader lists in ``encoding["left_out"]`` what the file holds and the volume does not."""
    listed = joined(volume.encoding.get("left_out", ()))
    return [f"The output lacks what was not read from the input: {listed}."] if listed else []


def joined(things: Iterable[str]) -> str:
    *first, last = list(dict.fromkeys(things)) or [""]
    return f"{', '.join(first)} and {last}" if first else last
