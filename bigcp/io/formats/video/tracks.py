"""Sound, subtitles, fonts and chapters: copied from the input as they are, in step with it."""

import io
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import av
import numpy as np

from bigcp.io.formats.video import frames, tags
from bigcp.io.formats.video.index import Join, shifted
from bigcp.io.formats.video.tags import MUXERS
from bigcp.location import Location

_KINDS = {"audio": "the sound", "subtitle": "the subtitles", "attachment": "the attachment"}
_CHAPTERS = "the chapters"
_NOTICEABLE = 0.045  # seconds by which sound may lead the picture before viewers notice


@dataclass(frozen=True, eq=False)
class Tracks:
    """What plays beside the frames that were read from ``file``."""

    file: Location
    stamp: str = field(repr=False)
    first: Fraction  # the first frame's time on the file's clock
    times: np.ndarray = field(repr=False)  # each frame's, from there on, and then the end
    streams: dict[int, str]
    has_chapters: bool
    tags: dict[str, str]
    joins: tuple[Join, ...]

    @classmethod
    def of(
        cls,
        file: Location,
        container: Any,
        first: Fraction,
        times: np.ndarray,
        joins: tuple[Join, ...],
    ) -> "Tracks":
        streams = {s.index: _name(s) for s in container.streams if s.type in _KINDS}
        has_chapters = bool(container.chapters())
        return cls(
            file, file.stamp(), first, times, streams, has_chapters, tags.of(container), joins
        )

    def names(self) -> list[str]:
        return [*self.timed(), *tags.phrase(list(self.tags))]

    def timed(self) -> list[str]:
        return [*self.streams.values(), *[_CHAPTERS] * self.has_chapters]


def passed_over(container: Any, picture: Any) -> list[str]:
    """What no output is given."""
    # MP4 keeps its chapters in a data stream.
    known = ("bin_data",) if container.chapters() else ()
    others = [s for s in container.streams if s.type not in _KINDS and s.index != picture.index]
    return [f"the {s.type} stream {s.index}" for s in others if s.name not in known]


class Copier:
    """Copies the tracks that go with some of the frames, as far as the container holds them.

    ``labels`` are those frames' times in the input, and ``shown`` their times in the output.
    """

    def __init__(self, suffix: str) -> None:
        self.suffix = suffix.replace(".m4v", ".mp4")
        self.lost: dict[str, str] = {}  # what is not copied, and why
        self.lead = Fraction(0)  # by which the sound starts before the picture
        self._tags: dict[str, str] = {}
        self._joins: tuple[Join, ...] = ()
        self._options: dict[str, str] = {}
        self._source: Any = None
        self._streams: list[Any] = []
        self._origin = Fraction(0)
        self._start: Fraction | float = -math.inf
        self._stop: Fraction | float = math.inf
        self._packets: Iterator[Any] = iter(())

    @classmethod
    @contextmanager
    def opened(
        cls, tracks: Tracks | None, labels: np.ndarray, shown: np.ndarray, suffix: str
    ) -> Iterator["Copier"]:
        copier = cls(suffix)
        with ExitStack() as stack:
            if tracks:
                copier._fit_tags(tracks)
            if tracks and (why := _why_not(tracks, labels, shown)):
                copier.lost |= dict.fromkeys(tracks.timed(), why)
            elif tracks:
                copier._source = stack.enter_context(frames.opened(tracks.file)).container
                copier._choose(tracks)
                copier._align(tracks, labels)
                copier._source = stack.enter_context(frames.opened(tracks.file)).container
            yield copier

    def start(self, container: Any) -> None:
        """Add the streams, and write the container's header."""
        copies = {}
        container.metadata.update(self._tags)
        container.container_options.update(self._options)
        if self._source:
            copies = {s.index: _add_copy(container, s) for s in self._streams}
            container.set_chapters(list(self._chapters()))
        container.start_encoding()
        if timed := [stream.index for stream in self._streams if stream.type != "attachment"]:
            packets = shifted(self._source.demux(timed), self._joins)
            self._packets = self._moved(packets, copies)

    def until(self, seconds: float) -> Iterator[Any]:
        """The packets that are due by this time in the output, and one more."""
        for packet in self._packets:
            is_later = packet.pts * packet.time_base > seconds
            yield packet
            if is_later:
                return

    def _fit_tags(self, tracks: Tracks) -> None:
        self._tags, (self._options, dropped) = tracks.tags, tags.fitted(tracks.tags, self.suffix)
        why = f"{self.suffix} has no place for that" + "; .mkv has" * (self.suffix != ".mkv")
        self.lost |= dict.fromkeys(tags.phrase(dropped), why)

    def _choose(self, tracks: Tracks) -> None:
        self._joins = tracks.joins
        for number, name in tracks.streams.items():
            stream = self._source.streams[number]
            if not _holds(self.suffix, stream):
                others = [suffix for suffix in MUXERS if _holds(suffix, stream)]
                way_out = f"; {others[0]} can" if others else ""
                self.lost[name] = f"{self.suffix} cannot hold that codec{way_out}"
            elif self.suffix == ".avi" and _begins(stream, tracks) > tracks.first + _NOTICEABLE:
                self.lost[name] = ".avi cannot start sound after the picture; .mkv can"
            else:
                self._streams.append(stream)
        if tracks.has_chapters and self.suffix == ".avi":
            self.lost[_CHAPTERS] = ".avi has none; .mkv has"

    def _align(self, tracks: Tracks, labels: np.ndarray) -> None:
        """Sound before the first frame and after the last is kept, unless the frames were cut."""
        picture = tracks.first + Fraction(float(labels[0])).limit_denominator(10**9)
        sounds = [_begins(stream, tracks) for stream in self._streams if stream.type == "audio"]
        early = tracks.first - min([tracks.first, *sounds])
        if labels[0] > 0 or self.suffix == ".avi":
            self._start = picture
            if not labels[0] and early > _NOTICEABLE:
                self.lost["the sound before the first frame"] = ".avi starts both at once"
        else:
            self.lead = early
        self._origin = picture - self.lead
        stride = labels[-1] - labels[-2] if len(labels) > 1 else tracks.times[1]
        if labels[-1] < tracks.times[-2] and labels[-1] + stride < tracks.times[-2:].mean():
            self._stop = tracks.first + labels[-1] + stride

    def _moved(self, packets: Iterator[Any], copies: dict[int, Any]) -> Iterator[Any]:
        latest: dict[int, int] = {}
        clock: dict[int, Fraction] = {}
        for packet in packets:
            index, copy = packet.stream.index, copies[packet.stream.index]
            stamp = packet.dts if packet.pts is None else packet.pts
            start = clock.get(index, self._origin) if stamp is None else stamp * packet.time_base
            end = clock[index] = start + (packet.duration or 0) * packet.time_base
            is_before = start < self._start and (end <= self._start or self.suffix == ".avi")
            if not packet.size or is_before or start >= self._stop:
                continue
            if copy.type == "subtitle":
                start, end = max(start, self._origin), min(end, self._stop)
            # Broadcasts repeat stamps, which a muxer would refuse after all the work is done.
            tick, least = copy.time_base, latest.get(index, -math.inf) + (copy.type == "audio")
            latest[index] = int(max(round((start - self._origin) / tick), least))
            packet.stream, packet.time_base = copy, tick
            packet.pts = packet.dts = latest[index]
            packet.duration = max(round((end - start) / tick), 0)
            yield packet

    def _chapters(self) -> Iterator[dict[str, Any]]:
        for chapter in self._source.chapters():
            tick = chapter["time_base"]
            start = max(chapter["start"] * tick, self._origin) - self._origin
            end = min(chapter["end"] * tick, self._stop) - self._origin
            if start < end:
                yield chapter | {"start": round(start / tick), "end": round(end / tick)}


def _why_not(tracks: Tracks, labels: np.ndarray, shown: np.ndarray) -> str | None:
    if not tracks.file.exists() or tracks.file.stamp() != tracks.stamp:
        return f"{tracks.file} has changed or gone since it was opened"
    if labels.dtype.kind != "f" or (np.diff(labels) <= 0).any():
        return "the frames no longer run as they did in the input"
    known = tracks.times[:-1]
    nearest = known[np.searchsorted(known, labels - 1e-9).clip(max=len(known) - 1)]
    if not np.allclose(nearest, labels, rtol=0, atol=1e-9):
        return "the frames no longer have the input's times"
    if np.abs(labels - labels[0] - shown).max() > _NOTICEABLE:
        return "the output does not keep the frames' times, so it would be out of step"
    return None


def _holds(suffix: str, stream: Any) -> bool:
    """Only a trial tells: FFmpeg's tables of codecs say yes to much that its muxers refuse."""
    try:
        with av.open(io.BytesIO(), "w", MUXERS[suffix]) as trial:
            trial.add_mux_stream("vp9" if suffix == ".webm" else "mpeg4", 25, width=16, height=16)
            copy = _add_copy(trial, stream)
            trial.start_encoding()
            if stream.type == "audio":
                for packet in itertools.islice(stream.container.demux(stream), 1):
                    packet.stream, packet.pts, packet.dts = copy, 0, 0
                    trial.mux([packet] if packet.size else [])
    except (av.FFmpegError, ValueError):
        return False
    return stream.type != "attachment" or suffix == ".mkv"  # the others pass it by


def _add_copy(container: Any, stream: Any) -> Any:
    copy = container.add_stream_from_template(stream)
    copy.metadata.update(tags.of(stream))
    copy.disposition = stream.disposition
    return copy


def _begins(stream: Any, tracks: Tracks) -> Fraction:
    return tracks.first if stream.start_time is None else stream.start_time * stream.time_base


def _name(stream: Any) -> str:
    codec = stream.codec_context.codec.canonical_name if stream.codec_context else stream.name
    return f"{_KINDS[stream.type]} in stream {stream.index} ({codec or 'unknown codec'})"
