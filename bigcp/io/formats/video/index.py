"""The time stamps of a video's frames, from one pass over its packets.

MPEG streams may be joined byte for byte, and their clock then jumps. As in players, each part is
moved in time to follow the one before.
"""

import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigcp.errors import InputError
from bigcp.io.formats.video import ends
from bigcp.location import Location

_JOINABLE = ("mpegts", "mpeg")
_LONGEST_PAUSE, _MOST_REORDERED = 10, 2  # seconds
# At a join the packet counter starts again, and FFmpeg calls one of the last packets corrupt.
_FLAGGED_BEFORE_A_JOIN = 3


@dataclass(frozen=True)
class Join:
    last: int  # the byte at which the last picture before it begins
    first: int  # and the first picture after it
    shift: Fraction  # seconds to add from here on
    time: Fraction  # of the first frame after it, once that is done


@dataclass(frozen=True)
class Index:
    stamps: list[int]
    keys: list[int]
    joins: tuple[Join, ...] = ()
    key_bytes: dict[int, int] = field(default_factory=dict)  # with joins, a time cannot be sought
    doubtful: list[int] = field(default_factory=list)  # stamps before a join, or else damaged


class _Packet(NamedTuple):
    stamp: int
    byte: int | None
    is_key: bool
    is_shown: bool
    is_flagged: bool


def of(container: Any, stream: Any, file: Location, follow_joins: bool = True) -> Index:
    packets, count, end, flags = [], 0, 0, 0
    for packet in container.demux(stream):
        count, flags = count + bool(packet.size), flags + packet.is_corrupt
        end = max(end, (packet.pos or 0) + packet.size)
        if packet.size and packet.pts is not None:
            marks = packet.is_keyframe, not packet.is_discard, packet.is_corrupt
            packets.append(_Packet(packet.pts, packet.pos, *marks))
    name = container.format.name
    tails = list(_tails(packets)) if name == "mpegts" else []
    if flags > len(tails) or not count or ends.is_cut(file, name, end):
        raise damaged(file, count)
    for tail in tails:
        start, stop = packets[tail.start].byte, packets[tail[-1]].byte
        if start and stop and ends.lacks_a_packet(file, stream.id, start, stop):
            raise damaged(file, tail.start)
    joins = _close_up(packets, stream.time_base) if follow_joins and name in _JOINABLE else ()
    keys = {p.stamp: p.byte for p in packets if p.is_key}
    key_bytes = {stamp: byte for stamp, byte in keys.items() if joins and byte is not None}
    return Index(
        sorted(p.stamp for p in packets if p.is_shown),
        sorted(key_bytes if joins else keys),
        joins,
        key_bytes,
        sorted({packets[at].stamp for tail in tails for at in tail}),
    )


def damaged(file: Location, frames: int) -> InputError:
    return InputError(f"{file} is truncated or damaged after {frames} frames; copy it again")


def shifted(packets: Iterable[Any], joins: tuple[Join, ...]) -> Iterator[Any]:
    """Packets of any stream, with their stamps on one clock."""
    firsts, shifts = [join.first for join in joins], [0, *(join.shift for join in joins)]
    parts: dict[int, int] = {}
    for packet in packets:
        if joins and packet.pts is not None:
            if packet.pos is not None:
                part = bisect.bisect_right(firsts, packet.pos)
                # Between the pictures of two parts lies the sound of both.
                if part < len(joins) and packet.pos > joins[part].last:
                    time = packet.pts * packet.time_base - joins[part].time
                    part += abs(time + shifts[part + 1]) < abs(time + shifts[part])
                parts[packet.stream.index] = part
            ticks = round(shifts[parts.get(packet.stream.index, 0)] / packet.time_base)
            packet.pts += ticks
            packet.dts = None if packet.dts is None else packet.dts + ticks
        yield packet


def _tails(packets: list[_Packet]) -> Iterator[range]:
    """Each packet that is flagged as corrupt and the next few, if a key frame is among them."""
    for at in (at for at, packet in enumerate(packets) if packet.is_flagged):
        later = range(at + 1, min(at + 1 + _FLAGGED_BEFORE_A_JOIN, len(packets)))
        if any(packets[index].is_key for index in later):
            yield range(at, later.stop)


def _close_up(packets: list[_Packet], tick: Fraction) -> tuple[Join, ...]:
    """Moves the packets after each jump of the clock."""
    steps = np.diff(np.unique([packet.stamp for packet in packets]))
    step = int(np.median(steps)) if steps.size else 1
    pause, reordered = (max(int(s / tick), 20 * step) for s in (_LONGEST_PAUSE, _MOST_REORDERED))
    starts, top = [0], packets[0].stamp if packets else 0
    for at, packet in enumerate(packets[1:], 1):
        back = top - packet.stamp
        if packet.byte and (back >= (0 if packet.is_key else reordered) or -back > pause):
            starts.append(at)
            top = packet.stamp
        top = max(top, packet.stamp)
    joins = []
    for (earlier, start), stop in zip(pairwise(starts), [*starts[2:], len(packets)], strict=False):
        before, after = packets[earlier:start], packets[start:stop]
        due = max(p.stamp for p in before) + step
        shift = due - min(p.stamp for p in after)
        packets[start:stop] = [p._replace(stamp=p.stamp + shift) for p in after]
        last = max(p.byte or 0 for p in before)
        joins.append(Join(last, after[0].byte or 0, shift * tick, due * tick))
    return tuple(joins)
