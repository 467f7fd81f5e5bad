"""The small JSON record that marks a file as written by bigcp."""

import base64
import json
import lzma
from collections.abc import Mapping
from typing import Any

from bigcp.errors import InputError
from bigcp.location import Location

KEY = "bigcp"
FORMAT_VERSION = 5

_PACKED = "packed"
_LONGEST_PLAIN, _LONGEST_UNPACKED = 2**15, 2**28  # characters of JSON

Record = dict[str, Any]


def stamped(record: Mapping[str, Any] | None, *, complete: bool) -> Record:
    return {"format_version": FORMAT_VERSION, **(record or {}), "complete": complete}


def packed(record: Record) -> Record:
    """For a file's header. A microscope's kernel is megabytes of JSON, and a twentieth packed."""
    long = {key: part for key, part in record.items() if len(json.dumps(part)) > _LONGEST_PLAIN}
    if not long:
        return record
    text = base64.urlsafe_b64encode(lzma.compress(json.dumps(long).encode())).decode()
    return {key: part for key, part in record.items() if key not in long} | {_PACKED: text}


def _unpacked(text: Any, file: Location) -> Record:
    try:
        data = base64.urlsafe_b64decode(text)
        unpacker = lzma.LZMADecompressor(memlimit=_LONGEST_UNPACKED)
        return dict(json.loads(unpacker.decompress(data, _LONGEST_UNPACKED)))
    except (ValueError, TypeError, lzma.LZMAError) as error:
        raise InputError(
            f"the record in {file} is damaged ({error}); copy the file again"
        ) from None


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
    record = dict(stored)
    return _unpacked(record.pop(_PACKED), file) | record if _PACKED in record else record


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
