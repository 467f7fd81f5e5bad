"""A video's tags, such as its title, date and location, and which of them a container holds."""

import io
from collections.abc import Mapping
from typing import Any

import av

from bigcp.io.formats.video.frames import ANY_TAGS
from bigcp.io.losses import joined

MUXERS = {".mkv": "matroska", ".mp4": "mp4", ".mov": "mov", ".webm": "webm", ".avi": "avi"}
_OWN = ("comment", "encoder", "software", "duration")
_BRANDS = ("major_brand", "minor_version", "compatible_brands")
# Without this, MP4 and QuickTime take only a fixed set of names, and none of a phone's own.
_ANY_NAME = {"movflags": "+use_metadata_tags"}


def of(holder: Any) -> dict[str, str]:
    """FFmpeg lists a tag that has a language twice, as ``location`` and ``location-eng``."""
    said = holder.metadata
    return {
        key: text
        for key, text in said.items()
        if key.lower() not in (*_OWN, *_BRANDS) and text
        if not (key[-4:-3] == "-" and said.get(key[:-4]) == text)
    }


def phrase(names: list[str]) -> list[str]:
    return [f"the tag{'s' * (len(names) > 1)} {joined(names)}"] if names else []


def fitted(tags: Mapping[str, str], suffix: str) -> tuple[dict[str, str], list[str]]:
    """The options under which the container holds the most, and the names that it still drops."""
    lost = _dropped(tags, suffix, {}) if tags else []
    if lost and suffix in (".mp4", ".mov"):
        fewer = _dropped(tags, suffix, _ANY_NAME)
        if len(fewer) < len(lost):
            return _ANY_NAME, fewer
    return {}, lost


def _dropped(tags: Mapping[str, str], suffix: str, options: dict[str, str]) -> list[str]:
    """Only a trial tells, since a muxer passes over what it cannot store without a word."""
    with av.open(buffer := io.BytesIO(), "w", MUXERS[suffix], container_options=options) as trial:
        trial.metadata.update(tags)
        stream: Any = trial.add_stream("libvpx" if suffix == ".webm" else "mpeg4", 25)
        stream.width = stream.height = 16
        trial.mux(stream.encode(av.VideoFrame(16, 16)) + stream.encode())
    with av.open(io.BytesIO(buffer.getvalue()), "r", **ANY_TAGS) as trial:
        kept = {key.lower() for key in (*trial.metadata, *trial.streams[0].metadata)}
    return [key for key in tags if key.lower().replace(" ", "_") not in kept]
