"""Ctrl-C for threads other than the main one: long loops ask here whether to give up.

An exception that is raised in a thread from outside can land while a library holds a lock. One of
zarr's that stays held blocks every later read and write of the process.
"""

import threading

_thread = threading.local()


def heed(stop: threading.Event) -> None:
    """From now on, ``check`` raises in this thread once ``stop`` is set."""
    _thread.stop = stop


def check() -> None:
    stop: threading.Event | None = getattr(_thread, "stop", None)
    if stop and stop.is_set():
        raise KeyboardInterrupt
