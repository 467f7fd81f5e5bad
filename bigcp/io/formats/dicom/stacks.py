"""Sort DICOM frames into volumes, by where they lie and never by the names of their files."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigcp.errors import InputError
from bigcp.io.formats.dicom import repeats
from bigcp.io.formats.dicom.frames import Frame, Series

_SAME_PLACE_MM = 1e-3
_SAME_DIRECTION = 1e-3
# Positions are rounded decimals, so a slice may lie off its grid by this share of a step.
_OFF_GRID = 0.05


@dataclass(frozen=True)
class Stack:
    """The frames of one series that are parallel, with a list of them for each kind of image."""

    kinds: list[list[Frame]]

    @property
    def first(self) -> Frame:
        return self.kinds[0][0]

    @property
    def shape(self) -> tuple[int, ...]:
        """With all frames along one axis, since they may turn out to form no grid."""
        count = sum(map(len, self.kinds))
        return (count,) * (count > 1) + self.first.series.shape

    def grid(self, reading: int) -> np.ndarray:
        """The frames over (time, kind, slice). Raises unless they fill an even grid."""
        grids = [_grid(frames, reading) for frames in self.kinds]
        return np.stack(grids, axis=1)


def stacks_of(frames: Iterable[Frame]) -> list[Stack]:
    distinct = {(frame.series, frame.identity): frame for frame in frames}.values()
    in_order = sorted(distinct, key=lambda frame: (_rank(frame.series), frame.order))
    return [
        stack
        for series in _grouped(in_order, lambda frame: frame.series)
        for parallel in _by_direction(series)
        for stack in _by_kind(parallel)
    ]


def normal_of(frame: Frame) -> np.ndarray:
    normal = np.cross(frame.orientation[:3], frame.orientation[3:])
    return normal / np.linalg.norm(normal)


def _rank(series: Series) -> tuple[int, str, str]:
    return len(series.number), series.number, series.uid


def _grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def _by_direction(frames: list[Frame]) -> list[list[Frame]]:
    directions: list[tuple[float, ...]] = []

    def direction(frame: Frame) -> tuple[float, ...]:
        own = frame.orientation
        for known in directions if own else ():
            if max(abs(a - b) for a, b in zip(known, own, strict=True)) < _SAME_DIRECTION:
                return known
        directions.extend([own] if own else [])
        return own

    return _grouped(frames, direction)


def _by_kind(frames: list[Frame]) -> list[Stack]:
    """Kinds that were taken at the same places are channels; at other places, other volumes."""
    if not frames[0].position or len(_by_place(frames)) == len(frames):
        return [Stack([frames])]
    stacks: list[Stack] = []
    for kind in _grouped(frames, lambda frame: frame.kind):
        match = next((stack for stack in stacks if _coincide(stack.kinds[0], kind)), None)
        if match:
            match.kinds.append(kind)
        else:
            stacks.append(Stack([kind]))
    return stacks


def _coincide(ours: list[Frame], theirs: list[Frame]) -> bool:
    a, b = ([f.position for place in _by_place(kind) for f in place] for kind in (ours, theirs))
    return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=10 * _SAME_PLACE_MM)


def _by_place(frames: list[Frame]) -> list[list[Frame]]:
    depths = np.array([frame.position for frame in frames]) @ normal_of(frames[0])
    order = np.argsort(depths, kind="stable")
    cuts = np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE_MM) + 1
    return [[frames[at] for at in sorted(place)] for place in np.split(order, cuts)]


def _grid(frames: list[Frame], reading: int) -> np.ndarray:
    if not frames[0].position:
        _check_numbers(frames)
        return np.array([frames], dtype=object)
    places = _by_place(frames)
    fewest, most = min(places, key=len), max(places, key=len)
    if len(fewest) < len(most):
        raise InputError(
            f"slices are missing: the place of {_name(most[0])} has {len(most)}, and that of "
            f"{_name(fewest[0])} has {len(fewest)}; copy the series again, or move the "
            "incomplete volume away"
        )
    if len(most) > 1 and reading > 2:
        places = repeats.in_order(places)
    grid = np.array(places, dtype=object).T
    _check_even(grid)
    return grid


def _check_even(grid: np.ndarray) -> None:
    positions = np.array([[frame.position for frame in volume] for volume in grid])
    first, count = positions[0], grid.shape[1]
    steps = np.linalg.norm(np.diff(first, axis=0), axis=1)
    slack = _OFF_GRID * (steps.min() if steps.size else grid[0, 0].slice_step or 1)
    misses = np.linalg.norm(positions - np.linspace(first[0], first[-1], count), axis=-1)
    if misses.max() <= slack:
        return
    if steps.size and np.ptp(steps) > slack:
        at = int(steps.argmax())
        raise InputError(
            f"slices are missing or unevenly spaced: {_name(grid[0, at])} and "
            f"{_name(grid[0, at + 1])} are {steps[at]:.4g} mm apart, and others {steps.min():.4g} "
            "mm; copy the series again, or put an evenly spaced part in a folder of its own"
        )
    raise InputError(
        f"the slices form no straight stack: {_name(grid.flat[misses.argmax()])} lies "
        f"{misses.max():.3g} mm off it; put each stack in a folder of its own"
    )


def _check_numbers(frames: list[Frame]) -> None:
    """With no positions, only the instance numbers tell the order and show a gap."""
    files = [group[0] for group in _grouped(frames, lambda frame: frame.file)]
    steps = [b.instance - a.instance for a, b in pairwise(files)]
    if len(set(steps)) > 1:
        at = steps.index(max(steps))
        raise InputError(
            f"slices are missing: {_name(files[at])} has the instance number "
            f"{files[at].instance:g}, and the next {files[at + 1].instance:g}; copy them again"
        )


def _name(frame: Frame) -> str:
    return f"frame {frame.index + 1} of {frame.file}" if frame.index else str(frame.file)
