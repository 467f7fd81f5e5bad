"""A smooth change in the size of a round blur, fitted to the probes."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bigcp.methods.finders.probes import Sizes

_ROUNDS = 6
_SCATTER = 0.06  # of a size, from the scene alone
_KNOTS = {1: 25, 2: 9}
_MOST_DEGREE, _PROBES_PER_DEGREE, _FEWEST = 4, 4, 6


class Trend(NamedTuple):
    knots: tuple[np.ndarray, ...]  # along the first axis, or along y and x
    sizes: np.ndarray  # at the knots, the scene's own softness included
    explained: float  # the share of the probes' scatter
    scatter: float  # what is left of it, in samples


def fitted(probes: Sizes, lengths: tuple[int, ...]) -> Trend | None:
    """The blur's size as a robust polynomial in the position; None if there are too few probes."""
    places, sizes, errors, _ = probes
    if len(sizes) < _FEWEST * len(lengths):
        return None
    degree = 2 if len(lengths) > 1 else min(len(sizes) // _PROBES_PER_DEGREE, _MOST_DEGREE)
    terms = _terms(places, lengths, degree)
    weights = trust = 1 / np.hypot(errors, _SCATTER)
    for _ in range(_ROUNDS):
        solution = np.linalg.lstsq(terms * weights[:, None], sizes * weights, rcond=1e-6)[0]
        misses = (sizes - terms @ solution) * trust
        weights = trust / np.sqrt(1 + (misses / (2 * np.median(np.abs(misses)) + 0.5)) ** 2)
    trend, middle = terms @ solution, np.average(sizes, weights=weights**2)
    left, whole = (np.average((sizes - some) ** 2, weights=weights**2) for some in (trend, middle))
    knots = tuple(np.linspace(0, n - 1, min(_KNOTS[len(lengths)], n)) for n in lengths)
    grid = np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1)
    at_knots = _terms(grid.reshape(-1, len(lengths)), lengths, degree) @ solution
    # Beyond the probes a polynomial runs away.
    at_knots = at_knots.clip(max(trend.min(), 0), 1.15 * max(trend.max(), 0))
    return Trend(knots, at_knots.reshape(grid.shape[:-1]), 1 - left / (whole + 1e-9), left**0.5)


def _terms(places: np.ndarray, lengths: tuple[int, ...], degree: int) -> np.ndarray:
    scaled = 2 * places / np.maximum(np.subtract(lengths, 1), 1) - 1
    if len(lengths) == 1:
        return legendre.legvander(scaled[:, 0], degree)
    orders = np.add.outer(*[np.arange(degree + 1)] * 2).ravel()
    return np.asarray(
        legendre.legvander2d(scaled[:, 0], scaled[:, 1], [degree, degree])[:, orders <= degree]
    )
