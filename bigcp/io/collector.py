"""Keep Python's garbage collector off a store's I/O thread while h5py waits for that thread.

h5py holds one lock while it reads, and needs it to free any of its objects, a user's own included.
So a collection that begins on the I/O thread can block both threads for good (h5py issue 2019).
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_readers, _was_on = 0, False


@contextmanager
def paused() -> Iterator[None]:
    """The collector is the whole process's, so the last of several readers turns it on again."""
    global _readers, _was_on
    with _lock:
        if not _readers:
            _was_on = gc.isenabled()
            gc.disable()
        _readers += 1
    try:
        yield
    finally:
        with _lock:
            _readers -= 1
            if _was_on and not _readers:
                gc.enable()
        if _was_on and not gc.isenabled():  # readers may overlap for hours; this thread can wait
            gc.collect(1)
