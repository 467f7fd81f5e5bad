"""The zarr store behind a location, and what lies in it."""

import urllib.parse
from collections.abc import Iterable
from typing import Any, Literal

import zarr

from bigcp.io.formats.zarr.ranges import AbsoluteRangeStore
from bigcp.location import Location

MARKERS = ("zarr.json", ".zgroup", ".zarray")
# What is looked for where nothing can be listed.
_USUAL_MEMBERS = ("labels", "tables", "OME")


def is_store(file: Location) -> bool:
    return any(file.child(marker).exists() for marker in MARKERS)


def is_zip(file: Location) -> bool:
    return file.is_local and file.name.lower().endswith(".zip")


def is_listable(file: Location) -> bool:
    return not (file.is_http or is_zip(file))


def store_of(file: Location, mode: Literal["r", "a"] = "r") -> Any:
    if is_zip(file):
        return zarr.storage.ZipStore(file.url, mode="r")
    if file.is_http and "?" in file.url:  # a token, which chunks need too
        url, _, query = file.url.partition("?")
        file = Location(url, {**file.options, "params": dict(urllib.parse.parse_qsl(query))})
    store = file.zarr_store(read_only=mode == "r")
    if file.is_http or file.is_azure:
        return AbsoluteRangeStore(store.fs, store.read_only, store.path)
    return store


def other_members(file: Location, group: str, own: Iterable[str]) -> list[str]:
    """The names in a group of the store ``file``, but for those that lead to the paths ``own``."""
    folder = file.child(group) if group else file
    if is_listable(file):
        names = [name for name in folder.names() if name[0] != "." and name not in MARKERS]
    elif file.is_http:
        names = [name for name in _USUAL_MEMBERS if is_store(folder.child(name))]
    else:
        root = zarr.open_group(store_of(file), mode="r", use_consolidated=False)
        names = [name for name in _USUAL_MEMBERS if f"{group}/{name}" in root]
    taken = {path.partition("/")[0] for path in own}
    return [name for name in names if name not in taken]
