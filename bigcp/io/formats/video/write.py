"""Write video: lossless FFV1 in .mkv and .avi, H.264 in .mp4 and .mov, VP9 in .webm."""

import json
import math
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import Any

import av
import numpy as np
import xarray as xr
from av.video.reformatter import ColorRange, Colorspace

from bigcp.errors import InputError
from bigcp.io import alpha, axes, inventory, losses, raw
from bigcp.io.formats.video import display
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.io.formats.video.read import FASTEST_AVI, MARK
from bigcp.io.formats.video.timing import DEFAULT_RATE, Timing
from bigcp.io.formats.video.tracks import Copier
from bigcp.io.packing import Packing
from bigcp.io.target import Target

# Visually lossless: a restored video should not pay for its detail with new artefacts.
# Colour is subsampled about the centre; H.264 assumes the left, which would shift it.
_H264 = ("libx264", {"crf": "10", "preset": "fast", "chroma_sample_location": "center"})
_VP9 = ("libvpx-vp9", {"crf": "10", "b": "0", "cpu-used": "4"})
_FFV1 = ("ffv1", {"g": "1"})
_CODECS = {".mp4": _H264, ".m4v": _H264, ".mov": _H264, ".webm": _VP9, ".mkv": _FFV1, ".avi": _FFV1}
_MATROSKA = (".mkv", ".webm")
# By the number of samples in a pixel: for 8 bits, and for 16.
_GIVEN = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
_LOSSLESS = {1: ("gray", "gray16le"), 3: ("bgr0", "gbrp16le"), 4: ("bgra", "gbrap16le")}
_BT709 = 1


def check(volume: xr.DataArray, target: Target) -> None:
    _packing(volume, target)
    Timing.of(volume, _dims(volume)[0])
    display.wanted(volume.attrs)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    ordered, suffix = axes.in_order(volume, _dims(volume)), _suffix(target)
    wanted, timing = Timing.of(ordered, ordered.dims[0]), _timing(ordered, target)
    shown, is_lossless = display.wanted(volume.attrs), _CODECS[suffix] is _FFV1
    kept: list[Hashable] = ["frame_rate", *shown, *[alpha.NAME] * is_lossless]
    kept += ordered.dims[:1] if wanted.is_from_labels else ()
    lost = inventory.all_but(volume, kept)
    if not is_lossless and _packing(volume, target).dtype.itemsize > 1:
        lost.append("more than 10 of the 16 bits")
    if wanted.uneven is not None and suffix == ".avi":
        lost.append("the uneven frame times")
    elif wanted.uneven is not None and suffix in _MATROSKA and np.diff(wanted.uneven).min() < 0.01:
        lost.append("frame times finer than a millisecond")
    found = losses.cannot_hold(suffix, lost)
    hidden = [*shown, *["frame_rate"] * (timing.rate != wanted.rate)]
    if suffix == ".avi" and hidden:
        found.append(f"In .avi, players ignore this {losses.joined(hidden)}; write .mkv for them.")
    with _copier(ordered, timing, suffix) as copier:
        for why in dict.fromkeys(copier.lost.values()):
            names = losses.joined(name for name in copier.lost if copier.lost[name] == why)
            found.append(f"The output lacks {names}: {why}.")
    return found


def write(volume: xr.DataArray, target: Target) -> None:
    ordered, packing = axes.in_order(volume, _dims(volume)), _packing(volume, target)
    suffix, timing, shown = _suffix(target), _timing(ordered, target), display.wanted(volume.attrs)
    needs_patch = suffix in _MATROSKA and display.ASPECT in shown
    # Players want grey H.264 and VP9 as colourless colour; the record says which it was.
    rate = Timing.of(ordered, ordered.dims[0]).rate
    marker = target.record | {"grey": ordered.ndim == 3, "frame_rate": str(rate)}
    marker |= {"display": shown} if suffix == ".avi" else {}  # which has no other place for it
    with (
        raw.spooled(_samples(ordered, packing, suffix), packing, target.path.parent) as spool,
        _copier(ordered, timing, suffix) as copier,
        av.open(str(target.path), "w") as container,
    ):
        container.metadata["comment"] = MARK + json.dumps(marker)
        stream = _add_stream(container, spool, suffix, timing)
        if tags := volume.encoding.get("colour_tags"):
            stream.codec_context.color_primaries, stream.codec_context.color_trc = tags
        display.describe(stream, shown)
        if needs_patch:
            display.reserve_aspect(container, stream)
        _encode(container, stream, spool, timing, copier)
    if needs_patch:
        display.patch_aspect(target.path, ordered.shape[2], ordered.shape[1], shown[display.ASPECT])


def _encode(container: Any, stream: Any, spool: raw.Raw, timing: Timing, copier: Copier) -> None:
    tick = 1 / timing.rate if timing.uneven is None and not copier.lead else timing.fine_tick
    stream.codec_context.time_base = tick
    copier.start(container)
    whole = tuple(slice(0, length) for length in spool.shape[1:])
    for at, seconds in enumerate(timing.times(spool.shape[0])):
        picture = spool((slice(at, at + 1), *whole))[0]
        frame = _converted(av.VideoFrame.from_ndarray(picture, _pixels(_GIVEN, spool)), stream)
        frame.time_base, frame.pts = tick, round(seconds / tick) + round(copier.lead / tick)
        container.mux(stream.encode(frame))
        container.mux(copier.until(frame.time))
    container.mux(stream.encode())
    container.mux(copier.until(math.inf))


def _suffix(target: Target) -> str:
    return "." + target.file.name.rpartition(".")[2].lower()


def _timing(ordered: xr.DataArray, target: Target) -> Timing:
    """As the container can have it."""
    timing = Timing.of(ordered, ordered.dims[0])
    if _suffix(target) != ".avi":
        return timing
    return Timing(timing.rate if timing.rate <= FASTEST_AVI else DEFAULT_RATE)


def _copier(ordered: xr.DataArray, timing: Timing, suffix: str) -> AbstractContextManager[Copier]:
    labels, shown = ordered[ordered.dims[0]].values, timing.times(len(ordered))
    return Copier.opened(ordered.encoding.get("tracks"), labels, shown, suffix)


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


def _samples(ordered: xr.DataArray, packing: Packing, suffix: str) -> Any:
    """The pixels to encode: grey, RGB or RGBA."""
    if not alpha.is_in(ordered) or _CODECS[suffix] is not _FFV1:
        return ordered.data
    colour = ordered if ordered.ndim == 4 else ordered.expand_dims({"colour": 3}, axis=-1)
    return alpha.joined(colour, colour.dims[-1], packing.dtype).data


def _pixels(formats: dict[int, tuple[str, str]], spool: raw.Raw) -> str:
    return formats[math.prod(spool.shape[3:])][spool.dtype.itemsize > 1]


def _add_stream(container: Any, spool: raw.Raw, suffix: str, timing: Timing) -> Any:
    codec, options = _CODECS[suffix]
    stream = container.add_stream(codec, rate=timing.rate, options=options)
    encoder = stream.codec_context
    encoder.height, encoder.width = spool.shape[1:3]
    if codec == "ffv1":
        encoder.pix_fmt = _pixels(_LOSSLESS, spool)
    else:
        # 4:2:0 plays everywhere, but cannot hold an odd side.
        sampling = "444" if encoder.height % 2 or encoder.width % 2 else "420"
        encoder.pix_fmt = f"yuv{sampling}p" + "10le" * (spool.dtype.itemsize > 1)
        encoder.colorspace = _BT709
        encoder.color_range = ColorRange.MPEG
    return stream


def _converted(frame: Any, stream: Any) -> Any:
    pixels = stream.codec_context.pix_fmt
    if not pixels.startswith("yuv"):
        return frame.reformat(format=pixels)
    return frame.reformat(
        format=pixels,
        dst_colorspace=Colorspace.ITU709,
        src_color_range=ColorRange.JPEG,
        dst_color_range=ColorRange.MPEG,
        interpolation=UNBIASED,
    )
