"""Classic NetCDF (CDF-1, 2 and 5).

The header is parsed here because netCDF4 opens only local files and reads zeros past the end of
a truncated one, while SciPy loads a remote file whole.
"""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import cf, choice
from bigcp.io.formats.netcdf import neighbours
from bigcp.io.formats.netcdf.validity import packing_of
from bigcp.io.raw import Raw
from bigcp.location import Location

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_LONGEST_HEADER = 2**26


@dataclass(frozen=True)
class _Variable:
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    raw: Raw


def read(file: Location, variable: str | None) -> xr.DataArray:
    shared, variables = _parsed(file)
    helpers = cf.helper_names([shared, *(found.attrs for found in variables.values())])
    shapes = {
        name: found.raw.shape
        for name, found in variables.items()
        if found.raw.dtype.kind != "S" and (name not in helpers or name == variable)
    }
    name = choice.choose(shapes, variable, file)
    chosen = variables[name]
    volume = chosen.raw.stored(packing_of(chosen.raw.dtype, chosen.attrs)).labelled(chosen.dims)
    cf.with_labels(volume, name, chosen.attrs, shared, lambda key: _load(variables.get(key)))
    others = {key: found.dims for key, found in variables.items() if key != name}
    neighbours.add(volume, others, lambda key: _load(variables[key]))
    return volume


def read_groups(file: Location) -> dict[str, xr.Dataset]:
    """Every variable, as it is stored."""
    shared, variables = _parsed(file)
    return {
        "": xr.Dataset({name: _load(found, 1) for name, found in variables.items()}, attrs=shared)
    }


def _parsed(file: Location) -> tuple[dict[str, Any], dict[str, _Variable]]:
    with file.open() as source:
        shared, variables = _Header(source, file).parse()
    size, end = file.size(), max((v.raw.end for v in variables.values()), default=0)
    if size < end:
        raise InputError(f"{file} is truncated: its header declares {end:,} bytes of {size:,}")
    return shared, variables


def _load(found: _Variable | None, most_in_memory: int = 2) -> xr.Variable | None:
    """Lazily, if it has more axes than that."""
    if found is None:
        return None
    if len(found.dims) > most_in_memory and found.raw.dtype.kind != "S":
        return xr.Variable(found.dims, found.raw.stored().to_dask(), found.attrs)
    values = found.raw(tuple(slice(0, length) for length in found.raw.shape))
    return cf.with_text(found.dims, values, found.attrs)


class _Header:
    def __init__(self, source: IO[bytes], file: Location) -> None:
        self.source, self.file = source, file
        version = source.read(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def parse(self) -> tuple[dict[str, Any], dict[str, _Variable]]:
        records = self.count()
        dims = [(self.name(), self.count()) for _ in self.entries()]
        shared = self.attributes()
        variables = {self.name(): self.variable(dims) for _ in self.entries()}
        return shared, self.interleaved(variables, records)

    def interleaved(self, variables: dict[str, _Variable], records: int) -> dict[str, _Variable]:
        """Variables along the unlimited dimension, whose length reads 0, take turns in the file."""
        growing = {name: v.raw for name, v in variables.items() if v.raw.shape[:1] == (0,)}
        sizes = [math.prod(raw.shape[1:]) * raw.dtype.itemsize for raw in growing.values()]
        stride = sum(size + -size % 4 for size in sizes) if len(sizes) > 1 else sum(sizes)
        if growing and records == 256**self.count_bytes - 1:  # a stream that was never counted
            records = (self.file.size() - min(raw.offset for raw in growing.values())) // stride
        for name, raw in growing.items():
            spread = replace(
                raw, shape=(records, *raw.shape[1:]), strides=(stride, *raw.strides[1:])
            )
            variables[name] = replace(variables[name], raw=spread)
        return variables

    def variable(self, dims: list[tuple[str, int]]) -> _Variable:
        own = [dims[self.count()] for _ in range(self.count())]
        attrs, dtype, _ = self.attributes(), self.dtype(), self.count()
        offset = int.from_bytes(self.take(self.offset_bytes))
        raw = Raw.packed(self.file, offset, [length for _, length in own], dtype)
        return _Variable(tuple(name for name, _ in own), attrs, raw)

    def attributes(self) -> dict[str, Any]:
        return {self.name(): self.value() for _ in self.entries()}

    def value(self) -> Any:
        dtype = self.dtype()
        data = self.take(self.count() * dtype.itemsize)
        if dtype.kind == "S":
            return data.rstrip(b"\0").decode(errors="replace")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return values[0] if values.size == 1 else values

    def entries(self) -> range:
        self.take(4)
        return range(self.count())

    def dtype(self) -> np.dtype:
        return np.dtype(">" + _TYPES[int.from_bytes(self.take(4))])

    def name(self) -> str:
        return self.take(self.count()).decode(errors="replace")

    def count(self) -> int:
        return int.from_bytes(self.take(self.count_bytes))

    def take(self, count: int) -> bytes:
        """Every item is padded to four bytes."""
        if self.source.tell() + count > _LONGEST_HEADER:
            raise InputError(f"{self.file} has a header past the limit of 64 MiB; it is damaged")
        data = self.source.read(count + -count % 4)
        if len(data) < count:
            raise InputError(f"{self.file} is truncated: it ends within its header")
        return data[:count]
