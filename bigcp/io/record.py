"""The small JSON record that marks a file as written by bigcp."""

import json
from collections.abc import Mapping
from typing import Any

from bigcp.errors import InputError
from bigcp.location import Location

KEY = "bigcp"
FORMAT_VERSION = 3

Record = dict[str, Any]


def stamped(record: Mapping[str, Any] | None, *, complete: bool) -> Record:
    return {"format_version": FORMAT_VERSION, **(record or {}), "complete": complete}


def parse(stored: Any, file: Location) -> Record | None:
    """The record in ``stored`` (a mapping or its JSON), or None if that is something else."""
    if isinstance(stored, str | bytes):
        try:
            stored = json.loads(stored)
        except ValueError:
            return None
    if not isinstance(stored, Mapping) or not isinstance(stored.get("format_version"), int):
        return None
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{file} was written by a newer bigcp (format version {stored['format_version']}; "
            f"this release reads up to {FORMAT_VERSION}); upgrade bigcp"
        )
    return dict(stored)


def check_finished(stored: Any, file: Location) -> Record:
    """The record of a file that is about to be read, or an empty one."""
    record = parse(stored, file) or {}
    if record.get("complete") is False:
        raise unfinished(file)
    return record


def unfinished(file: Location) -> InputError:
    return InputError(
        f"{file} is unfinished: the run that writes it is still going or was stopped. "
        "Run the same command (or the same call with out=) again to finish it"
    )
