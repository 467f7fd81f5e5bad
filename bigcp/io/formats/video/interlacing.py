"""Which field of an interlaced frame is shown first. Players deinterlace by this flag.

PyAV neither reads nor sets a frame's field order, so FFmpeg's filters do both.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import av
import numpy as np
import xarray as xr

from bigcp.errors import InputError

KEY = "field_order"
_TOP, _BOTTOM = "tff", "bff"
# FFmpeg's AVFieldOrder. It writes 4 and 5 for woven frames, and reads 2 and 3 alike.
STREAM_FLAGS = {_TOP: 4, _BOTTOM: 5}
_OF_STREAM = {2: _TOP, 3: _BOTTOM, 4: _TOP, 5: _BOTTOM}


def order_of(frame: Any) -> str | None:
    if not frame.interlaced_frame:
        return None
    probe = frame.reformat(2, 8, "gray")  # which keeps the flags
    rows = probe.planes[0]
    rows.update(np.repeat(np.arange(8, dtype=np.uint8) % 2, rows.line_size).tobytes())
    first_field = next(_filtered([probe], "separatefields"))
    return _BOTTOM if first_field.to_ndarray()[0, 0] else _TOP


def attrs_of(stream: Any, orders: Sequence[str | None]) -> dict[str, str]:
    """By most of the first frames; where a codec has no such flag, by the container."""
    order = max(orders, key=orders.count)
    if not any(orders):
        order = _OF_STREAM.get(stream.codec_context.field_order)
    return {KEY: order} if order else {}


def wanted(ordered: xr.DataArray) -> str | None:
    """In frames that run backwards, the other field comes first."""
    if (order := ordered.attrs.get(KEY, "progressive")) == "progressive":
        return None
    if order not in (_TOP, _BOTTOM):
        raise InputError(f'the attribute {KEY}={order!r} must be "tff", "bff" or "progressive"')
    times = ordered[ordered.dims[0]].values
    is_reversed = times.dtype.kind in "fiumM" and times[-1] < times[0]
    return _TOP if (order == _TOP) != is_reversed else _BOTTOM


def flagged(frames: Iterable[Any], order: str | None) -> Iterator[Any]:
    return _filtered(frames, "setfield", order) if order else iter(frames)


def _filtered(frames: Iterable[Any], *step: str) -> Iterator[Any]:
    """What the filter first gives for each frame."""
    graph: Any = None
    for frame in frames:
        if graph is None:
            graph = av.filter.Graph()
            source = graph.add_buffer(template=frame, time_base=frame.time_base or 1)
            graph.link_nodes(source, graph.add(*step), graph.add("buffersink")).configure()
        graph.push(frame)
        yield graph.pull()
