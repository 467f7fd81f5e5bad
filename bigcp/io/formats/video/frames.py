"""Decode any run of a video's frames, from the key frame before it."""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import av
import numpy as np
from av.stream import Disposition
from av.video.reformatter import Interpolation, VideoReformatter

from bigcp.chunked.regions import Region, extent
from bigcp.io import handles, readings
from bigcp.io.formats.video import colour, index
from bigcp.io.formats.video.index import Join
from bigcp.location import Location

# Without both flags, FFmpeg's way from subsampled YUV to RGB is one or two grey levels dark.
UNBIASED = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
# Playlists and the like would make FFmpeg open other files and URLs.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,ogg,flv,asf,gif,yuv4mpegpipe,mxf"

# A frame's time stamp, and how many before it have the same: Matroska counts milliseconds.
Name = tuple[int, int]

# A tag need not be UTF-8. From version 19 on, PyAV allows for that by itself.
ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


class Decoder:
    """An open video that remembers where it is, so that reading on needs no seek."""

    def __init__(self, source: IO[bytes]) -> None:
        self.source = source
        self.container: Any = None
        self.frames: Iterator[tuple[Name, Any]] = iter(())
        self.reached: Name | None = None
        self.last: Any = None
        self.reading = readings.CURRENT
        self.reformatter = VideoReformatter()
        self.restart()

    def restart(self, threads: int = 1) -> None:
        """Not every container can seek to its very first frame, but all can be opened again."""
        if self.container:
            self.container.close()
        self.reached = None
        self.source.seek(0)
        options = {"format_whitelist": _CONTAINERS}
        self.container = av.open(self.source, "r", options=options, **ANY_TAGS)
        streams = self.container.streams.video
        moving = [stream for stream in streams if not stream.disposition & Disposition.attached_pic]
        if not moving:
            raise ValueError("it has no video stream")
        self.stream = moving[0]
        # Once a file is open, Dask supplies the threads.
        decoder = self.stream.codec_context
        decoder.thread_count, decoder.thread_type = threads, "AUTO"

    def decoded(self, joins: tuple[Join, ...]) -> Iterator[Any]:
        """The frames from here on."""
        for packet in index.shifted(self.container.demux(self.stream), joins):
            yield from packet.decode()


@contextmanager
def opened(file: Location) -> Iterator[Decoder]:
    with file.open() as source:
        decoder = Decoder(source)
        try:
            yield decoder
        finally:
            decoder.container.close()


@dataclass(frozen=True, eq=False)
class Frames:
    """Reads a region of ``picture[..., pick]``, the pictures being in the format ``pixels``."""

    file: Location
    stamps: np.ndarray
    keys: np.ndarray  # none where frames can only be counted from the start
    size: tuple[int, int]
    pixels: str
    dtype: np.dtype
    pick: Any = ...  # a sample, several, or all
    joins: tuple[Join, ...] = ()
    key_bytes: dict[int, int] = field(default_factory=dict)
    doubtful: frozenset[int] = frozenset()
    reading: int = readings.CURRENT

    @property
    def in_sequence(self) -> bool:
        return len(self.keys) < len(self.stamps)

    def __call__(self, region: Region) -> np.ndarray:
        values, (height, width) = np.empty(extent(region), self.dtype), self.size
        interpolation = UNBIASED if self.reading > 1 else None
        first = int(self.stamps[region[0].start])

        def nearness(decoder: Decoder) -> float:
            """One that has gone too far must start again; then the least is lost with the last."""
            at = decoder.reached[0] if decoder.reached else np.inf
            return 1 / (first - at) if at < first else -at

        with handles.borrowed(self.file, opened, nearness) as decoder:
            if decoder.reading != self.reading:  # its frames are tagged and stamped otherwise
                decoder.reading, decoder.reached = self.reading, None
            for at, frame in enumerate(self.decoded(decoder, region[0])):
                if self.reading > 2:
                    frame.colorspace = colour.matrix_of(frame)
                frame = decoder.reformatter.reformat(
                    frame, width, height, self.pixels, interpolation=interpolation, threads=1
                )
                values[at] = frame.to_ndarray()[:, :, self.pick][region[1:]]
        return values

    def decoded(self, decoder: Decoder, span: slice) -> Iterator[Any]:
        stamps = self.stamps[span]
        earlier = np.arange(span.start, span.stop) - np.searchsorted(self.stamps, stamps)
        wanted = list(zip(stamps.tolist(), earlier.tolist(), strict=True))
        # Frames that share a stamp can be told apart only by coming from an earlier one.
        is_shared = np.searchsorted(self.stamps, stamps[0], "right") > span.start - earlier[0] + 1
        latest = wanted[0][0] - int(is_shared)
        key = max(bisect.bisect_right(self.keys, latest) - 1, 0)
        reached, nearest = decoder.reached, self.keys[key] if len(self.keys) else -1
        if reached is None or not (nearest, 0) <= reached < wanted[0]:
            self._seek(decoder, key, latest)
            decoder.last = None
        last, (name, frame) = decoder.last, next(decoder.frames, (None, None))
        for target in wanted:
            while name is not None and name < target:
                last, (name, frame) = frame, next(decoder.frames, (None, None))
            # A packet that decodes to nothing means that the picture stays.
            if (shown := frame if name == target else last) is None:
                raise EOFError(f"the frame stamped {target[0]} does not decode")
            if target[0] in self.doubtful and (name != target or shown.is_corrupt):
                raise index.damaged(self.file, int(np.searchsorted(self.stamps, target[0])))
            yield shown
        decoder.reached, decoder.last = name, frame

    def _seek(self, decoder: Decoder, key: int, latest: int) -> None:
        """Some containers land late; then an earlier key frame is tried, and at last the start."""
        for stamp in self.keys[max(key - 2, 0) : key + 1][::-1].tolist():
            if self.joins:
                decoder.container.seek(self.key_bytes[stamp], unsupported_byte_offset=True)
            else:
                decoder.container.seek(stamp, stream=decoder.stream)
            decoder.frames = self._stamped(decoder)
            first = next(decoder.frames, None)
            if first is not None and first[0][0] <= latest:
                decoder.frames = itertools.chain([first], decoder.frames)
                return
        decoder.restart()
        decoder.frames = self._stamped(decoder)

    def _stamped(self, decoder: Decoder) -> Iterator[tuple[Name, Any]]:
        frames = decoder.decoded(self.joins)
        return _named(((f.pts, f) for f in frames) if len(self.keys) else enumerate(frames))


def _named(stamped: Iterable[tuple[int, Any]]) -> Iterator[tuple[Name, Any]]:
    for stamp, run in itertools.groupby(stamped, key=lambda pair: pair[0]):
        for earlier, (_, frame) in enumerate(run):
            yield (stamp, earlier), frame
