"""Samples that lie a little off their places, as on a nearest-neighbour map grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigcp.numerics.holes import local_mean
from bigcp.numerics.operators.operator import Operator
from bigcp.numerics.parts import Observation
from bigcp.numerics.psf.cp import Taps

_VARIANCE = 1 / 12  # of a sample's distance from its place, along an axis
_AREA, _FEWEST = 4, 6  # samples of a kernel for each iteration; and iterations


def jittered(seen: Observation, operator: Operator) -> Observation:
    """With that distance times the scene's slope as noise, in so far as a kernel is undone."""
    slopes = np.nan_to_num(np.gradient(seen.values, axis=(1, 2)))
    norm = operator.nominal.norm() if operator.norms is None else operator.norms
    errors = local_mean(np.square(slopes).sum(axis=0), (1, 5, 5))
    errors *= _VARIANCE * np.square((1 - norm) / seen.sigma)
    if seen.projected is not None:  # the components share one value in each pixel
        errors = errors.mean(axis=0, keepdims=True)
    own = 1 if seen.spread is None else np.square(seen.spread)
    return replace(seen, spread=np.sqrt(own + errors, dtype=np.float32))


def as_noise(pictures: Sequence[np.ndarray]) -> float:
    """The variance of white noise that hides as much: twice the errors', which lie on the edges."""
    slopes = np.square(np.gradient(np.concatenate(pictures), axis=(1, 2))).sum(axis=0)
    return 2 * _VARIANCE * float(np.nansum(slopes) / max(np.isfinite(slopes).sum(), 1))


def most_iterations(taps: Taps) -> int:
    """Later ones would sharpen the errors. The wider the kernel, the gentler the slopes."""
    return max(round(1 / (_AREA * taps.norm() ** 2)), _FEWEST)
