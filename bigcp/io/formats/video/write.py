"""Write a video file: its frames, the input's sound, and what a player must know."""

import json
import math
from collections.abc import Hashable, Iterator
from itertools import chain
from typing import Any

import av
import numpy as np
import xarray as xr

from bigcp.io import alpha, inventory, losses
from bigcp.io.formats.video import display
from bigcp.io.formats.video.encoding import Encoding
from bigcp.io.formats.video.pieces import Pieces, in_turn
from bigcp.io.formats.video.read import MARK
from bigcp.io.formats.video.timing import Timing
from bigcp.io.target import Target

_MATROSKA = (".mkv", ".webm")


def check(volume: xr.DataArray, target: Target) -> None:
    Timing.of(volume, Encoding.of(volume, target).ordered.dims[0])
    display.wanted(volume.attrs)


def notes(volume: xr.DataArray, target: Target) -> list[str]:
    encoding = Encoding.of(volume, target)
    ordered, suffix, wanted = encoding.ordered, encoding.suffix, encoding.wanted
    shown, is_lossless = display.wanted(volume.attrs), encoding.is_lossless
    kept: list[Hashable] = ["frame_rate", *shown, *[alpha.NAME] * is_lossless]
    kept += ordered.dims[:1] if wanted.is_from_labels else ()
    lost = inventory.all_but(volume, kept)
    if not is_lossless and encoding.packing.dtype.itemsize > 1:
        lost.append("more than 10 of the 16 bits")
    if wanted.uneven is not None and suffix == ".avi":
        lost.append("the uneven frame times")
    elif wanted.uneven is not None and suffix in _MATROSKA and np.diff(wanted.uneven).min() < 0.01:
        lost.append("frame times finer than a millisecond")
    found = losses.cannot_hold(suffix, lost)
    hidden = [*shown, *["frame_rate"] * (encoding.timing.rate != wanted.rate)]
    if suffix == ".avi" and hidden:
        found.append(f"In .avi, players ignore this {losses.joined(hidden)}; write .mkv for them.")
    with encoding.copier() as copier:
        for why in dict.fromkeys(copier.lost.values()):
            names = losses.joined(name for name in copier.lost if copier.lost[name] == why)
            found.append(f"The output lacks {names}: {why}.")
    return found


def write(volume: xr.DataArray, target: Target) -> None:
    encoding, shown = Encoding.of(volume, target), display.wanted(volume.attrs)
    ordered, suffix = encoding.ordered, encoding.suffix
    needs_patch = suffix in _MATROSKA and display.ASPECT in shown
    # Players want grey H.264 and VP9 as colourless colour; the record says which it was.
    marker = target.record | {"grey": ordered.ndim == 3, "frame_rate": str(encoding.wanted.rate)}
    marker |= {"display": shown} if suffix == ".avi" else {}  # which has no other place for it
    with encoding.copier() as copier, av.open(str(target.path), "w") as container:
        container.metadata["comment"] = MARK + json.dumps(marker)
        stream = encoding.add_stream(container)
        if needs_patch:
            display.reserve_aspect(container, stream)
        copier.start(container)
        for packet in _packets(encoding, stream, target):
            seconds = packet.pts * packet.time_base
            container.mux(packet)
            container.mux(list(copier.until(seconds)))
        for packet in copier.until(math.inf):
            container.mux(packet)
    if needs_patch:
        display.patch_aspect(target.path, ordered.shape[2], ordered.shape[1], shown[display.ASPECT])


def _packets(encoding: Encoding, stream: Any, target: Target) -> Iterator[Any]:
    """Those that are encoded already, and then the rest."""
    pieces = Pieces(encoding, target.pieces) if target.pieces else None
    first = pieces.end() if pieces else 0
    rest = encoding.frames(encoding.ordered[first:], stream, target.path.parent)
    packets = encoding.packets(rest, stream, first)
    return (
        in_turn(chain(pieces.packets(stream), packets), encoding) if pieces and first else packets
    )
