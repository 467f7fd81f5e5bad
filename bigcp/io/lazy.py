"""Turn a function that reads one region of a file into a lazy, labelled array."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError, RunError
from bigcp.io.packing import Packing
from bigcp.location import Location
from bigcp.redaction import redact

Read = Callable[[Region], np.ndarray]

CHUNK_BYTES = 2**22
GROUP_BYTES = 2**22
MAX_DIMS = 8
MAX_VALUES = 2**50
MAX_LENGTH = 2**27
# A graph of more chunks than this takes too long to handle; stored chunks are then grouped.
_MAX_CHUNKS, _LARGEST_GROUP = 2**17, 2**24


@dataclass(frozen=True)
class Stored:
    """An array in a file. ``read`` is picklable and takes slices with a start, a stop, no step."""

    file: Location
    read: Read
    shape: tuple[int, ...]
    packing: Packing
    chunks: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.packing.value_dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def in_part(self) -> bool:
        """Whether a part of a chunk costs only its share, so that no reader need keep the rest."""
        return getattr(self.read, "in_part", False)

    @property
    def in_sequence(self) -> bool:
        """Whether a chunk may cost many before it, so that a reader had better keep them all."""
        return getattr(self.read, "in_sequence", False)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        spans, picks = zip(*map(_span, key, self.shape), strict=True)
        if any(span.start == span.stop for span in spans):
            return np.empty(extent(spans), self.dtype)[picks]
        try:
            return self.packing.decode(self.read(spans))[picks]
        except (InputError, MemoryError):
            raise
        except Exception as error:
            culprit = spans if is_store_fault(error) else self._damaged_chunk(spans)
            where = ", ".join(f"{span.start}:{span.stop}" for span in culprit)
            raise RunError(
                f"could not read [{where}] of {self.file}: the data is damaged or the store "
                f"has failed ({type(error).__name__}: {redact(str(error), self.file.options)})"
            ) from error

    def _damaged_chunk(self, spans: Region) -> Region:
        cuts = [
            [
                slice(at, min(at + size, length))
                for at in range(s.start // size * size, s.stop, size)
            ]
            for s, size, length in zip(spans, self.chunks, self.shape, strict=True)
        ]
        for chunk in itertools.product(*cuts):
            try:
                self.read(chunk)
            except Exception:
                return chunk
        return spans

    def to_dask(self) -> da.Array:
        meta = np.empty((0,) * self.ndim, self.dtype)
        chunks = _grouped(self.chunks, self.shape)
        return da.from_array(self, chunks, name=False, fancy=False, meta=meta)

    def labelled(self, dims: Sequence[Hashable | None] | None = None) -> xr.DataArray:
        """The lazy array; axes with no name are called ``dim_0``, ``dim_1``, ..."""
        check_declared(self.file, self.shape, self.packing.dtype)
        names = [name or f"dim_{axis}" for axis, name in enumerate(dims or [None] * self.ndim)]
        volume = xr.DataArray(xr.Variable(names, self.to_dask()))
        volume.name = None
        volume.encoding = self.packing.encoding()
        return volume


def is_store_fault(error: BaseException | None) -> bool:
    """Whether the bytes failed to arrive, as against failing to make sense."""
    clients = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure")
    return isinstance(error, OSError) or type(error).__module__.startswith(clients)


def check_declared(file: Location | str, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse what is no volume, before anything of its declared size is made."""
    shape = tuple(shape)
    if dtype.kind not in "biuf":
        hint = "take its magnitude or real part" if dtype.kind == "c" else "convert it"
        raise InputError(f"{file} holds {dtype} values, not real numbers; {hint} first")
    if not 2 <= len(shape) <= MAX_DIMS:
        raise InputError(f"{file} has shape {shape}; a volume has 2 to {MAX_DIMS} axes")
    if min(shape) < 1:
        raise InputError(f"{file} is empty: its shape is {shape}")
    if math.prod(shape) > MAX_VALUES or max(shape) > MAX_LENGTH:
        raise InputError(
            f"{file} declares the shape {shape}, past the limits of 2^27 samples an axis and "
            "2^50 in all; its header is probably damaged"
        )


def slab_chunks(shape: Sequence[int], itemsize: int, limit: int = CHUNK_BYTES) -> tuple[int, ...]:
    """Chunks of at most ``limit`` bytes that are each one run of a C-ordered array."""
    room, chunks = max(limit // max(itemsize, 1), 1), []
    for length in reversed(shape):
        chunks.append(max(min(length, room), 1))
        room = max(room // max(length, 1), 1)
    return tuple(reversed(chunks))


def segment_groups(
    shape: Sequence[int], segment: Sequence[int], itemsize: int, limit: int = GROUP_BYTES
) -> tuple[int, ...]:
    """Chunks of whole strips or tiles, which by themselves are too small for a task each.

    >>> segment_groups((1000, 1000), (16, 256), 2, limit=2**16)
    (32, 1024)
    """
    counts = [-(-length // step) for length, step in zip(shape, segment, strict=True)]
    group = slab_chunks(counts, math.prod(segment) * itemsize, limit)
    return tuple(n * step for n, step in zip(group, segment, strict=True))


def _grouped(chunks: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    sizes = [max(min(chunk, length), 1) for chunk, length in zip(chunks, shape, strict=True)]
    while True:
        counts = [-(-length // size) for length, size in zip(shape, sizes, strict=True)]
        if math.prod(counts) <= _MAX_CHUNKS or math.prod(sizes) * 2 > _LARGEST_GROUP:
            return tuple(sizes)
        axis = counts.index(max(counts))
        sizes[axis] = min(2 * sizes[axis], shape[axis])


def _span(index: Any, length: int) -> tuple[slice, Any]:
    """The run of samples that an index touches, and the index within that run."""
    chosen = range(length)[index]
    if isinstance(chosen, int):
        return slice(chosen, chosen + 1), 0
    if not chosen:
        return slice(0, 0), slice(None)
    low, high = sorted((chosen[0], chosen[-1]))
    return slice(low, high + 1), slice(None, None, chosen.step)
