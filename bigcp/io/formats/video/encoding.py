"""How a volume becomes the packets of a video stream."""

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
from av.video.reformatter import ColorRange, VideoReformatter

from bigcp import stopping
from bigcp.errors import InputError
from bigcp.io import alpha, axes, raw
from bigcp.io.encoder import LOSSLESS, Encoder
from bigcp.io.formats.video import codecs, display, interlacing
from bigcp.io.formats.video.colour import Colour
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.io.formats.video.timing import Timing
from bigcp.io.formats.video.tracks import Copier
from bigcp.io.packing import Packing
from bigcp.io.target import Target

# By the number of samples in a pixel: for 8 bits, and for 16.
_GIVEN = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
# The encoders that can put HDR metadata in their stream: the option, and the names in it.
HDR_PARAMS = {
    codecs.H264: ("x264-params", "mastering-display", "cll"),
    codecs.HEVC: ("x265-params", "master-display", "max-cll"),
}
_SLAB_BYTES = 2**26  # of frames that are computed together, in memory


@dataclass(frozen=True, eq=False)
class Encoding:
    ordered: xr.DataArray  # frames, rows, columns and, for colour, the channels
    packing: Packing
    suffix: str
    asked: Encoder

    @classmethod
    def of(cls, volume: xr.DataArray, target: Target) -> Self:
        suffix = "." + target.file.name.rpartition(".")[2].lower()
        packing = _packing(volume, target)
        return cls(axes.in_order(volume, _dims(volume)), packing, suffix, Encoder.of(volume))

    @property
    def is_lossless(self) -> bool:
        return self.asked.codec_in(self.suffix) == LOSSLESS

    @cached_property
    def codec(self) -> codecs.Codec:
        height, width = self.ordered.shape[1:3]
        is_deep, order = self.packing.dtype.itemsize > 1, interlacing.wanted(self.ordered)
        pictures = codecs.Pictures(
            height, width, self._sample_count, is_deep, bool(order), self.timing.rate
        )
        return codecs.choose(self.suffix, pictures, self.asked)

    @cached_property
    def colour(self) -> Colour:
        return Colour.of(self.ordered)

    @cached_property
    def field_order(self) -> str | None:
        return interlacing.wanted(self.ordered) if self.codec.is_interlaced else None

    @property
    def given_pixels(self) -> str:
        return _GIVEN[self._sample_count][self.packing.dtype.itemsize > 1]

    @property
    def reordered(self) -> int:
        """By how many frames a packet may come before its turn."""
        return 2 if self.codec.name in (codecs.H264, codecs.HEVC) else 0

    @cached_property
    def wanted(self) -> Timing:
        return Timing.of(self.ordered, self.ordered.dims[0])

    @cached_property
    def timing(self) -> Timing:
        """As the container can have it."""
        return self.wanted.for_avi() if self.suffix == ".avi" else self.wanted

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
        tick = timing.grid or tick
        ticks = np.rint(timing.times(len(self.ordered)) / float(tick)).astype(np.int64)
        return tick, ticks + round(lead / tick)

    def add_stream(self, container: Any) -> Any:
        codec, colour = self.codec, self.colour
        options = codec.options
        if codec.name in HDR_PARAMS and (colour.mastering or colour.light_level):
            key, *names = HDR_PARAMS[codec.name]
            options[key] = ":".join(filter(None, [options.get(key), *colour.hdr_params(*names)]))
        stream = container.add_stream(codec.name, rate=self.timing.rate, options=options)
        encoder = stream.codec_context
        encoder.height, encoder.width = self.ordered.shape[1:3]
        encoder.time_base, encoder.pix_fmt = self.clock[0], codec.pixels
        encoder.color_primaries, encoder.color_trc = colour.primaries, colour.transfer
        if not self.is_lossless:
            encoder.colorspace, encoder.color_range = colour.matrix, ColorRange.MPEG
            encoder.thread_type = "AUTO"  # whole frames, so that the next can be read meanwhile
        if self.field_order:
            encoder.field_order = interlacing.STREAM_FLAGS[self.field_order]
        display.describe(stream, display.wanted(self.ordered.attrs))
        return stream

    def frames(self, part: xr.DataArray, folder: Path) -> Iterator[Any]:
        """Those of a ``part`` of the ordered volume, as the encoder takes them."""
        pictures = _pictures(self._samples(part), self.packing, folder)
        return self.converted(av.VideoFrame.from_ndarray(p, self.given_pixels) for p in pictures)

    def converted(self, frames: Iterable[Any]) -> Iterator[Any]:
        """From ``given_pixels``. The colour of an interlaced frame is subsampled field by field."""
        reformat, pixels = VideoReformatter().reformat, self.codec.pixels
        if self.given_pixels == "gray16le" and not self.is_lossless:
            frames = map(_to_the_converters_white, frames)
        for frame in interlacing.flagged(frames, self.field_order):
            if self.is_lossless:
                yield reformat(frame, format=pixels)
                continue
            yield reformat(
                frame,
                format=pixels,
                dst_colorspace=self.colour.conversion,
                src_color_range=ColorRange.JPEG,
                dst_color_range=ColorRange.MPEG,
                interpolation=UNBIASED,
            )

    def packets(self, frames: Iterable[Any], stream: Any, first: int) -> Iterator[Any]:
        """Encode a run of frames, to its end."""
        (tick, stamps), count = self.clock, 0
        for count, frame in enumerate(frames, 1):
            stopping.check()
            frame.time_base, frame.pts = tick, int(stamps[first + count - 1])
            yield from stream.encode(frame)
        for packet in stream.encode():
            if self.codec.name == codecs.HEVC and count <= self.reordered:
                packet.dts = packet.pts  # in so short a run, x265 takes it from unset memory
            yield packet

    def _samples(self, part: xr.DataArray) -> Any:
        """The pixels to encode: grey, RGB or RGBA."""
        if not (alpha.is_in(part) and self.is_lossless):
            return part.data
        colour = part if part.ndim == 4 else part.expand_dims({"colour": 3}, axis=-1)
        return alpha.joined(colour, colour.dims[-1], self.packing.dtype).data

    @property
    def _sample_count(self) -> int:
        has_alpha = alpha.is_in(self.ordered) and self.is_lossless
        return 4 if has_alpha else math.prod(self.ordered.shape[3:])


def _to_the_converters_white(frame: Any) -> Any:
    """From 16-bit grey, FFmpeg takes 65,280 for white; on the way back it gives 65,535."""
    dimmed = np.rint(frame.to_ndarray() * np.float32(256 / 257)).astype(np.uint16)
    return av.VideoFrame.from_ndarray(dimmed, "gray16le")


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
