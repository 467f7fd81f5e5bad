"""A setting of the whole process that several threads may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, TypeVar

T = TypeVar("T")


class ProcessWide(Generic[T]):
    """The first thread to hold it enters ``change``, and the last to let go leaves it."""

    _entered: T

    def __init__(self, change: Callable[[], AbstractContextManager[T]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._holders = threading.Lock(), 0

    @contextmanager
    def held(self) -> Iterator[T]:
        with self._lock:
            if not self._holders:
                self._entered = self._undo.enter_context(self._change())
            self._holders += 1
        try:
            yield self._entered
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()
