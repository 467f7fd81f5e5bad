"""Keeps a few parsed files open between reads, where opening costs more than reading."""

import atexit
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

from bigcp.location import Location

Handle = TypeVar("Handle")

_MOST_IDLE = 8
_idle: list[tuple[Any, Any, ExitStack]] = []
_lock = threading.Lock()


@contextmanager
def borrowed(
    file: Location,
    opener: Callable[[Location], AbstractContextManager[Handle]],
    merit: Callable[[Handle], Any] = lambda _: 0,
) -> Iterator[Handle]:
    """A handle that no other thread has: of the idle ones with most ``merit``, the last used.

    One that has failed is closed, not lent again.
    """
    key = (os.getpid(), file.url, file.stamp(), opener)
    with _lock:
        found = [at for at, entry in enumerate(_idle) if entry[0] == key]
        found.sort(key=lambda at: merit(_idle[at][1]))
        entry = _idle.pop(found[-1]) if found else None
    with entry[2] if entry else ExitStack() as stack:
        handle = entry[1] if entry else stack.enter_context(opener(file))
        yield handle
        kept = stack.pop_all()
    with _lock:
        _idle.append((key, handle, kept))
    _close_beyond(_MOST_IDLE)


def _close_beyond(count: int) -> None:
    with _lock:
        while len(_idle) > count:
            _idle.pop(0)[2].close()


atexit.register(_close_beyond, 0)
