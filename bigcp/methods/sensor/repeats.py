"""Samples that were recorded once and stored several times.

Held frames and the lines of a coarse band are left out, and share the result of the one that they
repeat. On a nearest-neighbour map grid only a few samples repeat, but all lie a little off their
places: an error that follows the scene's slope.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.numerics.estimation import noise
from bigcp.numerics.holes import flat, grown

_LEAST_HELD = 0.12  # of the frames, in every block
_LEAST_COARSE = 0.25  # of the rows, and of the columns
_LONGEST = 6  # frames in a cadence, or samples in a coarse one
_LEAST_TWINS, _PILE = 0.002, 4  # of the pixels; and times as many as nearly equal ones
_NEARLY = 0.003  # of the mean step: a smooth scene without noise has equal values too
_PATCH = (1, 4, 4)
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1))


class Coarse(NamedTuple):
    band: int
    factor: float  # samples along y and x for each of its own
    noise: float  # in the data's units


@dataclass(frozen=True)
class Repeats:
    fresh: float = 1.0  # the share of the planes that differ from the one before
    coarse: tuple[Coarse, ...] = ()
    is_mapped: bool = False  # by nearest neighbour

    def __post_init__(self) -> None:
        object.__setattr__(self, "coarse", tuple(Coarse(*band) for band in self.coarse))


def runs(block: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Along an axis: where each run of equal slices starts, and the run that each slice is in."""
    slices = np.moveaxis(block, axis, 0)
    differs = np.array([True, *starmap(_differ, pairwise(slices))])
    return np.flatnonzero(differs), np.cumsum(differs) - 1


def without_held(raw: Sample) -> tuple[Sample, float]:
    """The sample's distinct planes, and their share. One block that stands still is no sign."""
    counts, depth = np.array(raw.collect(_fresh_count)), raw.shape[0]
    if depth - counts.max() < max(_LEAST_HELD * depth, 1):
        return raw, 1.0
    fresh = Fraction(max(counts.mean() - 0.5, 1) / (depth - 0.5)).limit_denominator(_LONGEST)
    distinct = raw.map(partial(_distinct, count=counts.min()))
    shape = (int(counts.min()), *raw.shape[1:])
    return replace(distinct, shape=shape), max(float(fresh), 1 / _LONGEST)


def coarse_bands(raw: Sample) -> tuple[Coarse, ...]:
    """Those of a cube's bands that repeat rows and columns, unless all do."""
    fresh = np.median(raw.collect(_fresh_lines), axis=0)
    is_coarse = (fresh.max(axis=1) <= 1 - _LEAST_COARSE) & (fresh.min(axis=1) > 0.5 / _LONGEST)
    if (is_coarse | (fresh.max(axis=1) <= 0.5 / _LONGEST)).all():
        return ()
    bands = np.flatnonzero(is_coarse).tolist()
    levels = raw.pool(partial(_patches, bands=bands), _levels) if bands else []
    factors = (round(2 / fresh[band].mean()) / 2 for band in bands)
    return tuple(map(Coarse, bands, factors, levels))


def is_mapped(seen: Sample, step: float) -> bool:
    """Whether neighbours are equal in all planes far more often than they are nearly so."""
    known, flats, twins, near = seen.sum(partial(_twins, step=step))
    return bool(twins > max(_LEAST_TWINS * known, _PILE * near) and flats < known)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether they differ where both are known. What is wholly missing repeats nothing."""
    return bool(((one < other) | (one > other)).any() or (np.isnan(one) | np.isnan(other)).all())


def _fresh_count(block: np.ndarray) -> int:
    return len(runs(block, 0)[0])


def _distinct(block: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(block[runs(block, 0)[0][:count]])


def _fresh_lines(block: np.ndarray) -> np.ndarray:
    """Each band's share of rows, and of columns, that differ from the one before."""
    steps = (np.abs(np.diff(block, axis=axis)) > 0 for axis in (1, 2))
    lines = [np.any(some, axis=axis) for some, axis in zip(steps, (2, 1), strict=True)]
    return np.transpose([_within_scene(np.asarray(some)) for some in lines])


def _within_scene(fresh: np.ndarray) -> np.ndarray:
    """The share of fresh lines from the first to the last; a margin has none."""
    count = fresh.sum(axis=1)
    if not fresh.shape[1]:
        return np.ones(len(fresh))
    span = fresh.shape[1] - fresh[:, ::-1].argmax(axis=1) - fresh.argmax(axis=1) - 1
    return np.asarray((count - 1).clip(0) / span.clip(1))


def _patches(block: np.ndarray, bands: list[int]) -> list[np.ndarray]:
    planes = (block[band][np.ix_(*(runs(block[band], n)[0] for n in (0, 1)))] for band in bands)
    none = np.zeros((0, np.prod(_PATCH)))
    return [noise.patches(p[None], _PATCH, 2000) if min(p.shape) > 4 else none for p in planes]


def _levels(parts: list[list[np.ndarray]]) -> list[float]:
    each = (noise.level(np.concatenate(rows), _PATCH) for rows in zip(*parts, strict=True))
    return [float(np.sqrt(variance or 0)) for variance in each]


def _twins(block: np.ndarray, step: float) -> np.ndarray:
    """Counts of pixels: lively, flat, equal to a neighbour in some planes, and nearly so."""
    some = block[:: -(-len(block) // 8)]
    some = some[~np.isnan(some).all(axis=(1, 2))]
    flats = grown(flat(some).max(axis=0, keepdims=True, initial=False), 2)[0]
    some = np.where(flats, np.nan, some)
    own, (height, width) = some[:, :-1, 1:-1], some.shape[1:]
    gaps = [
        np.abs(own - some[:, y : height - 1 + y, 1 + x : width - 1 + x]).max(axis=0, initial=0)
        for y, x in _NEIGHBOURS
    ]
    known = np.array(gaps)[~np.isnan(gaps)]
    nearly = max(2.5 * step, _NEARLY * known.mean()) if known.size else 0
    equal, near = (np.count_nonzero(known <= most) for most in (0, nearly))
    lively = np.count_nonzero(~np.isnan(some).any(axis=0)) * bool(len(some))
    return np.array([lively, flats.sum(), equal, near - equal]) * bool(len(some))
