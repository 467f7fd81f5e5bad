"""Decoded chunks, kept in a temporary file so that the next region need not decode them again.

Whole planes are how video, TIFF and many zarr stores are laid out, and every block of a slab needs
the same ones. A file costs no resident memory, and has no name, so a killed job leaves nothing.
"""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import IO

import dask
import numpy as np
from dask.utils import parse_bytes

from bigcp.chunked.regions import Region, Shape, extent

_USUAL_SIZE = "4GiB"
_FREE_SHARE = 4  # it grows only while the disk has this many times its size free
_IDLE_SECONDS = 60


def capacity() -> int:
    """In bytes; 0 where there is no cache."""
    size = dask.config.get("bigcp.shelf-bytes", _USUAL_SIZE)
    return parse_bytes(size) if hasattr(os, "preadv") else 0


def take(key: Hashable, decode: Callable[[], np.ndarray], part: Region) -> np.ndarray:
    """``decode()[part]``. Threads that ask for one key at once decode it only once."""
    with _cache.used():
        if (values := _cache.read(key, part)) is not None:
            return values
        with _cache.turn(key):
            if (values := _cache.read(key, part)) is not None:
                return values
            values = decode()
            _cache.keep(key, values)
        return values[part]


def is_being_decoded(key: Hashable) -> bool:
    return _cache.has_turn(key)


@dataclass(frozen=True)
class _Entry:
    start: int
    stop: int
    shape: Shape
    dtype: np.dtype


class _ChunkCache:
    """A ring: new chunks overwrite the oldest. The file goes when it has been idle for a while."""

    def __init__(self) -> None:
        self._lock, self._writing = threading.Lock(), threading.Lock()
        self._file: IO[bytes] | None = None
        self._entries: dict[Hashable, _Entry] = {}
        self._turns: dict[Hashable, threading.Lock] = {}
        self._head = self._size = self._users = self._uses = 0

    @contextmanager
    def used(self) -> Iterator[None]:
        with self._lock:
            self._users, self._uses = self._users + 1, self._uses + 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1

    @contextmanager
    def turn(self, key: Hashable) -> Iterator[None]:
        with self._lock:
            turn = self._turns.setdefault(key, threading.Lock())
        try:
            with turn:
                yield
        finally:
            self._turns.pop(key, None)

    def has_turn(self, key: Hashable) -> bool:
        return key in self._turns

    def read(self, key: Hashable, part: Region) -> np.ndarray | None:
        """Whole rows are read, one run of them for each plane."""
        entry, file = self._entries.get(key), self._file
        if entry is None or file is None:
            return None
        *lead, height, width = entry.shape
        rows = np.empty((*extent(part)[:-1], width), entry.dtype)
        planes = np.arange(prod(lead)).reshape(lead)[part[:-2]].ravel().tolist()
        for plane, run in zip(planes, rows.reshape(len(planes), -1), strict=True):
            at = entry.start + (plane * height + part[-2].start) * width * entry.dtype.itemsize
            if os.preadv(file.fileno(), [run.view(np.uint8).data], at) != run.nbytes:
                return None
        # It may have been overwritten meanwhile.
        return rows[..., part[-1]] if self._entries.get(key) is entry else None

    def keep(self, key: Hashable, values: np.ndarray) -> None:
        """A disk that is full or cannot be written costs only time."""
        values = np.ascontiguousarray(values)
        with self._writing:
            try:
                file = self._file or self._open()
                if (start := self._room(values.nbytes)) is None:
                    return
                if os.pwrite(file.fileno(), values.view(np.uint8).data, start) != values.nbytes:
                    return
            except OSError:
                return
            self._entries.pop(key, None)
            self._entries[key] = _Entry(start, self._head, values.shape, values.dtype)

    def _room(self, size: int) -> int | None:
        """Where so many bytes go. What lay there is forgotten."""
        if self._head + size > self._size:
            limit = min(capacity(), shutil.disk_usage(_folder()).free // _FREE_SHARE)
            if self._head + size <= limit:
                self._size = self._head + size
            elif size <= self._size:
                self._forget(self._head, self._size)
                self._head = 0
            else:
                return None
        start, self._head = self._head, self._head + size
        self._forget(start, self._head)
        return start

    def _forget(self, start: int, stop: int) -> None:
        """The oldest entries come first, and lie just ahead."""
        while self._entries:
            key, oldest = next(iter(self._entries.items()))
            if oldest.start >= stop or oldest.stop <= start:
                break
            del self._entries[key]

    def _open(self) -> IO[bytes]:
        self._file = tempfile.TemporaryFile(prefix="bigcp-", dir=_folder())  # noqa: SIM115
        self._close_if_idle(-1)
        return self._file

    def _close_if_idle(self, uses: int) -> None:
        with self._lock:
            if self._file and uses == self._uses and not self._users:
                self._file.close()
                self._file, self._entries, self._head, self._size = None, {}, 0, 0
                return
        timer = threading.Timer(_IDLE_SECONDS, self._close_if_idle, [self._uses])
        timer.daemon = True
        timer.start()


def _folder() -> str:
    return dask.config.get("temporary-directory", None) or tempfile.gettempdir()


def _renew() -> None:
    global _cache
    _cache = _ChunkCache()


_cache = _ChunkCache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
