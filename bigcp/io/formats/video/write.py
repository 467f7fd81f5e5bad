"""Write video: lossless FFV1 in .mkv and .avi, H.264 in .mp4 and .mov, VP9 in .webm."""

import json
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

import av
import numpy as np
import xarray as xr
from av.video.reformatter import ColorRange, Colorspace, Interpolation

from bigcp.errors import InputError
from bigcp.io import axes, raw
from bigcp.io.formats.video import read as video
from bigcp.io.packing import Packing
from bigcp.io.target import Target

# Visually lossless: a restored video should not pay for its detail with new artefacts.
_H264 = ("libx264", {"crf": "10", "preset": "fast"})
_VP9 = ("libvpx-vp9", {"crf": "10", "b": "0", "cpu-used": "4"})
_FFV1 = ("ffv1", {"g": "1"})
_CODECS = {".mp4": _H264, ".m4v": _H264, ".mov": _H264, ".webm": _VP9, ".mkv": _FFV1, ".avi": _FFV1}
_DEFAULT_RATE = Fraction(25)
_FINE_TICK = Fraction(1, 90000)
_BT709 = 1


def check(volume: xr.DataArray, target: Target) -> None:
    _dims(volume)
    _packing(volume, target)
    _rate(volume, _dims(volume)[0])


def write(volume: xr.DataArray, target: Target) -> None:
    dims, packing = _dims(volume), _packing(volume, target)
    ordered = axes.in_order(volume, dims)
    rate, times = _rate(volume, dims[0])
    is_deep, suffix = packing.dtype.itemsize > 1, target.path.suffix.lower()
    pixels = (("gray", "gray16le"), ("rgb24", "rgb48le"))[ordered.ndim == 4][is_deep]
    whole = tuple(slice(0, length) for length in ordered.shape[1:])
    with (
        raw.spooled(ordered.data, packing, target.path.parent) as spool,
        av.open(str(target.path), "w") as container,
    ):
        # Players want grey H.264 and VP9 as colourless colour; the record says which it was.
        grey = {"grey": True} if ordered.ndim == 3 else {}
        container.metadata["comment"] = video.MARK + json.dumps(target.record | grey)
        stream = _add_stream(container, ordered, suffix, rate, is_deep)
        tick = 1 / rate if times is None or suffix == ".avi" else _FINE_TICK
        stream.codec_context.time_base = tick
        for at in range(len(ordered)):
            frame = av.VideoFrame.from_ndarray(spool((slice(at, at + 1), *whole))[0], pixels)
            frame = _converted(frame, stream.pix_fmt)
            frame.time_base = tick
            frame.pts = round(times[at] / tick) if times is not None and tick == _FINE_TICK else at
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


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
    return packing


def _rate(volume: xr.DataArray, dim: Hashable) -> tuple[Fraction, np.ndarray | None]:
    """The frame rate, and each frame's time in seconds if they are uneven."""
    try:
        rate = Fraction(str(volume.attrs.get("frame_rate", 0))).limit_denominator(10**6)
    except (ValueError, ZeroDivisionError):
        raise InputError('the attribute frame_rate must be like 25 or "24000/1001"') from None
    coord, spacing = volume[dim], axes.spacing_of(volume, dim)
    if coord.dtype.kind in "mM":  # dates are shown one to a frame, not in real time
        return rate or _DEFAULT_RATE, None
    if spacing and (seconds := spacing.to("second")):
        ratio = Fraction(abs(seconds.step) * float(rate or 1)).limit_denominator(10**5)
        return (rate or 1) / ratio, None
    is_timed = rate and coord.attrs.get("units") == "second" and (np.diff(coord) > 0).all()
    return rate or _DEFAULT_RATE, coord.values - coord.values[0] if is_timed else None


def _add_stream(
    container: Any, ordered: xr.DataArray, suffix: str, rate: Fraction, is_deep: bool
) -> Any:
    codec, options = _CODECS[suffix]
    stream = container.add_stream(codec, rate=rate, options=options)
    stream.height, stream.width = ordered.shape[1:3]
    context = stream.codec_context
    if codec == "ffv1":
        stream.pix_fmt = (("gray", "gray16le"), ("bgr0", "gbrp16le"))[ordered.ndim == 4][is_deep]
    else:
        # 4:2:0 plays everywhere, but cannot hold an odd side.
        sampling = "444" if stream.height % 2 or stream.width % 2 else "420"
        stream.pix_fmt = f"yuv{sampling}p" + "10le" * is_deep
        context.colorspace, context.color_range = _BT709, ColorRange.MPEG
    if tags := ordered.encoding.get("colour_tags"):
        context.color_primaries, context.color_trc = tags
    if "pixel_aspect_ratio" in ordered.attrs:
        context.sample_aspect_ratio = Fraction(ordered.attrs["pixel_aspect_ratio"])
    if ordered.attrs.get("rotation") and "frame_rate" in ordered.attrs:
        stream.set_display_rotation(float(ordered.attrs["rotation"]))
    return stream


def _converted(frame: Any, pixels: str) -> Any:
    if not pixels.startswith("yuv"):
        return frame.reformat(format=pixels)
    return frame.reformat(
        format=pixels,
        dst_colorspace=Colorspace.ITU709,
        src_color_range=ColorRange.JPEG,
        dst_color_range=ColorRange.MPEG,
        interpolation=Interpolation.BICUBIC | Interpolation.ACCURATE_RND,
    )
