"""Copy a folder from one store to any other, byte for byte."""

import shutil
from concurrent.futures import ThreadPoolExecutor

from bigcp.location import Location

_AT_ONCE = 8


def copy_folder(source: Location, target: Location) -> None:
    names = source.files()
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(_copy, map(source.child, names), map(target.child, names)))


def _copy(source: Location, target: Location) -> None:
    if not target.fs.async_impl:  # object stores have no folders
        target.fs.makedirs(target.parent.path, exist_ok=True)
    with source.fs.open(source.path, "rb") as old, target.fs.open(target.path, "wb") as new:
        shutil.copyfileobj(old, new)
