"""A video that is encoded a run of frames at a time, and joined without encoding it again.

A piece is a NUT file named for its frames, as in ``0-96.nut``. It starts with a key frame, and
refers to no other piece.
"""

import errno
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

import av
import xarray as xr

from bigcp.errors import RunError
from bigcp.io import staging
from bigcp.io.formats.video.encoding import Encoding
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.location import Location

_NAME = re.compile(r"(\d+)-(\d+)\.nut")


@dataclass(frozen=True)
class Pieces:
    encoding: Encoding
    folder: Location

    def spans(self) -> list[slice]:
        """The frames of each piece in the unbroken run from the first frame on."""
        names = filter(None, map(_NAME.fullmatch, self.folder.names()))
        stops, spans, start = {int(name[1]): int(name[2]) for name in names}, [], 0
        while start in stops:
            spans.append(slice(start, start := stops[start]))
        return spans

    def end(self) -> int:
        """The first frame that is in none."""
        return max((span.stop for span in self.spans()), default=0)

    def drop_strays(self) -> None:
        """Those after a gap, which new ones might overlap; and drafts that a kill has left."""
        for name in set(self.folder.names()) - {self._file(span).name for span in self.spans()}:
            self.folder.child(name).remove()

    def add(self, span: slice, parts: Iterable[xr.DataArray]) -> None:
        """The ``parts`` of the ordered volume make up the span. A piece is whole, or not there."""
        with self._writing(span) as (container, stream, folder):
            frames = chain.from_iterable(self.encoding.frames(p, folder) for p in parts)
            for packet in self.encoding.packets(frames, stream, span.start):
                container.mux(packet)

    def packets(self, stream: Any) -> Iterator[Any]:
        """Those of all pieces, for a stream whose encoder is open."""
        tick, stamps = self.encoding.clock
        for span in self.spans():
            self._match(span, stream.codec_context)
            count, first = 0, 0
            with self._reading(span) as piece:
                for packet in (packet for packet in piece.demux() if packet.size):
                    count, first = count + 1, first if count else packet.pts
                    since = round((packet.pts - first) * packet.time_base / tick)
                    packet.stream, packet.time_base = stream, tick
                    packet.pts = int(stamps[span.start]) + since
                    if not self.encoding.reordered:  # an earlier release timed AVI's frames evenly
                        packet.pts = int(stamps[min(span.start + count, span.stop) - 1])
                    yield packet
            if count != span.stop - span.start:
                raise self._damaged(span)

    def _match(self, span: slice, encoder: Any) -> None:
        """A job may resume under another FFmpeg or release, whose packets do not fit these."""
        with self._reading(span) as piece:
            frames, decoder = piece.decode(), piece.streams[0].codec_context
            if (first := next(frames, None)) is None:
                raise self._damaged(span)
            if self._fits(decoder, first, encoder):
                return
            given = self.encoding.given_pixels
            pictures = (
                av.VideoFrame.from_ndarray(
                    f.to_ndarray(format=given, interpolation=UNBIASED), given
                )
                for f in chain([first], frames)
            )
            with self._writing(span) as (container, stream, _):
                converted = self.encoding.converted(pictures)
                for packet in self.encoding.packets(converted, stream, span.start):
                    container.mux(packet)

    def _fits(self, decoder: Any, frame: Any, encoder: Any) -> bool:
        if decoder.codec.id != encoder.codec.id:
            return False
        if self.encoding.is_lossless:
            alike = frame.interlaced_frame == bool(self.encoding.field_order)
        else:
            alike = (frame.format.name, frame.colorspace) == (encoder.pix_fmt, encoder.colorspace)
        return bool(alike and decoder.extradata == encoder.extradata)

    @contextmanager
    def _reading(self, span: slice) -> Iterator[Any]:
        try:
            with self._file(span).open() as source, self._opened(source, span) as piece:
                yield piece
        except (av.InvalidDataError, av.EOFError) as error:
            raise self._damaged(span) from error

    def _opened(self, source: IO[bytes], span: slice) -> Any:
        """The last bytes point to the index: in a cut file, often further than a disk can seek."""
        try:
            return av.open(source, "r", "nut")
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise self._damaged(span) from error

    def _damaged(self, span: slice) -> RunError:
        return RunError(f"{self._file(span)} is damaged; delete it, and run the job again")

    @contextmanager
    def _writing(self, span: slice) -> Iterator[tuple[Any, Any, Path]]:
        with (
            staging.draft(self._file(span), is_store=False) as draft,
            av.open(draft.url, "w", "nut") as container,
        ):
            yield container, self.encoding.add_stream(container), Path(draft.url).parent

    def _file(self, span: slice) -> Location:
        return self.folder.child(f"{span.start}-{span.stop}.nut")


def in_turn(packets: Iterable[Any], encoding: Encoding) -> Iterator[Any]:
    """Each encoder has counted its decoding times from its own start; they must only rise."""
    stamps, early = encoding.clock[1].tolist(), encoding.reordered
    step = stamps[1] - stamps[0] if len(stamps) > 1 else 1
    for n, packet in enumerate(packets):
        packet.dts = stamps[n - early] if n >= early else stamps[0] - (early - n) * step
        packet.duration = 0
        yield packet
