"""Read video through PyAV. Opening indexes the packets; a read decodes from a key frame on."""

import bisect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import IO, Any

import av
import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import axes, choice, handles, record
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

# Playlists and the like would make FFmpeg open other files and URLs.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,ogg,flv,asf,gif,yuv4mpegpipe,mxf"
_TRIAL_FRAMES = 24
_CHUNK_BYTES = 2**24
_ROUNDING = Fraction(1, 1000)  # Matroska counts milliseconds
MARK = f"{record.KEY} "


class _Decoder:
    """An open video that remembers where it is, so that reading on needs no seek."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.container: Any = None
        self.frames: Iterator[tuple[int, Any]] = iter(())
        self.reached: int | None = None
        self.last: Any = None
        self.restart()

    def restart(self) -> None:
        """Not every container can seek to its very first frame, but all can be opened again."""
        if self.container:
            self.container.close()
        self.source.seek(0)
        options = {"format_whitelist": _CONTAINERS}
        self.container = av.open(self.source, "r", options=options, metadata_errors="replace")
        if not self.container.streams.video:
            raise ValueError("it has no video stream")
        self.stream = self.container.streams.video[0]
        self.stream.thread_count = 1  # Dask supplies the threads

    def rewind(self, stamp: int | None, counting: bool = False) -> None:
        """To the key frame at or before ``stamp``, or for None to the start."""
        if stamp is None:
            self.restart()
        else:
            self.container.seek(stamp, stream=self.stream)
        decoded = self.container.decode(self.stream)
        self.frames = enumerate(decoded) if counting else ((f.pts, f) for f in decoded)


@contextmanager
def _opened(file: Location) -> Iterator[_Decoder]:
    with file.open() as source:
        decoder = _Decoder(source)
        try:
            yield decoder
        finally:
            decoder.container.close()


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    with _opened(file) as decoder:
        marker = record.check_finished(_record(decoder.container), file)
        stream = decoder.stream
        stamps, keys = _index(decoder, file)
        rate = stream.guessed_rate or stream.average_rate or Fraction(25)
        times, rate = _times(stamps, stream.time_base, rate)
        aspect = stream.sample_aspect_ratio
    with _opened(file) as decoder:
        frames = decoder.container.decode(decoder.stream)
        first = next(frames)
        trial = [first.pts, *(frame.pts for frame in itertools.islice(frames, _TRIAL_FRAMES - 1))]
        if trial != stamps[:_TRIAL_FRAMES]:  # stamps that do not name the frames: count them
            stamps, keys, times = list(range(len(trial) + sum(1 for _ in frames))), [], None
    is_colour = _is_colour(first) and not marker.get("grey")
    volume = _stored(file, first, is_colour, stamps, keys).labelled(
        ["time", "y", "x", "channel"][: 3 + is_colour]
    )
    axes.calibrate(volume, "time", axes.Spacing(float(1 / rate), unit="second"))
    if times is not None:
        volume.coords["time"] = ("time", times, {"units": "second"})
    if is_colour:
        volume.coords["channel"] = np.array(["red", "green", "blue"], dtype=object)
    volume.attrs["frame_rate"] = str(rate)
    volume.attrs |= {"rotation": first.rotation} if first.rotation else {}
    volume.attrs |= {"pixel_aspect_ratio": str(aspect)} if aspect and aspect != 1 else {}
    volume.encoding["colour_tags"] = (first.color_primaries, first.color_trc)
    return volume


def read_record(file: Location) -> str | None:
    with _opened(file) as decoder:
        return _record(decoder.container)


def _record(container: Any) -> str | None:
    comment = {key.lower(): text for key, text in container.metadata.items()}.get("comment", "")
    return comment.removeprefix(MARK) if comment.startswith(MARK) else None


def _index(decoder: _Decoder, file: Location) -> tuple[list[int], list[int]]:
    """The time stamps of all frames, and of the key frames."""
    stream, stamps, keys, packets, is_cut = decoder.stream, [], [], 0, False
    for packet in decoder.container.demux(stream):
        packets, is_cut = packets + bool(packet.size), is_cut or packet.is_corrupt
        if packet.size and packet.pts is not None:
            stamps += [] if packet.is_discard else [packet.pts]
            keys += [packet.pts] if packet.is_keyframe else []
    if is_cut or not packets or _declared_bytes(file) > file.size():
        raise InputError(f"{file} is truncated or damaged after {packets} frames; copy it again")
    return sorted(stamps), sorted(keys)


def _declared_bytes(file: Location) -> int:
    """FFmpeg takes a cut file for a shorter one, though its container states the length."""
    head, size = file.head(128), file.size()
    if head.startswith(b"RIFF"):
        length = int.from_bytes(head[4:8], "little")
        return 0 if length == 2**32 - 1 else length + 8
    if head.startswith(b"\x1a\x45\xdf\xa3") and (at := head.find(b"\x18\x53\x80\x67\x01")) > 0:
        length = int.from_bytes(head[at + 5 : at + 12])
        return 0 if length == 2**56 - 1 else at + 12 + length
    end = 0
    with file.open() as source:
        while head[4:8] == b"ftyp" and end + 8 <= size:
            source.seek(end)
            box = source.read(16)
            length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4])
            if length < 8 or not box[4:8].isalnum():
                break
            end += length
    return end


def _times(stamps: list[int], tick: Fraction, rate: Fraction) -> tuple[Any, Fraction]:
    """Each frame's time in seconds, or None if they are evenly spaced; and the rate."""
    if len(stamps) < 2 or stamps[-1] == stamps[0]:
        return None, rate
    times = (np.array(stamps) - stamps[0]) * float(tick)
    mean = (len(stamps) - 1) / ((stamps[-1] - stamps[0]) * tick)
    if len(set(np.diff(stamps))) == 1 and tick != _ROUNDING:
        return None, mean
    for even in (rate, mean):
        if np.abs(times - np.arange(len(stamps)) / float(even)).max() <= min(_ROUNDING, 0.5 / even):
            return None, even
    return times, rate


def _is_colour(frame: Any) -> bool:
    if frame.format.has_palette:  # how AVI stores 8-bit grey
        palette = np.frombuffer(frame.planes[1], np.uint8).reshape(-1, 4)[:, :3]
        return bool((palette != palette[:, :1]).any())
    return sum(not part.is_alpha for part in frame.format.components) > 1


def _stored(
    file: Location, first: Any, is_colour: bool, stamps: list[int], keys: list[int]
) -> Stored:
    is_deep = first.format.components[0].bits > 8
    pixels = (("gray", "gray16le"), ("rgb24", "rgb48le"))[is_colour][is_deep]
    frame = (first.height, first.width, 3)[: 2 + is_colour]
    packing = Packing.of(np.uint16 if is_deep else np.uint8)
    count = max(_CHUNK_BYTES // (int(np.prod(frame)) * packing.dtype.itemsize), 1)
    reader = _Read(file, np.array(stamps), np.array(keys), pixels, frame, packing.dtype)
    return Stored(file, reader, (len(stamps), *frame), packing, (count, *frame))


@dataclass(frozen=True, eq=False)
class _Read:
    file: Location
    stamps: np.ndarray
    keys: np.ndarray  # none where frames can only be counted from the start
    pixels: str
    frame: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values, wanted = np.empty(extent(region), self.dtype), self.stamps[region[0]].tolist()
        with handles.borrowed(self.file, _opened) as decoder:
            for at, frame in enumerate(self._frames(decoder, wanted)):
                picture = frame.reformat(self.frame[1], self.frame[0], self.pixels, threads=1)
                values[at] = picture.to_ndarray()[region[1:]]
        return values

    def _frames(self, decoder: _Decoder, wanted: list[int]) -> Iterator[Any]:
        key = max(bisect.bisect_right(self.keys, wanted[0]) - 1, 0)
        reached, nearest = decoder.reached, self.keys[key] if len(self.keys) else -1
        if reached is None or not nearest <= reached < wanted[0]:
            self._seek(decoder, key, wanted[0])
            decoder.last = None
        last, (stamp, frame) = decoder.last, next(decoder.frames, (None, None))
        for target in wanted:
            while stamp is not None and stamp < target:
                last, (stamp, frame) = frame, next(decoder.frames, (None, None))
            # A packet that decodes to nothing means that the picture stays.
            if (shown := frame if stamp == target else last) is None:
                raise EOFError(f"the frame stamped {target} does not decode")
            yield shown
        decoder.reached, decoder.last = stamp, frame

    def _seek(self, decoder: _Decoder, key: int, target: int) -> None:
        """Some containers land late; then an earlier key frame is tried."""
        if not len(self.keys):
            decoder.rewind(None, counting=True)
            return
        for stamp in [*self.keys[max(key - 2, 0) : key + 1][::-1].tolist(), None]:
            decoder.rewind(stamp)
            first = next(decoder.frames, None)
            if first is not None and first[0] <= target:
                decoder.frames = itertools.chain([first], decoder.frames)
                return
