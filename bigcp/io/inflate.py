"""Random access to a gzip or zlib stream, from saved states of its decompressor."""

import bisect
import functools
import os
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from bigcp.errors import InputError
from bigcp.location import Location

_STEP = 2**18
# A state holds about 40 kB. When there are this many, every second one is dropped.
_MOST_STATES = 512
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


@dataclass(frozen=True)
class Deflated:
    """The compressed stream that starts at byte ``start`` of a file."""

    file: Location
    start: int = 0

    @contextmanager
    def open(self) -> Iterator["Inflater"]:
        index = _index(self, self.file.stamp())
        with self.file.open() as source:
            yield Inflater(source, index)

    def check_length(self, end: int) -> None:
        """Gzip ends with the length modulo 2³². Only if that differs is the whole stream read."""
        with self.file.open() as source:
            source.seek(-4, os.SEEK_END)
            if int.from_bytes(source.read(4), "little") == end % 2**32:
                return
        with self.open() as inflated:
            inflated.seek(end)
            if inflated.tell() < end:
                raise InputError(
                    f"{self.file} is truncated: it unpacks to {inflated.tell():,} of {end:,} bytes"
                )


@dataclass
class _Index:
    """States as (bytes out, bytes in, decompressor), shared by this process' threads."""

    states: list[tuple[int, int, Any]]
    spacing: int = 2**20
    lock: threading.Lock = field(default_factory=threading.Lock)

    def before(self, position: int) -> tuple[int, int, Any]:
        with self.lock:
            at = bisect.bisect_right(self.states, position, key=lambda state: state[0])
            return self.states[at - 1]

    def note(self, produced: int, consumed: int, decompressor: Any) -> None:
        with self.lock:
            if produced >= self.states[-1][0] + self.spacing:
                self.states.append((produced, consumed, decompressor.copy()))
            if len(self.states) > _MOST_STATES:
                self.states, self.spacing = self.states[::2], 2 * self.spacing


@functools.lru_cache(maxsize=4)
def _index(stream: Deflated, stamp: str) -> _Index:
    return _Index([(0, stream.start, zlib.decompressobj(_GZIP_OR_ZLIB))])


class Inflater:
    """Reads like the uncompressed file. Past the end of the data, it returns less."""

    def __init__(self, source: IO[bytes], index: _Index) -> None:
        self._source, self._index = source, index
        self._resume(index.before(0))

    def tell(self) -> int:
        return self._produced

    def seek(self, position: int) -> None:
        state = self._index.before(position)
        if not state[0] <= self._produced <= position:
            self._resume(state)
        while self._produced < position and self._inflate(min(position - self._produced, _STEP)):
            pass

    def read(self, count: int) -> bytes:
        buffer = bytearray(count)
        return bytes(buffer[: self.readinto(buffer)])

    def readinto(self, buffer: bytearray) -> int:
        done = 0
        while done < len(buffer) and (data := self._inflate(min(len(buffer) - done, _STEP))):
            buffer[done : done + len(data)] = data
            done += len(data)
        return done

    def _resume(self, state: tuple[int, int, Any]) -> None:
        self._produced, self._consumed, self._decompressor = state[0], state[1], state[2].copy()

    def _inflate(self, most: int) -> bytes:
        while True:
            self._source.seek(self._consumed)
            packed = self._source.read(max(most // 4, 2**12))
            if self._decompressor.eof:
                if not packed.startswith(b"\x1f\x8b"):
                    return b""
                self._decompressor = zlib.decompressobj(_GZIP_OR_ZLIB)  # bgzip's next member
            decompressor = self._decompressor
            data = decompressor.decompress(packed, most)
            left = decompressor.unused_data if decompressor.eof else decompressor.unconsumed_tail
            self._consumed += len(packed) - len(left)
            self._produced += len(data)
            self._index.note(self._produced, self._consumed, decompressor)
            if data or not packed:
                return data
