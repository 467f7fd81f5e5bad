"""Which codec and pixel format an output gets. The encoder is asked before the work, not after."""

import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import av

from bigcp.errors import InputError
from bigcp.io.encoder import Encoder

H264, HEVC, VP9, AV1, FFV1 = "libx264", "libx265", "libvpx-vp9", "libsvtav1", "ffv1"
_LIBRARIES = {"h264": H264, "hevc": HEVC, "vp9": VP9, "av1": AV1, "ffv1": FFV1}
# Visually lossless: a restored video should not pay for its detail with new artefacts.
OPTIONS = {
    # Colour is subsampled about the centre; H.264 assumes the left, which would shift it.
    H264: {"crf": "10", "preset": "veryfast", "chroma_sample_location": "center"},
    HEVC: {
        "crf": "10",
        "preset": "veryfast",
        "chroma_sample_location": "center",
        "x265-params": "log-level=none:open-gop=0:info=0",
    },
    VP9: {"crf": "10", "b": "0", "cpu-used": "4"},
    AV1: {"crf": "10", "preset": "8", "svtav1-params": "lp=1"},  # more threads take gigabytes
    FFV1: {"g": "1"},
}
# By the number of samples in a pixel: for 8 bits, and for 16.
_LOSSLESS = {1: ("gray", "gray16le"), 3: ("bgr0", "gbrp16le"), 4: ("bgra", "gbrap16le")}


@dataclass(frozen=True)
class Pictures:
    """What is to be encoded."""

    height: int
    width: int
    samples: int
    is_deep: bool
    is_interlaced: bool
    rate: Fraction


@dataclass(frozen=True)
class Codec:
    name: str
    pixels: str
    is_interlaced: bool = False
    crf: int | None = None

    @property
    def options(self) -> dict[str, str]:
        fields = {"flags": "+ildct+ilme"} if self.name == H264 and self.is_interlaced else {}
        return OPTIONS[self.name] | fields | ({} if self.crf is None else {"crf": str(self.crf)})


@functools.lru_cache(maxsize=16)
def choose(suffix: str, pictures: Pictures, asked: Encoder) -> Codec:
    """The best of the candidates that this build of FFmpeg can encode."""
    library = _LIBRARIES[asked.codec_in(suffix)]
    # Some builds of VP9 have only 8 bits.
    for name in (library, AV1) if library == VP9 and not asked.codec else (library,):
        for candidate in _candidates(name, pictures):
            if _opens(codec := replace(candidate, crf=asked.crf), pictures):
                return codec
    way_out = "write .zarr or .tif" if library == FFV1 else "write .mkv"
    if asked.codec and library != FFV1:
        way_out = "pass another --codec"
    depth = " and more than 8 bits" * pictures.is_deep
    raise InputError(
        f"FFmpeg cannot encode frames of {pictures.width}×{pictures.height}{depth} at "
        f"{pictures.rate} a second as {asked.codec_in(suffix)} for {suffix}; {way_out}"
    )


def _candidates(name: str, pictures: Pictures) -> Iterator[Codec]:
    if name == FFV1:
        yield Codec(FFV1, _LOSSLESS[pictures.samples][pictures.is_deep], pictures.is_interlaced)
        return
    depth = "10le" * pictures.is_deep
    if name in (VP9, AV1):
        yield Codec(name, f"yuv420p{depth}")
        return
    # 4:2:0 plays everywhere, but in H.264 and HEVC each field or frame must then have even sides.
    for fields in (2, 1) if pictures.is_interlaced and name == H264 else (1,):
        if not (pictures.width % 2 or pictures.height % (2 * fields)):
            yield Codec(name, f"yuv420p{depth}", fields == 2)
        if not pictures.height % fields:
            yield Codec(name, f"yuv444p{depth}", fields == 2)


def _opens(codec: Codec, pictures: Pictures) -> bool:
    if codec.name not in av.codecs_available:
        return False
    if codec.pixels not in [known.name for known in av.Codec(codec.name, "w").video_formats or ()]:
        return False
    if codec.name == AV1:
        os.environ.setdefault("SVT_LOG", "0")  # or it prints a page of settings each time it opens
    encoder: Any = av.CodecContext.create(codec.name, "w")
    encoder.height, encoder.width, encoder.pix_fmt = pictures.height, pictures.width, codec.pixels
    encoder.framerate, encoder.time_base = pictures.rate, 1 / pictures.rate
    encoder.options, encoder.thread_count = codec.options, 1
    try:
        encoder.open()
    except av.FFmpegError:
        return False
    return True
