"""Copy a blob within Azure, and wait for it. adlfs only starts the copy, which may stay pending."""

import time
from contextlib import suppress
from typing import Any

from fsspec.asyn import sync

from bigcp import stopping
from bigcp.location import Location

FIRST_PAUSE, _LONGEST_PAUSE, STALLED_AFTER = 0.05, 2.0, 600.0  # seconds


def copy(source: Location, target: Location) -> None:
    """Once this returns, ``target`` is whole and ``source`` may be deleted."""
    fs: Any = target.fs
    fs.cp_file(source.path, target.path)
    blob = fs.service_client.get_blob_client(*fs.split_path(target.path)[:2])
    state = sync(fs.loop, blob.get_blob_properties).copy
    pause, waited = FIRST_PAUSE, 0.0
    try:
        while state.status == "pending":
            if waited > STALLED_AFTER:
                raise OSError(f"Azure's copy to {target} has stalled at {state.progress} bytes")
            stopping.check()
            time.sleep(pause)
            earlier, state = state, sync(fs.loop, blob.get_blob_properties).copy
            waited = waited + pause if state.progress == earlier.progress else 0.0
            pause = min(2 * pause, _LONGEST_PAUSE)
    except BaseException:
        with suppress(Exception):  # while a copy is pending, its blob cannot be written
            sync(fs.loop, blob.abort_copy, state.id)
        raise
    if state.status in ("failed", "aborted"):
        raise OSError(f"Azure's copy to {target} has {state.status}: {state.status_description}")
