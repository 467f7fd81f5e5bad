"""Where a report may be written."""

import tempfile
from contextlib import suppress
from pathlib import Path

from bigcp.errors import InputError, RunError
from bigcp.location import Location

_MARK = b'<meta name="generator" content="bigcp">'


def check(place: Location, overwrite: bool) -> None:
    """Only an earlier report, or an empty file, is ever replaced."""
    if place.is_local and not place.fs.isdir(place.parent.path):
        raise InputError(f"the folder {place.parent} for the report does not exist; create it")
    if place.is_http:
        raise InputError(f"{place} cannot be written: HTTP is read-only; give a path or a bucket")
    if is_there := place.exists():
        _check_replaceable(place, overwrite)
    try:
        _try_writing(place, is_there)
    except OSError as fault:
        raise InputError(f"{_refusal(place, fault)}; choose another folder for it") from fault


def _try_writing(place: Location, is_there: bool) -> None:
    """Only a trial tells: permission bits say nothing of a bucket, and too little of a mount."""
    if place.is_local:
        path = Path(place.url)
        with path.open("ab") if is_there else tempfile.TemporaryFile(dir=path.parent):
            return
    place.fs.pipe_file(place.path, place.fs.cat_file(place.path) if is_there else b"")
    if not is_there:
        with suppress(PermissionError):  # then the page replaces the empty file
            place.remove()


def _check_replaceable(place: Location, overwrite: bool) -> None:
    if not place.is_file() or ((head := place.head(512)) and _MARK not in head):
        raise InputError(f"{place} exists and is not a bigcp report; choose another path")
    if head and not overwrite:
        raise InputError(f"the report {place} exists; pass --overwrite to replace it")


def write(place: Location, page: str) -> None:
    try:
        place.fs.pipe_file(place.path, page.encode(errors="replace"))
    except OSError as fault:
        raise RunError(_refusal(place, fault)) from fault


def _refusal(place: Location, fault: OSError) -> str:
    return f"cannot write the report {place}: {fault.strerror or type(fault).__name__}"
