"""Nikon ND2, through the nd2 library."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import IO, Any

import numpy as np
import xarray as xr
from nd2 import ND2File

from bigcp.chunked.regions import Region, extent
from bigcp.io import axes, choice, claims, handles, instrument
from bigcp.io.formats import nd2_chunks
from bigcp.io.instrument import Channel, Objective, positive
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_DIMS = {"T": "time", "P": "position", "Z": "z", "C": "channel", "Y": "y", "X": "x"}


class _Unmapped:
    """A plain file would be mapped, and all that was ever read would count as a worker's memory."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)


@contextmanager
def _opened(file: Location) -> Iterator[ND2File]:
    with file.open() as source, ND2File(_Unmapped(source)) as handle:
        yield handle


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with _opened(file) as handle:
        nd2_chunks.check_frames(file, handle)
        frame = {key: size for key, size in handle.sizes.items() if key in "CS" and size > 1}
        frame |= {"Y": handle.attributes.heightPx, "X": handle.attributes.widthPx or 1}
        frame = {key: frame[key] for key in "CYXS" if key in frame}
        count = handle.attributes.sequenceCount
        loops = _loops(handle, count)
        planned = math.prod(loops.values())
        if planned > claims.SPARSEST * max(count, 1):
            raise claims.too_much(file, f"{planned:,} frames", f"{count:,}")
        dtype = handle.dtype if count >= planned else np.result_type(handle.dtype, np.float32)
        reader = _Read(file, tuple(loops.values()), tuple(frame.values()), count, dtype)
        chunks = (1,) * len(loops) + reader.frame
        stored = Stored(file, reader, reader.loops + reader.frame, Packing.of(dtype), chunks)
        names = _DIMS | {"S": "sample" if "C" in frame else "channel"}
        volume = stored.labelled([names.get(key) for key in loops | frame])
        _add_labels(volume, handle, loops)
    if count > planned:
        instrument.leave_out(volume, f"the {count - planned} frames that no loop of the ND2 counts")
    return volume


def _loops(handle: ND2File, count: int) -> dict[str, int]:
    """An acquisition that was stopped holds fewer frames than its loops planned."""
    loops = {key: size for key, size in handle.sizes.items() if key not in "CYXS"}
    if not loops:
        return {"U": count} if count > 1 else {}
    outer, *inner = loops
    reached = -(-count // math.prod(loops[key] for key in inner))
    return loops | {outer: min(loops[outer], reached)}


@dataclass(frozen=True)
class _Read:
    file: Location
    loops: tuple[int, ...]
    frame: tuple[int, ...]
    count: int
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values, depth = np.empty(extent(region), self.dtype), len(self.loops)
        places = product(*(range(span.start, span.stop) for span in region[:depth]))
        with handles.borrowed(self.file, _opened) as handle:
            for at, place in zip(np.ndindex(values.shape[:depth]), places, strict=True):
                index = int(np.ravel_multi_index(place, self.loops)) if depth else 0
                if index < self.count:
                    values[at] = handle.read_frame(index).reshape(self.frame)[region[depth:]]
                else:
                    values[at] = np.nan  # the library would give zeros
        return values


def _add_labels(volume: xr.DataArray, handle: ND2File, loops: dict[str, int]) -> None:
    channels = handle.metadata.channels or []
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    for dim, step, is_known in zip("xyz", handle.voxel_size(), known, strict=True):
        if is_known:
            axes.calibrate(volume, dim, axes.Spacing(abs(step), unit="micrometer"))
    instrument.add_objective(volume, [_objective(entry.microscope) for entry in channels])
    instrument.add_kinds(volume, [entry.microscope.modalityFlags for entry in channels])
    if not handle.is_rgb or len(channels) > 1:
        instrument.add_channels(volume, [_channel(entry.channel) for entry in channels])
    for loop in handle.experiment:
        if loop.type == "XYPosLoop" and "P" in loops:
            names = [point.name for point in loop.parameters.points][: loops["P"]]
            if all(names) and len(set(names)) == loops["P"]:
                volume.coords["position"] = np.array(names, dtype=object)
    if "T" in loops:
        stride = math.prod(list(loops.values())[list(loops).index("T") + 1 :])
        instrument.add_times(volume, _seconds(handle, range(0, loops["T"] * stride, stride)))


def _channel(said: Any) -> Channel:
    return Channel(said.name, positive(said.emissionLambdaNm), positive(said.excitationLambdaNm))


def _objective(said: Any) -> Objective:
    # "camera" is flagged for a spinning disk that the software does not know of, too.
    return Objective(
        positive(said.objectiveNumericalAperture),
        positive(said.immersionRefractiveIndex),
        instrument.microscope(said.modalityFlags),
    )


def _seconds(handle: ND2File, frames: range) -> list[float]:
    """When each frame was taken; the period that was asked for is often 0, "as fast as it can"."""
    try:
        found: list[Any] = [handle.frame_metadata(index) for index in frames]
        if handle.is_legacy:
            return [entry["TimeMSec"] / 1000 for entry in found]
        return [entry.channels[0].time.relativeTimeMs / 1000 for entry in found]
    except LookupError:
        return []
