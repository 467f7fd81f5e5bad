"""MATLAB v5 to v7 files. SciPy loads a variable whole; here it is only located, and read lazily."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import choice, claims
from bigcp.io.inflate import Deflated
from bigcp.io.packing import Packing
from bigcp.io.raw import Raw
from bigcp.location import Location

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _STRUCT, _COMPLEX_FLAG = 14, 15, 2, 0x800
_ELEMENTS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_ELEMENTS |= {12: "i8", 13: "u8"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_LONGEST_FIELD = 2**20
_DEEPEST = 8

Found = Iterator[tuple[str, tuple[Raw, np.dtype]]]


def read(file: Location, variable: str | None) -> xr.DataArray:
    arrays = dict(_arrays(file))
    name = choice.choose({name: raw.shape for name, (raw, _) in arrays.items()}, variable, file)
    raw, dtype = arrays[name]
    # MATLAB stores whole-numbered doubles in the smallest type that holds them.
    return raw.stored(Packing.of(dtype)).labelled().rename(name.rpartition(".")[2])


def _arrays(file: Location) -> Found:
    size, position = file.size(), _HEADER_BYTES
    with file.open() as source:
        order = "<" if source.read(_HEADER_BYTES).endswith(b"IM") else ">"
        plain = _Parser(source, order, file, None)
        while position < size:
            kind, length, start, _ = plain.tag(position)
            if start + length > size:
                raise InputError(
                    f"{file} is truncated: a variable ends at byte {start + length:,} of {size:,}"
                )
            if kind == _COMPRESSED:
                with (deflated := Deflated(file, start)).open() as inflated:
                    yield from _Parser(inflated, order, file, deflated).matrix(0, "")
            else:
                yield from plain.matrix(position, "")
            position = start + length


@dataclass(frozen=True)
class _Parser:
    source: Any
    order: str
    file: Location
    deflated: Deflated | None

    def tag(self, position: int) -> tuple[int, int, int, int]:
        """An element's type and length, where its data starts, and where the next one does."""
        self.source.seek(position)
        kind, length = struct.unpack(f"{self.order}II", self.source.read(8))
        if kind >> 16:  # up to four bytes of data share the tag
            return kind & 0xFFFF, kind >> 16, position + 4, position + 8
        return kind, length, position + 8, position + 8 + length + -length % 8

    def field(self, position: int) -> tuple[bytes, int]:
        _, length, start, following = self.tag(position)
        self.source.seek(start)
        return self.source.read(min(length, _LONGEST_FIELD)), following

    def matrix(self, position: int, path: str) -> Found:
        """The numeric arrays in the element here: itself, or those in a struct's fields."""
        kind, length, position, _ = self.tag(position)
        if kind != _MATRIX or not length:
            return
        flags, position = self.field(position)
        flag = struct.unpack_from(f"{self.order}I", flags)[0]
        if flag & 0xFF not in (_STRUCT, *_CLASSES):
            return
        sizes, position = self.field(position)
        name, position = self.field(position)
        shape, path = np.frombuffer(sizes, f"{self.order}i4"), path or name.decode("latin-1")
        if flag & 0xFF == _STRUCT:
            if shape.prod() == 1 and path.count(".") < _DEEPEST:
                yield from self.fields(position, path)
        elif path:
            kind, length, start, _ = self.tag(position)
            stored = np.dtype(self.order + _ELEMENTS[kind])
            dtype = np.dtype(complex if flag & _COMPLEX_FLAG else _CLASSES[flag & 0xFF])
            columns_first = range(len(shape))[::-1]
            raw = Raw.packed(self.file, start, shape.tolist(), stored, columns_first, self.deflated)
            most = claims.DEFLATE * self.file.size() if self.deflated else self.file.size()
            if shape.all() and raw.end - start > min(length, most):
                raise claims.too_much(
                    self.file, raw.shape, f"{min(length, most):,} bytes of {path}"
                )
            yield path, (raw, dtype)

    def fields(self, position: int, path: str) -> Found:
        width_bytes, position = self.field(position)
        names, position = self.field(position)
        width = struct.unpack(f"{self.order}i", width_bytes)[0]
        for start in range(0, len(names), max(width, 1)):
            name = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            yield from self.matrix(position, f"{path}.{name}")
            position = self.tag(position)[3]
