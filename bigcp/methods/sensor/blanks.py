"""Values that an instrument or a program writes in place of a measurement.

A value that piles up is known by its rim. The scene fades into saturation and into the dark,
but runs up to a mask, a stuck element or a caption without noticing it. Stuck elements are
scattered or in long lines, and what is drawn lies in short strokes, among other sharp steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.numerics.chance import CLEAR
from bigcp.numerics.holes import FLAT_SIDE, flat, grown, squares

_CANDIDATES, _SHADES = 3, 32
_FADING = 0.6  # the distance from the value at the rim, over that two samples further out
_UNNOTICED = 0.85  # the same for a stuck value or ink, whose few voxels need more proof
_STRAYS = 0.15  # near a dark background, this share of the voxels or more are dark too
_PILE = 5.0  # times as common as the next values
_CLUMPED = 0.03  # of its voxels end a stroke, beyond chance: more are no faults
_FEWEST = 8
_ONWARD = ((0, 1), (1, -1), (1, 0), (1, 1))  # half of a pixel's neighbours
_FOLLOWED = 6  # samples for which a letter's edges are followed from a voxel of ink
_TIP, _THIN_TIP = 2, 6  # samples by which a blank may reach beyond its last square, and then go on


@dataclass(frozen=True)
class Marks:
    """The values that mark blanks, stuck voxels and saturation, in the data's units."""

    blank: tuple[float, ...] = ()  # where they fill an area
    stuck: tuple[float, ...] = ()  # where they stand alone
    ceiling: float | None = None
    # The sample's range. A flat area outside it is a blank that the sample did not meet.
    seen: tuple[float, float] | None = None
    fills: tuple[float, ...] = ()  # so far from the scene that even one voxel is a blank
    ink: tuple[float, ...] = ()  # of captions and graphics
    ink_step: float = 0.0  # the least at their edges

    @classmethod
    def learn(cls, sample: Sample, noise: float) -> Self:
        low, high, values, piles = _candidates(sample)
        sums = sample.sum(partial(_rim_sums, values=values))
        remote = _remote(sample, values, noise)
        blank, stuck, fills, steps, ceiling = [], [], [], {}, None
        for value, (areas, alone, pile, strokes) in zip(values, sums, strict=True):
            count, nearby, lone, chance = pile
            # A codec makes flat patches of any grey, but leaves no step around them.
            step = CLEAR * noise if value and low < value < high else 0.0
            if areas[0] and _is_blank(areas, step):
                blank.append(value)
            piled = count > max(_PILE * nearby, _FEWEST)
            if not (piled or areas[0]):
                continue
            unnoticed, near = _is_unnoticed(alone, noise), float(alone[1] / max(alone[0], 1))
            in_strokes = strokes[:2].min() > 2 * chance + _CLUMPED * lone
            # The neighbours of a fault agree with each other far better than with it, and those
            # of a letter's outline worse.
            discord = strokes[2] / max(lone, 1)
            is_fault = unnoticed and not in_strokes and 2 * discord <= near
            is_outline = piled and value < high and discord > near > CLEAR * noise
            is_joined = 2 * strokes[3] > lone  # unlike the clipped peaks of noise
            # Zero is also what a dead element reads, and the dark between sparse events.
            if value and value in remote and (value in blank or not is_fault):
                fills.append(value)
            elif is_fault:
                stuck.append(value)
            elif (unnoticed or is_outline) and value > low and (is_joined or value < high):
                steps[value] = near / 2
            elif value == high > low and value not in blank:
                if _is_unnoticed(areas, noise):  # paper, which is met with a step
                    steps[value] = float(areas[1] / areas[0] / 2)
                else:
                    ceiling = value
        # Smoothed letters have many shades, and each of them piles up.
        shades = [value for value in piles if steps and value not in (*blank, *stuck, ceiling)]
        ink, least = tuple(sorted({*steps, *shades})), min(steps.values(), default=0.0)
        return cls(tuple(blank), tuple(stuck), ceiling, (low, high), tuple(fills), ink, least)

    @property
    def reach(self) -> tuple[int, ...]:
        return (0, _FOLLOWED + 2, _FOLLOWED + 2) if self.ink else (0, 0, 0)

    def blanks(self, block: np.ndarray) -> np.ndarray:
        found = np.zeros(block.shape, bool)
        for value in self.fills:
            found |= block == value
        for value in self.blank:
            found |= _areas(block == value)
        if self.ink:
            found |= _drawn(np.where(found, np.nan, block), self.ink, self.ink_step)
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


def _drawn(block: np.ndarray, ink: tuple[float, ...], step: float) -> np.ndarray:
    """Areas of ink, and the steps that lead on from it. Elsewhere the value is the scene's."""
    inked = np.isin(block, np.array(ink, block.dtype))
    edges = np.zeros_like(inked)
    for axis in (1, 2):
        lines, marks = block.swapaxes(1, axis), edges.swapaxes(1, axis)
        steep = np.abs(lines[:, 1:] - lines[:, :-1]) > step
        marks[:, 1:] |= steep
        marks[:, :-1] |= steep
    strokes = inked & edges
    for _ in range(_FOLLOWED if strokes.any() else 0):
        strokes = grown(strokes) & edges
    return grown(strokes) | squares(inked, FLAT_SIDE)


def _remote(sample: Sample, values: list[float], noise: float) -> list[float]:
    """Those of the values that lie further from all the others than those reach."""
    ends = np.array(sample.collect(partial(_ends_without, values=values)))
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    gap = max(high - low, CLEAR * noise)
    return [value for value in values if low < high and not low - gap <= value <= high + gap]


def _ends_without(block: np.ndarray, values: list[float]) -> tuple[float, float]:
    others = block[np.isfinite(block) & ~np.isin(block, np.array(values, block.dtype))]
    return others.min(initial=np.inf), others.max(initial=-np.inf)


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


def _commonest(values: np.ndarray, most: int = _CANDIDATES) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    return list(distinct[np.argsort(-counts, kind="stable")[:most]].tolist())


def _candidates(sample: Sample) -> tuple[float, float, list[float], list[float]]:
    """The sample's range, the values that may be marks, and all those that pile up."""
    parts = sample.collect(_suspects)
    ends, flats, piles = ([value for part in parts for value in part[n]] for n in range(3))
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    piles = _commonest(np.array(piles), _SHADES)
    suspects = {low, high, 0.0, *_commonest(np.array(flats)), *piles[:_CANDIDATES]}
    return low, high, sorted(suspects), piles


def _suspects(block: np.ndarray) -> list[list[float]]:
    """A block's ends; the values of its flat areas and its mode; and its piles, by their rank."""
    distinct, counts = np.unique(block[~np.isnan(block)], return_counts=True)
    if not distinct.size:
        return [[], [], []]
    beside = np.pad(counts, 1)
    piled = np.flatnonzero(
        counts > np.maximum(_PILE * np.maximum(beside[:-2], beside[2:]), _FEWEST)
    )
    piled = piled[np.argsort(-counts[piled], kind="stable")[:_SHADES]]
    flats = [*_commonest(block[flat(block)]), float(distinct[counts.argmax()])]
    return [
        distinct[[0, -1]].tolist(),
        flats,
        np.repeat(distinct[piled], np.arange(_SHADES, 0, -1)[: len(piled)]).tolist(),
    ]


def _rim_sums(block: np.ndarray, values: list[float]) -> np.ndarray:
    """Each value's evidence as a mark: the rims of its areas and lone voxels, pile-up, strokes."""
    sums = np.zeros((len(values), 4, 4))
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
            row[2, 2:] = lone.sum(), np.square(lone.sum(axis=(1, 2))).sum() / lone[0].size
            for axis, lines in enumerate((lone, lone.swapaxes(1, 2))):
                row[3, axis] = (lines[:, :-2] & lines[:, 1:-1] & ~lines[:, 2:]).sum()
            row[3, 3] = sum(np.count_nonzero(lone & np.roll(same, n, (1, 2))) for n in _ONWARD)
            row[3, 2] = lone.sum() * _discord(np.where(same, np.nan, block), lone)
    return sums


def _discord(others: np.ndarray, among: np.ndarray) -> float:
    """The median range of these voxels' four neighbours."""
    z, y, x = np.nonzero(among[:, 1:-1, 1:-1])
    around = np.array([others[z, y + dy, x + dx] for dy, dx in ((0, 1), (2, 1), (1, 0), (1, 2))])
    ranges = np.fmax.reduce(around) - np.fmin.reduce(around)
    ranges = ranges[~np.isnan(ranges)]
    return float(np.median(ranges)) if ranges.size else 0.0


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


def _is_unnoticed(rim: np.ndarray, noise: float) -> bool:
    size, near, far, _ = rim
    return bool(size and near >= _UNNOTICED * far and near > CLEAR * noise * size > 0)
