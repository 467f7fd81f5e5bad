"""Levenberg–Marquardt steps inside a box, for a loss that brings its own Gauss–Newton matrix.

SciPy's least_squares wants a plain sum of squares, which the spectral loss is not, and its
quasi-Newton methods need twenty times as many evaluations.
"""

from collections.abc import Callable

import numpy as np

Derivatives = tuple[float, np.ndarray, np.ndarray]  # the loss, its gradient and its curvature

_TRIES = 8


def minimise(
    loss: Callable[[np.ndarray], float],
    derivatives: Callable[[np.ndarray], Derivatives],
    start: np.ndarray,
    bounds: np.ndarray,
    steps: int,
    tolerance: float,
) -> tuple[float, np.ndarray]:
    low, high = bounds.T
    point, damping, value = np.clip(start, low, high), 0.03, np.inf
    for _ in range(steps):
        value, gradient, curvature = derivatives(point)
        free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        curvature = curvature[np.ix_(free, free)]
        metric = np.diag(1e-2 * np.diag(curvature) + 1)
        for _ in range(_TRIES):
            moved = point.copy()
            moved[free] -= np.linalg.solve(curvature + damping * metric, gradient[free])
            moved = np.clip(moved, low, high)
            if (lower := loss(moved)) < value:
                break
            damping *= 5
        else:
            break
        gain, value, point, damping = value - lower, lower, moved, damping / 4
        if gain < tolerance:
            break
    return value, point
