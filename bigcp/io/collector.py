"""Keep Python's garbage collector off a store's I/O thread while h5py waits for that thread.

h5py holds one lock while it reads, and needs it to free any of its objects, a user's own included.
So a collection that begins on the I/O thread can block both threads for good (h5py issue 2019).
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from bigcp.chunked.process_wide import ProcessWide


@contextmanager
def _off() -> Iterator[bool]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield was_on
    finally:
        if was_on:
            gc.enable()


_pause = ProcessWide(_off)


@contextmanager
def paused() -> Iterator[None]:
    was_on = False
    try:
        with _pause.held() as was_on:
            yield
    finally:
        if was_on and not gc.isenabled():  # readers may overlap for hours; this thread can wait
            gc.collect(1)
