"""An array that lies in a file as plain numbers, read and written a region at a time."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import stream
from bigcp.io.inflate import Deflated
from bigcp.io.lazy import CHUNK_BYTES, Stored, check_declared, slab_chunks
from bigcp.io.packing import Packing
from bigcp.location import Location

# Unwanted bytes are read along with the wanted ones where that is cheaper than another request.
_LOCAL_GAP, _REMOTE_GAP = 2**14, 2**22


@dataclass(frozen=True)
class Raw:
    """Sample ``index`` is at byte ``offset + index · strides``, of ``deflated`` if that is set."""

    file: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    strides: tuple[int, ...]
    deflated: Deflated | None = None

    @classmethod
    def packed(
        cls,
        file: Location,
        offset: int,
        shape: Sequence[int],
        dtype: np.dtype,
        order: Sequence[int] | None = None,
        deflated: Deflated | None = None,
    ) -> "Raw":
        """An array with no gaps. ``order`` lists the axes from slowest to fastest."""
        shape, strides, step = tuple(map(int, shape)), [0] * len(shape), dtype.itemsize
        for axis in reversed(range(len(shape)) if order is None else order):
            strides[axis], step = step, step * shape[axis]
        return cls(file, int(offset), shape, dtype, tuple(strides), deflated)

    @property
    def end(self) -> int:
        return self.offset + self._span(self.shape)

    @property
    def in_part(self) -> bool:
        return self.deflated is None and self.file.is_local

    def stored(self, packing: Packing | None = None) -> Stored:
        """Raises if the file is too short for its declared shape."""
        check_declared(self.file, self.shape, self.dtype)
        if self.deflated is None and (size := self.file.size()) < self.end:
            raise InputError(
                f"{self.file} is truncated, or its header is wrong: {self.shape} values of "
                f"{self.dtype.name} need {self.end:,} bytes and it has {size:,}"
            )
        order = self._order()
        slab = slab_chunks([self.shape[axis] for axis in order], self.dtype.itemsize)
        chunks = tuple(slab[order.index(axis)] for axis in range(len(order)))
        return Stored(self.file, self, self.shape, packing or Packing.of(self.dtype), chunks)

    def __call__(self, region: Region) -> np.ndarray:
        values = np.empty(extent(region), self.dtype.newbyteorder("="))
        with self.deflated.open() if self.deflated else self.file.open() as source:
            for part, position in self._pieces(region):
                values[part] = self._fetch(source, position, extent(part))[1]
        return values

    def fill(self, values: Any, packing: Packing) -> None:
        """Write a NumPy or Dask array into the local file, after what it already holds."""
        with Path(self.file.url).open("r+b") as sink:
            if self.file.size() < self.end:
                sink.truncate(self.end)
            for region, block in stream.blocks(values):
                stored = packing.encode(block)
                for part, position in self._pieces(region):
                    buffer, view = self._fetch(sink, position, extent(part))
                    view[...] = stored[part]
                    sink.seek(position)
                    sink.write(buffer)

    def _order(self) -> list[int]:
        return sorted(range(len(self.shape)), key=lambda axis: -self.strides[axis])

    def _span(self, shape: Sequence[int]) -> int:
        return self.dtype.itemsize + sum(
            (n - 1) * s for n, s in zip(shape, self.strides, strict=True)
        )

    def _pieces(self, region: Region) -> Iterator[tuple[Region, int]]:
        """The parts of ``region`` that are each one request, in file order, and their starts."""
        wanted, order = extent(region), self._order()
        gap = math.inf if self.deflated else _LOCAL_GAP if self.file.is_local else _REMOTE_GAP
        piece = [1] * len(wanted)
        for axis in reversed(order):
            span, stride = self._span(piece), self.strides[axis]
            if wanted[axis] > 1 and stride - span > gap:
                break
            piece[axis] = min(wanted[axis], (CHUNK_BYTES - span) // stride + 1)
            if piece[axis] < wanted[axis]:
                break
        for tile in stream.tiles([wanted[a] for a in order], [piece[a] for a in order]):
            part = tuple(tile[order.index(axis)] for axis in range(len(order)))
            steps = zip(region, part, self.strides, strict=True)
            yield part, self.offset + sum((r.start + p.start) * s for r, p, s in steps)

    def _fetch(
        self, source: IO[bytes] | Any, position: int, shape: tuple[int, ...]
    ) -> tuple[bytearray, np.ndarray]:
        buffer = bytearray(self._span(shape))
        source.seek(position)
        if source.readinto(buffer) != len(buffer):  # type: ignore[union-attr]
            raise EOFError("the file ends early")
        return buffer, np.ndarray(shape, self.dtype, buffer, strides=self.strides)


@contextmanager
def spooled(values: Any, packing: Packing, folder: Path) -> Iterator[Raw]:
    """The encoded values in a scratch file, for a writer that needs them in its own order.

    Slicing a lazy array instead would compute each of its blocks many times over.
    """
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch, "values")
        path.touch()
        raw = Raw.packed(Location.of(path), 0, values.shape, packing.dtype)
        raw.fill(values, packing)
        yield raw
