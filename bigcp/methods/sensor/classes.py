"""Planes of classes, flags or labels: numbers that name things, and never passed through a lens.

They change by clean steps, from one constant patch to the next. Noise has no patches and a blurred
edge is a ramp. A smooth scene in few levels climbs them one by one, where classes meet in any
order; and where samples are repeated onto a finer grid, four patches meet at every corner.
"""

import numpy as np

from bigcp.chunked.sample import Sample

_FEWEST_CHANGES = 32
_STRIDES = 8  # a mean step crosses all of a plane's levels in no more
_RARE = 64  # changes for each corner of four different values


def bands(sample: Sample) -> tuple[int, ...]:
    """The planes that hold classes, of a sample whose blocks all have the same planes."""
    return tuple(np.flatnonzero(_are_classes(sample.sum(_evidence))).tolist())


def everywhere(sample: Sample) -> bool:
    """Whether the whole volume holds classes."""
    return bool(_are_classes(sample.sum(_evidence).sum(axis=0)))


def without(block: np.ndarray, planes: tuple[int, ...]) -> np.ndarray:
    block = block.copy()
    block[list(planes)] = np.nan
    return block


def _are_classes(evidence: np.ndarray) -> np.ndarray:
    changes, clean, strides, corners = evidence.T
    has_patches = (changes >= _FEWEST_CHANGES) & (2 * clean > changes)
    return np.asarray(has_patches & (_STRIDES * strides > changes) & (_RARE * corners < changes))


def _evidence(block: np.ndarray) -> np.ndarray:
    """By plane: changes, the clean ones, their sizes as shares of its levels, and corners."""
    sums = np.zeros((len(block), 4))
    for lines in (block, block.swapaxes(1, 2)):
        before, after = lines[:, :-1], lines[:, 1:]
        same, changes = before == after, ((before < after) | (before > after))[:, 1:-1]
        sums[:, 0] += changes.sum(axis=(1, 2))
        sums[:, 1] += (changes & same[:, :-2] & same[:, 2:]).sum(axis=(1, 2))
    for n in np.flatnonzero(4 * sums[:, 1] > sums[:, 0]):  # the others need no more work
        plane = block[n]
        levels = np.unique(plane[~np.isnan(plane)])
        ranks = np.where(np.isnan(plane), np.nan, np.searchsorted(levels, plane))
        down, across = (np.abs(np.diff(ranks, axis=axis)) for axis in (0, 1))
        sums[n, 2] = (np.nansum(down) + np.nansum(across)) / len(levels)
        sides = down[:, 1:] * down[:, :-1] * across[1:] * across[:-1]
        diagonals = (ranks[1:, 1:] - ranks[:-1, :-1]) * (ranks[1:, :-1] - ranks[:-1, 1:])
        sums[n, 3] = np.count_nonzero(np.abs(sides * diagonals) > 0)
    return sums
