"""A short description of an input, by which a resumed run knows that it is still the same."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple
from itertools import chain, product
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.delayed import Delayed
from dask.task_spec import Task

from bigcp.chunked.regions import Region
from bigcp.chunked.resources import local_threads
from bigcp.chunked.source import Source, graph_of, layer_name
from bigcp.kernel import CPKernel, Gaussian, to_json
from bigcp.kernel.match import ByChannel
from bigcp.location import Location
from bigcp.numerics.psf.microscope import Microscope

READ_WHOLE_BELOW = 256 * 2**20
PIECE = "16MiB"
SAMPLE_SHAPE = (2, 32, 32)
_LONGEST_RUN = 64  # pieces in a task, so that a cluster shares a large volume
_CACHED = 2**15  # values
CHANGE_MARKS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "last_modified")


def fingerprint(
    volume: xr.DataArray, sources: Sequence[Source], files: Sequence[Location]
) -> dict[str, Any]:
    """A large stored volume is known by its files and a sample; any other by all its values."""
    listed = bool(files) and volume.nbytes > READ_WHOLE_BELOW
    pieces = _sample(sources[0]) if listed else whole(sources[0])
    return {
        "dimensions": [str(name) for name in volume.dims],
        "shape": list(volume.shape),
        "type": str(volume.dtype),
        "coordinates": digest(_coordinates(volume)),
        "files": digest(sorted(digest(_listing(place)) for place in files)) if listed else None,
        "values": _checksum(sources, pieces),
    }


def sample_digest(sources: Sequence[Source]) -> str:
    """A quick check that a volume is the one that a result was made from."""
    return _checksum(sources, _sample(sources[0]))


def whole_digest(sources: Sequence[Source]) -> str:
    """Of every value, so it fails where any cannot be read."""
    return _checksum(sources, whole(sources[0]))


def kernel_digest(kernel: Any) -> str | None:
    """Of the kernel as it was given: its factors may round differently on another machine."""
    if kernel is None:
        return None
    if isinstance(kernel, ByChannel):
        return digest(map(kernel_digest, kernel))
    if isinstance(kernel, Microscope | Gaussian):
        return digest([astuple(kernel)])
    if isinstance(kernel, CPKernel):
        stored = to_json(kernel)
        middles = [taps["factors"] + taps["first"] for taps in stored["kernels"]]
        return digest(middles + stored.get("varying", []))
    array = kernel if isinstance(kernel, xr.DataArray) else xr.DataArray(np.asarray(kernel))
    values = hashlib.sha256(np.ascontiguousarray(array.values, "<f8").data).hexdigest()
    return digest([array.dims, array.shape, values, *_coordinates(array)])


def digest(items: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for item in items:
        total.update(repr(item).encode())
    return total.hexdigest()[:32]


def _checksum(sources: Sequence[Source], pieces: Sequence[Region]) -> str:
    found = over_pieces(sources, pieces, [_weighted_sum] * len(sources))
    return digest(sum(sums) % 2**64 for sums in found)


def over_pieces(
    sources: Sequence[Source], pieces: Sequence[Region], functions: Sequence[Callable[..., Any]]
) -> list[list[Any]]:
    """For each source, its function of the values and the region of each piece.

    A task takes its pieces in order, since a video is slow to read in any other.
    """
    has_readers = all(source.reader for source in sources)
    length = min(-(-len(pieces) // local_threads()), _LONGEST_RUN) if has_readers else 1
    name, tasks = layer_name("checksum"), {}
    for start in range(0, len(pieces), length):
        run = product(pieces[start : start + length], zip(sources, functions, strict=True))
        each = [
            Task(None, function, source.task(piece), piece) for piece, (source, function) in run
        ]
        tasks[name, start] = Task(None, _listed, *each)
    graph = graph_of(name, tasks, sources)
    found = list(chain(*dask.compute(*(Delayed(key, graph, layer=name) for key in tasks))))
    return [found[n :: len(sources)] for n in range(len(sources))]


def _listed(*found: Any) -> Sequence[Any]:
    return found


def whole(source: Source) -> list[Region]:
    stored = source.chunk_shape
    chunks = normalize_chunks("auto", source.shape, PIECE, np.float64, previous_chunks=stored)
    return list(slices_from_chunks(chunks))


def _sample(source: Source) -> list[Region]:
    """Small boxes at the start, the middle and the end."""
    sides = (1,) * (len(source.shape) - 3) + SAMPLE_SHAPE
    axes = [(n, min(n, side)) for n, side in zip(source.shape, sides, strict=True)]
    return [
        tuple(slice(start := (n - side) * half // 2, start + side) for n, side in axes)
        for half in range(3)
    ]


def _weighted_sum(values: np.ndarray, region: Region) -> int:
    """Σ bits · an odd weight for each position, modulo 2⁶⁴: the same however a volume is cut."""
    *leading, last = (_weights(span, axis) for axis, span in enumerate(region))
    rows = values.view(f"u{values.itemsize}").reshape(-1, len(last))
    total, step = np.empty(len(rows), np.uint64), max(_CACHED // len(last), 1)
    for start in range(0, len(rows), step):
        bits = rows[start : start + step].astype(np.uint64)
        if values.itemsize > 4:
            bits ^= bits >> 32  # or two changes of a double's sign would cancel
        np.einsum("ij,j->i", bits, last, out=total[start : start + step])
    for weights in reversed(leading):
        total = total.reshape(-1, len(weights)) @ weights
    return int(total[0])


def _weights(span: slice, axis: int) -> np.ndarray:
    weights = np.arange(span.start, span.stop, dtype=np.uint64) * 64 + axis + 1
    for _ in range(2):
        weights *= 0x9E3779B97F4A7C15
        weights ^= weights >> 32
    return weights | 1


def _coordinates(volume: xr.DataArray) -> Iterable[Any]:
    for name in sorted(volume.coords, key=str):
        if volume[name].ndim <= 1:
            yield str(name), np.asarray(volume[name]).astype(str).tolist()


def _listing(place: Location) -> Iterable[Any]:
    fs, path = place.fs, place.path
    fs.invalidate_cache()
    # A web server lists nothing that can be relied on.
    files = {} if place.url.startswith("http") else fs.find(path, detail=True)
    for name, details in sorted(files.items()):
        mark = next((details[key] for key in CHANGE_MARKS if details.get(key)), None)
        yield name.removeprefix(path), details.get("size"), str(mark)
