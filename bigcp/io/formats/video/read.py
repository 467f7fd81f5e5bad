"""Read video through PyAV. Opening indexes the packets; a read decodes from a key frame on."""

import itertools
import warnings
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import alpha, axes, choice, record
from bigcp.io.formats.video import display, ends, frames, tracks
from bigcp.io.formats.video.frames import Decoder, Frames
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_TRIAL_FRAMES, _TRIAL_THREADS = 24, 3
_CHUNK_BYTES = 2**24
_MILLISECOND = Fraction(1, 1000)
_OPEN_ENDED = ("mpeg", "mpegts", "asf")  # recordings that may stop within a frame
FASTEST_AVI = 1000  # frames a second
MARK = f"{record.KEY} "


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with frames.opened(file) as decoder:
        marker = record.check_finished(_record(decoder.container), file)
        stamps, keys = _index(decoder, file)
        start, times, rate = _timing(decoder, stamps, marker.get("frame_rate"))
        decoder.restart(threads=_TRIAL_THREADS)
        decoded = decoder.container.decode(decoder.stream)
        first = next(decoded)
        trial = [first.pts, *(frame.pts for frame in itertools.islice(decoded, _TRIAL_FRAMES - 1))]
        if trial != stamps[:_TRIAL_FRAMES]:  # stamps that do not name the frames: count them
            stamps, keys, times = list(range(len(trial) + sum(1 for _ in decoded))), [], None
        left_out = _left_out(decoder)
        reader = _reader(file, first, stamps, keys)
        if damaged := _damaged_at_end(decoder, reader):
            left_out.append(f"the last {damaged} of {len(stamps)} frames, which are incomplete")
            warnings.warn(f"{file} is cut off; leaving out {left_out[-1]}", stacklevel=2)
            reader = replace(reader, stamps=reader.stamps[:-damaged])
        volume = _pictures(reader, first, decoder, is_grey=bool(marker.get("grey")))
        axes.calibrate(volume, "time", axes.Spacing(float(1 / rate), unit="second"))
        if times is not None:
            volume.coords["time"] = ("time", times[: len(volume)], {"units": "second"})
        shown = marker.get("display", {}) | display.attrs_of(decoder.stream, first)
        volume.attrs = {"frame_rate": str(rate), **shown}
        edges = np.append(volume.time, volume.time[-1] + float(1 / rate))
        volume.encoding |= {
            "colour_tags": (first.color_primaries, first.color_trc),
            "tracks": tracks.Tracks.of(file, decoder.container, start, edges),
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


def _left_out(decoder: Decoder) -> list[str]:
    names = tracks.passed_over(decoder.container, decoder.stream)
    if _tag(decoder.stream, "alpha_mode") == "1":  # a second stream, hidden within the first
        names.append("the alpha band")
    if _tag(decoder.container, "comment") and not _record(decoder.container):
        names.append("the video's comment")
    return names


def _index(decoder: Decoder, file: Location) -> tuple[list[int], list[int]]:
    """The time stamps of all frames, and of the key frames."""
    stream, stamps, keys, packets, end, is_cut = decoder.stream, [], set(), 0, 0, False
    for packet in decoder.container.demux(stream):
        packets, is_cut = packets + bool(packet.size), is_cut or packet.is_corrupt
        end = max(end, (packet.pos or 0) + packet.size)
        if packet.size and packet.pts is not None:
            stamps += [] if packet.is_discard else [packet.pts]
            keys |= {packet.pts} if packet.is_keyframe else set()
    if is_cut or not packets or ends.is_cut(file, decoder.container.format.name, end):
        raise InputError(f"{file} is truncated or damaged after {packets} frames; copy it again")
    return sorted(stamps), sorted(keys)


def _damaged_at_end(decoder: Decoder, reader: Frames) -> int:
    """A stream that stops between two of its packets shows it only in the last pictures."""
    if decoder.container.format.name not in _OPEN_ENDED:
        return 0
    count = len(reader.stamps)
    decoder.restart()  # with threads, a decoder does not say which frames are damaged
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


def _reader(file: Location, first: Any, stamps: list[int], keys: list[int]) -> Frames:
    is_deep = first.format.components[0].bits > 8
    pixels, dtype = ("rgba64le", np.uint16) if is_deep else ("rgba", np.uint8)
    size = (first.height, first.width)
    return Frames(file, np.array(stamps), np.array(keys), size, pixels, np.dtype(dtype))


def _pictures(rgba: Frames, first: Any, decoder: Decoder, is_grey: bool) -> xr.DataArray:
    is_colour, is_deep = _is_colour(first) and not is_grey, rgba.dtype.itemsize > 1
    has_alpha = _has_alpha(first, decoder)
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
