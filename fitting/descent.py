"""AdamW at a falling rate, from a few seeded starts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import autograd
import numpy as np

from bigcp.numerics.layers import Weights

_RATE = 3e-3
_WIDTHS, _BATCH = (64, 48), 128  # of a perceptron


def descended(
    loss: Callable[[Weights, Any], float],
    shapes: Mapping[str, tuple[int, int]],
    batches: Callable[[np.random.Generator], Iterable[Any]],
    fits: int,
    epochs: int,
    decay: float,
) -> Weights:
    """The stacked fits of layers with so many inputs and outputs. ``batches`` gives one epoch."""
    gradient, each = autograd.grad(loss), []
    for random in map(np.random.default_rng, range(fits)):
        weights = {
            name: (random.normal(size=(n + 1, m)) / np.sqrt(2 * n)).astype(np.float32)
            for name, (n, m) in shapes.items()
        }
        means, squares = ({name: 0 * w for name, w in weights.items()} for _ in range(2))
        steps = count(1)
        for epoch in range(epochs):
            rate = _RATE * (1 + np.cos(np.pi * epoch / epochs).item()) / 2
            for batch, step in zip(batches(random), steps, strict=False):
                for name, slope in gradient(weights, batch).items():
                    means[name] += (slope - means[name]) / 10
                    squares[name] += (slope**2 - squares[name]) / min(step, 100)
                    pull = means[name] / (np.sqrt(squares[name]) + 1e-8)
                    weights[name] -= rate * (pull + decay * weights[name])
        each.append(weights)
    return {name: np.array([fit[name] for fit in each]) for name in shapes}


def regressed(
    loss: Callable[[Weights, tuple[np.ndarray, ...]], float],
    inputs: np.ndarray,
    others: Sequence[np.ndarray],
    outputs: int,
    fits: int,
    epochs: int,
    decay: float,
    jitter: float,
) -> Weights:
    """The stacked fits of a perceptron. A batch is some rows of ``inputs`` and of the ``others``.

    ``jitter`` is the noise that is put on the inputs, over their spread.
    """
    middle, spread = inputs.mean(axis=0), inputs.std(axis=0) + 0.02

    def batches(random: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
        for some in np.array_split(random.permutation(len(inputs)), max(len(inputs) // _BATCH, 1)):
            noise = jitter * random.standard_normal(inputs[some].shape, np.float32)
            yield (inputs[some] - middle) / spread + noise, *(part[some] for part in others)

    wide, narrow = _WIDTHS
    shapes = {"first": (len(middle), wide), "second": (wide, narrow), "last": (narrow, outputs)}
    weights = descended(loss, shapes, batches, fits, epochs, decay)
    weights["first"][:, :-1] /= spread[:, None]  # so that it takes the inputs as they are
    weights["first"][:, -1] -= middle @ weights["first"][:, :-1]
    return weights
