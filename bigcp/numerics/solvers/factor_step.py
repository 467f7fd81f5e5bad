"""The kernel update of the paper's Algorithm 1: arithmetic on a few hundred numbers."""

from collections.abc import Sequence

import numpy as np

from bigcp.numerics.psf.cp import Taps

_EPSILON = 1e-12
_WIDER = 1.8  # from one term to the next: terms that start alike would stay alike


def initial(support: Sequence[int], first: Sequence[int], rank: int, width: float) -> Taps:
    """The first kernel: a sum of Gaussians at lag 0, the narrowest of deviation ``width``."""
    widths = width * _WIDER ** np.arange(rank)
    lags = [start + np.arange(length) for start, length in zip(first, support, strict=True)]
    bells = [np.exp(-0.5 * np.divide.outer(axis, widths) ** 2) for axis in lags]
    factors = [bell / bell.sum(axis=0) for bell in bells]
    weights = _WIDER ** -np.arange(rank, dtype=float)
    return Taps((factors[0] * weights, *factors[1:]), tuple(first)).normalised()


def descend(taps: Taps, axis: int, gradient: np.ndarray, scale: float, relaxation: float) -> Taps:
    """The kernel after a factor step: F ← (1 − ρ)·F + ρ·(F − η·∇F), with η = γ / max(‖∇F‖, ε)."""
    factor = taps.factors[axis]
    step = scale / max(float(np.linalg.norm(gradient)), _EPSILON)
    return _with(taps, axis, (1 - relaxation) * factor + relaxation * (factor - step * gradient))


def positive(taps: Taps, axis: int) -> Taps:
    return _with(taps, axis, np.maximum(taps.factors[axis], 0))


def symmetric(taps: Taps, axis: int) -> Taps:
    """The kernel with one factor made the same at opposite lags. The lags must be centred."""
    return _with(taps, axis, (taps.factors[axis] + taps.factors[axis][::-1]) / 2)


def rebalanced(taps: Taps) -> Taps:
    """The kernel, with the three vectors of each term made equally long."""
    # TensorLy is slow to import, and workers never need it.
    from tensorly.cp_tensor import cp_normalize

    weights, units = cp_normalize((None, list(taps.factors)))
    # A term with one zero vector keeps the other two, or no gradient could ever revive it.
    pairs = zip(units, taps.factors, strict=True)
    factors = (np.where(weights > 0, unit * np.cbrt(weights), old) for unit, old in pairs)
    return Taps(tuple(factors), taps.first)


def gain(taps: Taps) -> float:
    """A bound on how much the kernel can amplify anything: 1 if it is positive and sums to 1."""
    return float(np.prod([np.abs(f).sum(axis=0) for f in taps.factors], axis=0).sum())


def _with(taps: Taps, axis: int, factor: np.ndarray) -> Taps:
    return Taps((*taps.factors[:axis], factor, *taps.factors[axis + 1 :]), taps.first)
