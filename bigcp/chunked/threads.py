"""Local threads that Ctrl-C reaches too."""

import ctypes
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bigcp import stopping


class InterruptiblePool(ThreadPoolExecutor):
    """Leaving the pool waits for its tasks, so nothing is written afterwards.

    Python sends Ctrl-C to the main thread alone, and a block can take a minute. So the pool passes
    it on to its tasks, which end at their next ``stopping.check``.
    """

    def __init__(self, threads: int) -> None:
        self._stop = threading.Event()
        super().__init__(threads, "bigcp", initializer=stopping.heed, initargs=(self._stop,))
        # glibc keeps what earlier threads have freed, where these threads cannot use it.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(ctypes.c_size_t(0))

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind is not None and issubclass(kind, KeyboardInterrupt):
            self._stop.set()
        self.shutdown(cancel_futures=self._stop.is_set())
