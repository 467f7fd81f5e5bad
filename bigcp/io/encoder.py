"""The codec and the quality that a user asks of a video output. It needs no FFmpeg."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Self

import xarray as xr

from bigcp.errors import InputError
from bigcp.location import Location, PathLike

_KEY = "video_encoder"  # of a volume's encoding
LOSSLESS = "ffv1"
# The codecs that each container holds; the first is its default.
_HELD = {
    ".mp4": ("h264", "hevc", "av1", "vp9"),
    ".m4v": ("h264",),
    ".mov": ("h264", "hevc"),
    ".mkv": (LOSSLESS, "h264", "hevc", "av1", "vp9"),
    ".webm": ("vp9", "av1"),
    ".avi": (LOSSLESS,),
}
_CRFS = {"h264": range(52), "hevc": range(52), "av1": range(1, 64), "vp9": range(64)}


@dataclass(frozen=True)
class Encoder:
    """What is None is left to the container's default."""

    codec: str | None = None
    crf: int | None = None

    @classmethod
    def of(cls, volume: xr.DataArray) -> Self:
        return volume.encoding.get(_KEY) or cls()

    def applied(self, volume: xr.DataArray) -> xr.DataArray:
        """The same volume, to be written with this encoder."""
        marked = volume.copy(deep=False)
        marked.encoding = {**volume.encoding, **({_KEY: self} if self.is_stated else {})}
        return marked

    @property
    def is_stated(self) -> bool:
        return self.codec is not None or self.crf is not None

    def codec_in(self, suffix: str) -> str:
        return self.codec or _HELD[suffix][0]

    def check(self, path: PathLike) -> None:
        """Refuse an output that cannot be encoded so."""
        if not self.is_stated:
            return
        file = Location.of(path)
        if (suffix := PurePath(file.name).suffix.lower()) not in _HELD:
            raise InputError(
                f"--codec and --crf set a video's encoder, and {file} is no video; leave them out, "
                f"or write one of {', '.join(_HELD)}"
            )
        if (codec := self.codec_in(suffix)) not in _HELD[suffix]:
            others = (other for other, held in _HELD.items() if codec in held)
            raise InputError(
                f"{suffix} cannot hold --codec {codec}; pass {' or '.join(_HELD[suffix])}, or "
                f"write {' or '.join(others)}"
            )
        if self.crf is not None and codec == LOSSLESS:
            way_out = "pass --codec h264" if "h264" in _HELD[suffix] else "write .mp4"
            raise InputError(
                f"--crf {self.crf} sets how much is lost, and {LOSSLESS} in {suffix} is lossless; "
                f"leave it out, or {way_out}"
            )
        if self.crf is not None and self.crf not in (known := _CRFS[codec]):
            raise InputError(
                f"--crf {self.crf} is outside the scale of {codec}; pass {known[0]}, the best, to "
                f"{known[-1]}, the smallest"
            )
