"""Local threads that Ctrl-C reaches too."""

import ctypes
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any


class InterruptiblePool(ThreadPoolExecutor):
    """Leaving the pool waits for its tasks, so nothing is written afterwards.

    Python sends Ctrl-C to the main thread alone, and a block can take a minute. So the pool raises
    it in its busy threads, which notice as soon as their current Numba kernel returns.
    """

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="bigcp")
        self._busy: set[int] = set()
        self._busy_lock = threading.Lock()
        # glibc keeps what earlier threads have freed, where these threads cannot use it.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(ctypes.c_size_t(0))

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._watched, partial(function, *args, **kwargs))

    def _watched(self, work: Callable[[], Any]) -> Any:
        try:
            with self._busy_lock:
                self._busy.add(threading.get_ident())
            return work()
        finally:
            with self._busy_lock:
                self._busy.discard(threading.get_ident())

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind is not None and issubclass(kind, KeyboardInterrupt):
            self.shutdown(wait=False, cancel_futures=True)
            with self._busy_lock:
                for thread in self._busy:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
                    )
        self.shutdown()
