"""Values that an instrument or a program writes in place of a measurement.

A value that piles up is known by its rim. The scene fades into saturation and into the dark,
but runs up to a mask or a stuck element without noticing it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.numerics.holes import FLAT_SIDE, flat, grown, squares

_CANDIDATES = 3
_FADING = 0.6  # the distance from the value at the rim, over that two samples further out
_UNNOTICED = 0.85  # the same for a stuck value, which is erased, so it needs more proof
_STRAYS = 0.15  # near a dark background, this share of the voxels or more are dark too
_PILE = 5.0  # times as common as the next values
_CLUMPED = 0.03  # of its voxels start a square of four: more are small clouds, and no faults
_FEWEST = 8
_CLEAR = 5.0  # noise levels, or steps of the data's type
_TIP, _THIN_TIP = 2, 6  # samples by which a blank may reach beyond its last square, and then go on


@dataclass(frozen=True)
class Marks:
    """The values that mark blanks, stuck voxels and saturation, in the data's units."""

    blank: tuple[float, ...] = ()  # where they fill an area
    stuck: tuple[float, ...] = ()  # where they stand alone
    ceiling: float | None = None
    # The sample's range. A flat area outside it is a blank that the sample did not meet.
    seen: tuple[float, float] | None = None

    @classmethod
    def learn(cls, sample: Sample, noise: float) -> Self:
        low, high, values = _candidates(sample)
        sums = sample.sum(partial(_rim_sums, values=values))
        blank, stuck, ceiling = [], [], None
        for value, (areas, alone, (count, nearby, lone, clumped)) in zip(values, sums, strict=True):
            piled = count > max(_PILE * nearby, _FEWEST) or areas[0] > 0
            # A codec makes flat patches of any grey, but leaves no step around them.
            step = _CLEAR * noise if value and low < value < high else 0.0
            if areas[0] and _is_blank(areas, step):
                blank.append(value)
            if piled and clumped <= _CLUMPED * lone and _is_stuck(alone, noise):
                stuck.append(value)
            elif piled and value == high > low and value not in blank:
                ceiling = value
        return cls(tuple(blank), tuple(stuck), ceiling, (low, high))

    def blanks(self, block: np.ndarray) -> np.ndarray:
        found = np.zeros(block.shape, bool)
        for value in self.blank:
            found |= _areas(block == value)
        if self.seen and (unseen := (block < self.seen[0]) | (block > self.seen[1])).any():
            unseen &= ~found
            # Mostly they are a few bright voxels, and a flat area has four in a square.
            pairs = unseen[:, 1:] & unseen[:, :-1]
            planes = np.flatnonzero((pairs[:, :, 1:] & pairs[:, :, :-1]).any(axis=(1, 2)))
            values = [_flat_values(block[n : n + 1], unseen[n : n + 1]) for n in planes]
            for value in _commonest(np.concatenate(values)) if values else ():
                found |= _areas(block == value)
        return found

    def defects(self, block: np.ndarray) -> np.ndarray:
        """The mask of voxels that hold a stuck value, even those within a blank."""
        return np.isin(block, np.array(self.stuck, block.dtype))


def _flat_values(block: np.ndarray, among: np.ndarray) -> np.ndarray:
    values = block[near := _around(among, FLAT_SIDE)]
    return np.asarray(values[among[near] & flat(values)])


def _around(mask: np.ndarray, margin: int) -> Any:
    """An index of the box that holds a mask, without its empty rows: mostly a small part."""
    plan = mask.max(axis=0)
    hits = map(np.flatnonzero, (mask.max(axis=(1, 2)), plan.max(axis=0)))
    planes, columns = (slice(max(at[0] - margin, 0), at[-1] + 1 + margin) for at in hits)
    rows = grown(plan.max(axis=1)[None, :, None], margin)
    return planes, np.flatnonzero(rows), columns


def _areas(same: np.ndarray) -> np.ndarray:
    """Keep the blanks among these voxels, in place."""
    if same.any():
        near = _around(same, _TIP)
        same[near] = _with_tips(np.ascontiguousarray(same[near]))
    return same


def _with_tips(same: np.ndarray) -> np.ndarray:
    """The mask of blank areas with their thin tips, which go on as no dead element does."""
    beside = np.zeros_like(same)
    for axis in (1, 2):
        lines, marks = same.swapaxes(1, axis), beside.swapaxes(1, axis)
        marks[:, 1:] |= lines[:, :-1]
        marks[:, :-1] |= lines[:, 1:]
    near = np.pad(grown(same), [(1, 1), (0, 0), (0, 0)], "reflect")
    found = same & (grown(squares(same, 3), _TIP) | (beside & (near[:-2] | near[2:])))
    for _ in range(_THIN_TIP if (same ^ found).any() else 0):
        found = same & grown(found)
    return found


def _commonest(values: np.ndarray) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    return list(distinct[np.argsort(-counts, kind="stable")[:_CANDIDATES]].tolist())


def _candidates(sample: Sample) -> tuple[float, float, list[float]]:
    """The sample's range, and the values that may be marks: its ends, zero and the commonest."""
    parts = sample.collect(_suspects)
    ends = [end for part in parts for end in part[:2]] or [0.0]
    flats = _commonest(np.array([value for part in parts for value in part[2:]]))
    return min(ends), max(ends), sorted({min(ends), max(ends), 0.0, *flats})


def _suspects(block: np.ndarray) -> list[float]:
    if np.isnan(block).all():
        return []
    mode = _commonest(block[~np.isnan(block)])[0]
    return [float(np.nanmin(block)), float(np.nanmax(block)), *_commonest(block[flat(block)]), mode]


def _rim_sums(block: np.ndarray, values: list[float]) -> np.ndarray:
    """Each value's evidence as a mark: the rims of its areas and lone voxels, and its pile-up."""
    sums = np.zeros((len(values), 3, 4))
    distinct, counts = np.unique(block[~np.isnan(block)], return_counts=True)
    for row, value in zip(sums, values, strict=True):
        same = block == value
        start = max(int(np.searchsorted(distinct, value)) - 5, 0)
        gaps = np.abs(distinct[start : start + 11] - value)
        nearest = start + np.argsort(gaps, kind="stable")[bool(same.any()) :][:4]
        row[2, :2] = same.sum(), counts[nearest].max(initial=0)
        if same.any():
            distance, areas = np.abs(block - value), squares(same, 5)
            row[0] = _rim(areas, same, distance)
            lone = same & ~grown(areas, 2 * _TIP)
            row[1] = _rim(lone, same, distance)
            pairs = lone[:, 1:] & lone[:, :-1]
            row[2, 2:] = lone.sum(), (pairs[:, :, 1:] & pairs[:, :, :-1]).sum()
    return sums


def _rim(inside: np.ndarray, same: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """A mask's rim: its size; that times the median distance 1 and 3 out, and times the strays."""
    if not inside.any():
        return np.zeros(4)
    known, one = ~np.isnan(distance), grown(inside, diagonally=False)
    two = grown(one, diagonally=False)
    near, far = one & ~inside & known, grown(two, diagonally=False) & ~two & known
    if not (near.any() and far.any()):  # whole planes of one value
        return np.array([1.0, 0, 0, 0])
    means = (np.median(distance[near]), np.median(distance[far]), same[far].mean())
    return np.asarray(near.sum() * np.array([1, *means], float))


def _is_blank(rim: np.ndarray, least_step: float) -> bool:
    size, near, far, strays = rim
    return bool(near >= max(_FADING * far, least_step * size) and strays < _STRAYS * size)


def _is_stuck(rim: np.ndarray, noise: float) -> bool:
    size, near, far, _ = rim
    return bool(size and near >= _UNNOTICED * far and near > _CLEAR * noise * size > 0)
