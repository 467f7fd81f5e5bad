"""How frames are encoded: lossless FFV1 in .mkv and .avi, H.264 in .mp4 and .mov, VP9 in .webm."""

import math
from collections.abc import Hashable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import av
import dask.array as da
import numpy as np
import xarray as xr
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter

from bigcp import stopping
from bigcp.errors import InputError
from bigcp.io import alpha, axes, raw
from bigcp.io.formats.video import display
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.io.formats.video.read import FASTEST_AVI
from bigcp.io.formats.video.timing import DEFAULT_RATE, Timing
from bigcp.io.formats.video.tracks import Copier
from bigcp.io.packing import Packing
from bigcp.io.target import Target

# Visually lossless: a restored video should not pay for its detail with new artefacts.
# Colour is subsampled about the centre; H.264 assumes the left, which would shift it.
_H264 = ("libx264", {"crf": "10", "preset": "veryfast", "chroma_sample_location": "center"})
_VP9 = ("libvpx-vp9", {"crf": "10", "b": "0", "cpu-used": "4"})
_FFV1 = ("ffv1", {"g": "1"})
_CODECS = {".mp4": _H264, ".m4v": _H264, ".mov": _H264, ".webm": _VP9, ".mkv": _FFV1, ".avi": _FFV1}
# By the number of samples in a pixel: for 8 bits, and for 16.
_GIVEN = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
_LOSSLESS = {1: ("gray", "gray16le"), 3: ("bgr0", "gbrp16le"), 4: ("bgra", "gbrap16le")}
_BT709 = 1
_SLAB_BYTES = 2**26  # of frames that are computed together, in memory


@dataclass(frozen=True, eq=False)
class Encoding:
    ordered: xr.DataArray  # frames, rows, columns and, for colour, the channels
    packing: Packing
    suffix: str

    @classmethod
    def of(cls, volume: xr.DataArray, target: Target) -> Self:
        suffix = "." + target.file.name.rpartition(".")[2].lower()
        packing = _packing(volume, target)
        return cls(axes.in_order(volume, _dims(volume)), packing, suffix)

    @property
    def is_lossless(self) -> bool:
        return _CODECS[self.suffix] is _FFV1

    @property
    def reordered(self) -> int:
        """By how many frames a packet may come before its turn."""
        return 2 if _CODECS[self.suffix] is _H264 else 0

    @cached_property
    def wanted(self) -> Timing:
        return Timing.of(self.ordered, self.ordered.dims[0])

    @cached_property
    def timing(self) -> Timing:
        """As the container can have it."""
        if self.suffix != ".avi":
            return self.wanted
        return Timing(self.wanted.rate if self.wanted.rate <= FASTEST_AVI else DEFAULT_RATE)

    def copier(self) -> AbstractContextManager[Copier]:
        ordered = self.ordered
        labels, shown = ordered[ordered.dims[0]].values, self.timing.times(len(ordered))
        return Copier.opened(ordered.encoding.get("tracks"), labels, shown, self.suffix)

    @cached_property
    def clock(self) -> tuple[Fraction, np.ndarray]:
        """The tick, and each frame's time in ticks."""
        with self.copier() as copier:
            timing, lead = self.timing, copier.lead
        tick = 1 / timing.rate if timing.uneven is None and not lead else timing.fine_tick
        ticks = np.rint(timing.times(len(self.ordered)) / float(tick)).astype(np.int64)
        return tick, ticks + round(lead / tick)

    def add_stream(self, container: Any) -> Any:
        codec, options = _CODECS[self.suffix]
        stream = container.add_stream(codec, rate=self.timing.rate, options=options)
        encoder = stream.codec_context
        encoder.height, encoder.width = self.ordered.shape[1:3]
        encoder.time_base = self.clock[0]
        if self.is_lossless:
            encoder.pix_fmt = self._pixels(_LOSSLESS)
        else:
            # 4:2:0 plays everywhere, but cannot hold an odd side.
            sampling = "444" if encoder.height % 2 or encoder.width % 2 else "420"
            encoder.pix_fmt = f"yuv{sampling}p" + "10le" * (self.packing.dtype.itemsize > 1)
            encoder.colorspace, encoder.color_range = _BT709, ColorRange.MPEG
            encoder.thread_type = "AUTO"  # whole frames, so that the next can be read meanwhile
        if tags := self.ordered.encoding.get("colour_tags"):
            encoder.color_primaries, encoder.color_trc = tags
        display.describe(stream, display.wanted(self.ordered.attrs))
        return stream

    def frames(self, part: xr.DataArray, stream: Any, folder: Path) -> Iterator[Any]:
        """Those of a ``part`` of the ordered volume, as the stream's encoder takes them."""
        reformat, pixels = VideoReformatter().reformat, stream.codec_context.pix_fmt
        for picture in _pictures(self._samples(part), self.packing, folder):
            frame = av.VideoFrame.from_ndarray(picture, self._pixels(_GIVEN))
            if self.is_lossless:
                yield reformat(frame, format=pixels)
                continue
            yield reformat(
                frame,
                format=pixels,
                dst_colorspace=Colorspace.ITU709,
                src_color_range=ColorRange.JPEG,
                dst_color_range=ColorRange.MPEG,
                interpolation=UNBIASED,
            )

    def packets(self, frames: Iterable[Any], stream: Any, first: int) -> Iterator[Any]:
        """Encode a run of frames, to its end."""
        tick, stamps = self.clock
        for frame, stamp in zip(frames, stamps[first:].tolist(), strict=False):
            stopping.check()
            frame.time_base, frame.pts = tick, stamp
            yield from stream.encode(frame)
        yield from stream.encode()

    def _samples(self, part: xr.DataArray) -> Any:
        """The pixels to encode: grey, RGB or RGBA."""
        if not (alpha.is_in(part) and self.is_lossless):
            return part.data
        colour = part if part.ndim == 4 else part.expand_dims({"colour": 3}, axis=-1)
        return alpha.joined(colour, colour.dims[-1], self.packing.dtype).data

    def _pixels(self, formats: dict[int, tuple[str, str]]) -> str:
        has_alpha = alpha.is_in(self.ordered) and self.is_lossless
        samples = 4 if has_alpha else math.prod(self.ordered.shape[3:])
        return formats[samples][self.packing.dtype.itemsize > 1]


def _pictures(values: Any, packing: Packing, folder: Path) -> Iterator[np.ndarray]:
    """Each block is computed once. Frames that are too many for memory wait in ``folder``."""
    if not isinstance(values, da.Array):
        yield from (np.ascontiguousarray(packing.encode(picture)) for picture in values)
        return
    for slab in _slabs(values):
        if slab.nbytes <= _SLAB_BYTES:
            yield from _pictures(slab.compute(), packing, folder)
            continue
        with raw.spooled(slab, packing, folder) as spool:
            whole = tuple(slice(0, length) for length in spool.shape[1:])
            yield from (spool((slice(at, at + 1), *whole))[0] for at in range(len(slab)))


def _slabs(values: da.Array) -> Iterator[da.Array]:
    """Runs of whole chunks along the first axis."""
    most, start, stop = _SLAB_BYTES // values[:1].nbytes, 0, 0
    for length in values.chunks[0]:
        if stop > start and stop + length - start > most:
            yield values[start:stop]
            start = stop
        stop += length
    yield values[start:stop]


def _dims(volume: xr.DataArray) -> list[Hashable]:
    """Frames, rows, columns and, for colour, the channels."""
    colours = [d for d in volume.dims if volume.sizes[d] == 3 and axes.letter_of(volume, d) == "C"]
    if volume.ndim == 4 and not colours and volume.shape[-1] == 3:
        colours = [volume.dims[-1]] if axes.letter_of(volume, volume.dims[-1]) is None else []
    colours = colours[:1] if volume.ndim > 3 else []
    letters = axes.arrange(volume.isel(dict.fromkeys(colours, 0)), "ZYX", "grey or RGB video")
    if "Z" not in letters:
        raise InputError(
            f"a video needs frames, and the volume is {dict(volume.sizes)}; write .tif"
        )
    return [*letters.values(), *colours]


def _packing(volume: xr.DataArray, target: Target) -> Packing:
    """Restored values are floats on the input's scale, so the input's type says what white is."""
    source = Packing.for_output(volume, "same")
    is_free = target.dtype is None and target.packing.dtype.kind == "f"
    packing = source if is_free else target.packing
    if packing.dtype.name not in ("uint8", "uint16") or packing.is_scaled:
        raise InputError(
            f"video holds uint8 or uint16, not {packing.dtype}; pass --dtype uint8 if the values "
            "run from 0 to 255 (others are clipped), or write another format"
        )
    return packing.as_stated()
