"""Settings for a process that is the command's own. A library must leave them to its caller."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# glibc's numbers for them, and their values: one heap for all threads and arrays of any size.
_MALLOC = {"M_TRIM_THRESHOLD": (-1, 2**30), "M_MMAP_MAX": (-4, 0), "M_ARENA_MAX": (-8, 1)}


@contextmanager
def loading() -> Iterator[None]:
    """Imports make no garbage, and searching them for it, then and at exit, costs half a second."""
    _keep_freed_memory()
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_on:
            gc.enable()


def _keep_freed_memory() -> None:
    """Or the system clears the pages of each temporary array anew, in a tenth of a run's time."""
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _MALLOC.values():
            ctypes.CDLL(None).mallopt(setting, value)
