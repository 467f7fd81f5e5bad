"""Read video through PyAV. Opening indexes the packets; a read decodes from a key frame on."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr

from bigcp.io import alpha, axes, choice, readings, record
from bigcp.io.formats.video import colour, display, frames, index, interlacing, tracks
from bigcp.io.formats.video.frames import Decoder, Frames
from bigcp.io.formats.video.index import Index
from bigcp.io.formats.video.timing import FASTEST_AVI
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_TRIAL_FRAMES, _TRIAL_THREADS = 24, 3
_CHUNK_BYTES = 2**24
_MILLISECOND = Fraction(1, 1000)
_OPEN_ENDED = ("mpeg", "mpegts", "asf")  # recordings that may stop within a frame
_SIDE_DATA = {
    "A53_CC": "the closed captions",
    "SPHERICAL": "the 360° projection",
    "STEREO3D": "the stereo layout",
}
MARK = f"{record.KEY} "


def read(file: Location, variable: str | None) -> xr.DataArray:
    return read_as(file, variable, readings.CURRENT)


def read_as(file: Location, variable: str | None, reading: int) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with frames.opened(file) as decoder:
        marker = record.check_finished(_record(decoder.container), file)
        found = index.of(decoder.container, decoder.stream, file, follow_joins=reading > 2)
        start, times, rate = _timing(decoder, found.stamps, marker.get("frame_rate"))
        decoder.restart(threads=_TRIAL_THREADS)
        decoded = decoder.decoded(found.joins)
        first = next(decoded)
        some = itertools.chain([first], itertools.islice(decoded, _TRIAL_FRAMES - 1))
        trial, orders = zip(*((f.pts, interlacing.order_of(f)) for f in some), strict=True)
        if list(trial) != found.stamps[:_TRIAL_FRAMES]:  # they do not name the frames: count them
            found, times = _counted(found, len(trial), decoded, decoder, file), None
        shown = marker.get("display", {}) | display.attrs_of(decoder.stream, first)
        shown |= colour.attrs_of(first) | interlacing.attrs_of(decoder.stream, orders)
        left_out = _left_out(decoder, first)
        reader = _reader(file, first, found, reading)
        _try_joins(decoder, reader)
        if damaged := _damaged_at_end(decoder, reader):
            count = len(found.stamps)
            left_out.append(f"the last {damaged} of {count} frames, which are incomplete")
            warnings.warn(f"{file} is cut off; leaving out {left_out[-1]}", stacklevel=2)
            reader = replace(reader, stamps=reader.stamps[:-damaged])
        volume = _pictures(reader, first, decoder, is_grey=bool(marker.get("grey")))
        axes.calibrate(volume, "time", axes.Spacing(float(1 / rate), unit="second"))
        if times is not None:
            volume.coords["time"] = ("time", times[: len(volume)], {"units": "second"})
        volume.attrs = {"frame_rate": str(rate), **shown}
        edges = np.append(volume.time, volume.time[-1] + float(1 / rate))
        volume.encoding |= {
            "colour_tags": (first.color_primaries, first.color_trc),
            "colour_matrix": colour.matrix_of(first) if reading > 2 else None,
            "frame_rows": first.height,
            "tracks": tracks.Tracks.of(file, decoder.container, start, edges, found.joins),
            "left_out": left_out,
        }
    return volume


def read_record(file: Location) -> str | None:
    with frames.opened(file) as decoder:
        return _record(decoder.container)


def _tag(holder: Any, name: str) -> str:
    return str({key.lower(): text for key, text in holder.metadata.items()}.get(name, ""))


def _record(container: Any) -> str | None:
    comment = _tag(container, "comment")
    return comment.removeprefix(MARK) if comment.startswith(MARK) else None


def _left_out(decoder: Decoder, first: Any) -> list[str]:
    names = tracks.passed_over(decoder.container, decoder.stream) + colour.passed_over(first)
    names += [name for key, name in _SIDE_DATA.items() if first.side_data.get(key) is not None]
    if _tag(decoder.stream, "alpha_mode") == "1":  # a second stream, hidden within the first
        names.append("the alpha band")
    if _tag(decoder.container, "comment") and not _record(decoder.container):
        names.append("the video's comment")
    return names


def _counted(
    found: Index, seen: int, rest: Iterator[Any], decoder: Decoder, file: Location
) -> Index:
    """With each frame's number for its stamp."""
    if found.doubtful:
        decoder.restart()  # with threads, a decoder does not say which frames are damaged
        seen, rest = 0, decoder.decoded(found.joins)
    for frame in rest:
        if found.doubtful and frame.is_corrupt:
            raise index.damaged(file, seen)
        seen += 1
    return Index(list(range(seen)), [], found.joins)


def _try_joins(decoder: Decoder, reader: Frames) -> None:
    """Damage may look like a join. Past the first few, it is found when the frames are read."""
    if reader.doubtful:
        decoder.restart()
    for at in np.searchsorted(reader.stamps, sorted(reader.doubtful)[:_TRIAL_FRAMES]).tolist():
        list(reader.decoded(decoder, slice(at, at + 1)))


def _damaged_at_end(decoder: Decoder, reader: Frames) -> int:
    """A stream that stops between two of its packets shows it only in the last pictures."""
    if decoder.container.format.name not in _OPEN_ENDED:
        return 0
    count = len(reader.stamps)
    decoder.restart()
    last = reader.decoded(decoder, slice(max(count - _TRIAL_FRAMES, 1), count)) if count > 1 else ()
    damaged = [frame.is_corrupt for frame in last]
    return len(damaged) - damaged.index(True) if any(damaged) else 0


def _timing(
    decoder: Decoder, stamps: list[int], noted: str | None
) -> tuple[Fraction, np.ndarray | None, Fraction]:
    """The first frame's time; each one's from there, or None if they are even; and the rate."""
    stream, tick = decoder.stream, decoder.stream.time_base
    stated = (noted and Fraction(noted), stream.guessed_rate, stream.average_rate)
    rates = [Fraction(rate) for rate in stated if rate] or [Fraction(25)]
    start = (stamps[0] if stamps else stream.start_time or 0) * tick
    is_avi = decoder.container.format.name == "avi"
    if len(stamps) < 2 or stamps[-1] == stamps[0] or (is_avi and rates[0] > FASTEST_AVI and noted):
        return start, None, rates[0]
    times = (np.array(stamps) - stamps[0]) * float(tick)
    mean = (len(stamps) - 1) / ((stamps[-1] - stamps[0]) * tick)
    # AVI's tick is a frame, however short; other containers round to theirs.
    is_rounded = tick == _MILLISECOND and not is_avi
    if len(set(np.diff(stamps))) == 1 and not is_rounded:
        return start, None, mean
    for even in (*rates, mean):
        slack = _MILLISECOND if is_rounded else min(_MILLISECOND, 0.5 / even)
        if np.abs(times - np.arange(len(stamps)) / float(even)).max() < 0.999 * slack:
            return start, None, even
    return start, times, rates[0]


def _reader(file: Location, first: Any, found: Index, reading: int) -> Frames:
    is_deep = first.format.components[0].bits > 8
    pixels, dtype = ("rgba64le", np.uint16) if is_deep else ("rgba", np.uint8)
    size = (first.height, first.width)
    return Frames(
        *(file, np.array(found.stamps), np.array(found.keys), size, pixels, np.dtype(dtype)),
        joins=found.joins,
        key_bytes=found.key_bytes,
        doubtful=frozenset(found.doubtful),
        reading=reading,
    )


def _pictures(rgba: Frames, first: Any, decoder: Decoder, is_grey: bool) -> xr.DataArray:
    is_colour, is_deep = _is_colour(first) and not is_grey, rgba.dtype.itemsize > 1
    has_alpha = rgba.reading > 1 and _has_alpha(first, decoder)
    if has_alpha:
        reader = replace(rgba, pick=slice(3) if is_colour else 0)
    else:
        pixels = (("gray", "gray16le"), ("rgb24", "rgb48le"))[is_colour][is_deep]
        reader = replace(rgba, pixels=pixels)
    volume = _lazy(reader, is_colour)
    if is_colour:
        volume.coords["channel"] = np.array(["red", "green", "blue"], dtype=object)
    if has_alpha:
        volume.coords[alpha.NAME] = _lazy(replace(rgba, pick=3), False).variable
    return volume


def _lazy(reader: Frames, is_colour: bool) -> xr.DataArray:
    frame = (*reader.size, 3)[: 2 + is_colour]
    count = max(_CHUNK_BYTES // (int(np.prod(frame)) * reader.dtype.itemsize), 1)
    shape, packing = (len(reader.stamps), *frame), Packing.of(reader.dtype)
    stored = Stored(reader.file, reader, shape, packing, (count, *frame))
    return stored.labelled(["time", "y", "x", "channel"][: len(shape)])


def _is_colour(frame: Any) -> bool:
    if frame.format.has_palette:  # how AVI stores 8-bit grey
        palette = np.frombuffer(frame.planes[1], np.uint8).reshape(-1, 4)[:, :3]
        return bool((palette != palette[:, :1]).any())
    return sum(not part.is_alpha for part in frame.format.components) > 1


def _has_alpha(frame: Any, decoder: Decoder) -> bool:
    if frame.format.has_palette or decoder.container.format.name == "gif":  # always decoded with it
        return bool(frame.to_ndarray(format="rgba")[..., 3].min() < 255)
    return any(part.is_alpha for part in frame.format.components)
