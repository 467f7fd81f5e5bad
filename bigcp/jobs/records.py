"""The record of whatever lies at an output's place."""

from typing import Any

from bigcp import io
from bigcp.chunked.checkpoint import check_version
from bigcp.io.record import FORMAT_VERSION
from bigcp.jobs.output import Output


def read_record(output: Output) -> dict[str, Any] | None:
    """The record of whatever is at ``output``, if bigcp wrote it."""
    if record := io.read_record(output.path, output.storage_options):
        return record
    if not output.location.exists() or (record := output.sidecar.read_json()) is None:
        return None
    check_version(record, FORMAT_VERSION, output.sidecar)
    # Someone may have put another file in the result's place.
    return record if record.get("bytes") in (None, output.location.size()) else None
