"""Write a video file: its frames, the input's sound, and what a player must know."""

import math
from collections.abc import Hashable, Iterator
from itertools import chain
from typing import Any

import av
import numpy as np
import xarray as xr

from bigcp.io import alpha, inventory, losses
from bigcp.io.formats.video import codecs, colour, display, interlacing, matroska
from bigcp.io.formats.video.encoding import HDR_PARAMS, Encoding
from bigcp.io.formats.video.pieces import Pieces, in_turn
from bigcp.io.formats.video.read import MARK
from bigcp.io.target import Target

_MATROSKA = (".mkv", ".webm")


def check(volume: xr.DataArray, target: Target) -> None:
    """Choosing the codec tries the encoder, the frame rate and the field order."""
    _ = Encoding.of(volume, target).codec
    colour.Colour.of(volume)
    display.wanted(volume.attrs)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    encoding = Encoding.of(volume, target)
    ordered, suffix, wanted = encoding.ordered, encoding.suffix, encoding.wanted
    shown = _shown(volume)
    kept: list[Hashable] = ["frame_rate", interlacing.KEY, *shown]
    kept += [alpha.NAME] * encoding.is_lossless
    kept += ordered.dims[:1] if wanted.is_from_labels else ()
    lost = inventory.all_but(volume, kept)
    if not encoding.is_lossless and encoding.packing.dtype.itemsize > 1:
        lost.append("more than 10 of the 16 bits")
    if encoding.codec.name not in HDR_PARAMS and suffix not in (*_MATROSKA, ".avi"):
        lost += [key for key in (colour.MASTERING, colour.LIGHT_LEVEL) if key in shown]
    found = losses.cannot_hold(_holder(encoding), [*lost, *_lost_times(encoding)])
    found += _for_players(encoding)
    with encoding.copier() as copier:
        for why in dict.fromkeys(copier.lost.values()):
            names = losses.joined(name for name in copier.lost if copier.lost[name] == why)
            found.append(f"The output lacks {names}: {why}.")
    return found


def _holder(encoding: Encoding) -> str:
    codec = encoding.asked.codec
    return f"{codec} in {encoding.suffix}" if codec else encoding.suffix


def _shown(volume: xr.DataArray) -> dict[str, Any]:
    """The attributes that tell a player how to show the frames, and that AVI has no place for."""
    light = {key: str(volume.attrs[key]) for key in colour.KEYS if key in volume.attrs}
    return display.wanted(volume.attrs) | light


def _lost_times(encoding: Encoding) -> list[str]:
    wanted, written = encoding.wanted.uneven, encoding.timing.uneven
    if wanted is None:
        return []
    if written is None:
        return ["the uneven frame times"]
    if (error := np.abs(written - wanted).max()) > 0.001:
        return [f"the uneven frame times more exactly than to {1000 * error:.0f} ms"]
    is_rounded = encoding.suffix in _MATROSKA and np.diff(wanted).min() < 0.01
    return ["frame times finer than a millisecond"] * bool(is_rounded)


def _for_players(encoding: Encoding) -> list[str]:
    """Where the output is whole, but players will not show it as they did the input."""
    ordered, codec, found = encoding.ordered, encoding.codec, []
    rows, columns = ordered.shape[1:3]
    is_retimed = encoding.wanted.uneven is None and encoding.timing.rate != encoding.wanted.rate
    hidden = [*_shown(ordered), *["frame_rate"] * is_retimed]
    if encoding.suffix == ".avi" and hidden:
        hdr = ", and so HDR and wide colours" * any(key in hidden for key in colour.KEYS)
        found.append(
            f"In .avi, players ignore this {losses.joined(hidden)}{hdr}; write .mkv for them."
        )
    if "444" in codec.pixels:
        way_out = (
            "a height that divides by 4 and an even width" if codec.is_interlaced else "even sides"
        )
        found.append(
            f"{'HEVC' if codec.name == codecs.HEVC else 'H.264'} holds frames of {columns}×{rows} "
            f"only as 4:4:4, which many players, browsers and phones refuse; crop to {way_out}."
        )
    if codec.name == codecs.AV1 and not encoding.asked.codec:
        found.append("This FFmpeg has no VP9 for these frames, so the .webm is AV1.")
    if interlacing.wanted(ordered) and not codec.is_interlaced:
        found.append(
            f"{_holder(encoding)} cannot flag these frames as interlaced, so players will not "
            f"deinterlace them; write .mkv{' as ffv1' * bool(encoding.asked.codec)}."
        )
    elif encoding.field_order and rows != ordered.encoding.get("frame_rows", rows):
        found.append(
            "The interlaced frames were cropped, and keep the input's field order; if the crop "
            f"begins at an odd row, set the attribute {interlacing.KEY} to the other."
        )
    return found


def write(volume: xr.DataArray, target: Target) -> None:
    encoding, shown = Encoding.of(volume, target), _shown(volume)
    ordered, suffix = encoding.ordered, encoding.suffix
    patched = (display.ASPECT, colour.MASTERING, colour.LIGHT_LEVEL)
    needs_patch = suffix in _MATROSKA and any(key in shown for key in patched)
    # Players want grey H.264 and VP9 as colourless colour; the record says which it was.
    marker: dict[str, Any] = {"grey": ordered.ndim == 3, "frame_rate": str(encoding.wanted.rate)}
    marker |= {"display": shown} if suffix == ".avi" else {}  # which has no other place for it
    with encoding.copier() as copier, av.open(str(target.path), "w") as container:
        container.metadata["comment"] = MARK + target.marker(marker)
        stream = encoding.add_stream(container)
        if encoding.codec.name == codecs.HEVC and suffix not in _MATROSKA:
            stream.codec_context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default
        if needs_patch:
            matroska.reserve(container, stream)
        copier.start(container)
        for packet in _packets(encoding, stream, target):
            seconds = packet.pts * packet.time_base
            container.mux(packet)
            container.mux(list(copier.until(seconds)))
        for packet in copier.until(math.inf):
            container.mux(packet)
    if needs_patch:
        height, width = ordered.shape[1:3]
        matroska.patch(target.path, width, height, shown.get(display.ASPECT), encoding.colour)


def _packets(encoding: Encoding, stream: Any, target: Target) -> Iterator[Any]:
    """Those that are encoded already, and then the rest."""
    pieces = Pieces(encoding, target.pieces) if target.pieces else None
    first = pieces.end() if pieces else 0
    rest = encoding.frames(encoding.ordered[first:], target.path.parent)
    packets = encoding.packets(rest, stream, first)
    return (
        in_turn(chain(pieces.packets(stream), packets), encoding) if pieces and first else packets
    )
