"""The order of the frames that were taken at one place. Instance numbers need not follow it."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigcp.io.formats.dicom.frames import Frame

_HALF_A_DAY = 12 * 3600
_SHORTEST_PHASE = 0.005  # seconds: trigger times that lie closer are one phase of many beats


def in_order(places: list[list[Frame]]) -> list[list[Frame]]:
    """The same frames, such that the n-th of each place belong to one volume."""
    return _alike_in_diffusion([_in_time(frames) for frames in places])


def _in_time(frames: list[Frame]) -> list[Frame]:
    """By each thing in turn that all the frames state; their numbers only settle a tie."""
    counters, acquisitions, moments, triggers = zip(
        *((f.order[:2], f.order[2], f.repeat.moment, f.repeat.trigger) for f in frames), strict=True
    )
    if None not in moments and not frames[0].repeat.is_dated:
        moments = _past_midnight(moments)
    keys: list[Sequence[Any]] = [counters, [f.repeat.phase for f in frames], acquisitions, moments]
    if frames[0].repeat.phases == len(frames):  # one heartbeat, put together from many
        keys.insert(1, triggers)
    keys = [key for key in keys if None not in key]
    if _are_phases(triggers) and len(set(zip(*keys, triggers, strict=True))) == len(frames):
        keys.append(triggers)
    return [frames[row[-1]] for row in sorted(zip(*keys, range(len(frames)), strict=True))]


def _past_midnight(seconds: tuple[float, ...]) -> tuple[float, ...]:
    latest = max(seconds)
    return tuple(s + 2 * _HALF_A_DAY * (latest - s > _HALF_A_DAY) for s in seconds)


def _are_phases(triggers: Sequence[Any]) -> bool:
    if None in triggers or len(set(triggers)) < 2:
        return False
    return bool(np.median(np.diff(np.unique(triggers))) >= _SHORTEST_PHASE)


def _alike_in_diffusion(places: list[list[Frame]]) -> list[list[Frame]]:
    """An order on which all places agree is that of the scan. Any other gives way to b-values."""
    first, *others = ([frame.repeat.diffusion for frame in frames] for frames in places)
    if all(other == first for other in others):
        return places
    if any(Counter(other) != Counter(first) for other in others):  # each slice has its own values
        return places
    ranks = {said: (said[:1], first.index(said)) for said in first}
    return [sorted(frames, key=lambda f: ranks[f.repeat.diffusion]) for frames in places]
