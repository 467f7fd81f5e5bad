"""A smooth change in the size of a round blur, fitted to the probes, and whether they show it."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from bigcp.methods.finders.probes import Sizes

_FEWEST = 6  # probes that tell anything
_ROUNDS = 6
_SCATTER = 0.06  # of a size, from the scene alone
_KNOTS = {1: 25, 2: 9}
_MOST_DEGREE, _PROBES_PER_DEGREE = 4, 6
# A sharp scene reaches a size of 0.8, and one blur gives sizes that differ by up to 1.4.
_SOFT, _RATIO, _EXPLAINED = 1.0, 1.6, 0.55
_SHARP, _MOST_OWN, _USUAL_OWN = 0.8, 0.45, 0.3  # a size, and two variances


@dataclass(frozen=True, eq=False)
class Trend:
    knots: tuple[np.ndarray, ...]  # along the first axis, or along y and x
    variances: np.ndarray  # at the knots, the scene's own included
    shown: bool  # so clearly that it is used with no flag


def telling(probes: Sizes) -> np.ndarray:
    return np.asarray(probes.errors < 0.25 + 0.15 * probes.sizes) & (probes.errors < 0.45)


def differ(sizes: np.ndarray, errors: np.ndarray | float, share: float = 0.1) -> bool:
    """Whether blur sizes are too far apart for one blur, leaving out this share at either end."""
    low, high = np.quantile(sizes + errors, share), np.quantile(sizes - errors, 1 - share)
    return bool(high > max(_SOFT, _RATIO * low))


def own_variance(sharpest: float) -> float:
    """The variance that the scene adds to every blur. A part that passes for sharp gets no blur."""
    return min(sharpest**2, _MOST_OWN) if sharpest < _SHARP else _USUAL_OWN


def fitted(probes: Sizes, lengths: tuple[int, ...]) -> Trend | None:
    """The blur's size as a robust polynomial in the position; None if too few probes tell."""
    known = telling(probes)
    if known.sum() < _FEWEST * len(lengths):
        return None
    places, sizes, errors = probes.places[known], probes.sizes[known], probes.errors[known]
    degree = 2 if len(lengths) > 1 else min(len(sizes) // _PROBES_PER_DEGREE, _MOST_DEGREE)
    terms = _terms(places, lengths, degree)
    weights = trust = 1 / np.hypot(errors, _SCATTER)
    for _ in range(_ROUNDS):
        solution = np.linalg.lstsq(terms * weights[:, None], sizes * weights, rcond=1e-6)[0]
        misses = (sizes - terms @ solution) * trust
        weights = trust / np.sqrt(1 + (misses / (2 * np.median(np.abs(misses)) + 0.5)) ** 2)
    trend, middle = terms @ solution, np.average(sizes, weights=weights**2)
    left, whole = (np.sum(np.square(weights * (sizes - guess))) for guess in (trend, middle))
    shown = differ(trend, float(np.median(errors)), 0.04) and left < (1 - _EXPLAINED) * whole
    knots = tuple(np.linspace(0, n - 1, min(_KNOTS[len(lengths)], n)) for n in lengths)
    grid = np.stack(np.meshgrid(*knots, indexing="ij"), axis=-1)
    at_knots = _terms(grid.reshape(-1, len(lengths)), lengths, degree) @ solution
    # Beyond the probes a polynomial runs away.
    at_knots = at_knots.clip(max(trend.min(), 0), 1.15 * max(trend.max(), 0))
    return Trend(knots, at_knots.reshape(grid.shape[:-1]) ** 2, bool(shown))


def _terms(places: np.ndarray, lengths: tuple[int, ...], degree: int) -> np.ndarray:
    scaled = 2 * places / np.maximum(np.subtract(lengths, 1), 1) - 1
    if len(lengths) == 1:
        return legendre.legvander(scaled[:, 0], degree)
    orders = np.add.outer(*[np.arange(degree + 1)] * 2).ravel()
    return np.asarray(
        legendre.legvander2d(scaled[:, 0], scaled[:, 1], [degree, degree])[:, orders <= degree]
    )
