"""The layers of the small fitted networks, and the data files that hold them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

Weights = Mapping[str, np.ndarray]

VERSION = 1
FAINT = 1e-3  # a ratio below this tells a network nothing more


def logged(ratios: Any) -> Any:
    """The logarithm of ratios that may be 0, as a network's input."""
    return np.log(ratios + FAINT)


def through(values: np.ndarray, layer: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """In NumPy or a stand-in for it. The layer's last row is its bias."""
    rows = xp.dot(xp.reshape(values, (-1, values.shape[-1])), layer[:-1]) + layer[-1]
    return xp.reshape(rows, (*values.shape[:-1], -1))  # type: ignore[no-any-return]


def perceptron(weights: Weights, inputs: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """Through two hidden layers and the last."""
    for name in ("first", "second"):
        inputs = xp.maximum(through(inputs, weights[name], xp), 0)
    return through(inputs, weights["last"], xp)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """The weights of a few fits, stacked, whose predictions are averaged."""

    weights: Weights
    scenes: Sequence[str] = ()  # that it was fitted on
    draws: int = 0

    def fits(self) -> Iterator[Weights]:
        each = zip(*self.weights.values(), strict=True)
        return (dict(zip(self.weights, fit, strict=True)) for fit in each)

    def save(self, path: Path) -> None:
        weights = {f"weights {name}": w.astype(np.float16) for name, w in self.weights.items()}
        others = {name: value for name, value in vars(self).items() if name != "weights"}
        stored: dict[str, Any] = {"version": VERSION, **others, **weights}
        np.savez_compressed(path, **stored)

    @classmethod
    @cache
    def load(cls, path: Path) -> Self:
        with path.open("rb") as file:
            stored = dict(np.load(file))
        if stored.pop("version") != VERSION:
            raise RuntimeError(f"{path} is from another version of bigcp; install bigcp again")
        names = [name for name in stored if name.startswith("weights ")]
        weights = {name.split()[1]: stored.pop(name).astype(np.float32) for name in names}
        plain = {name: a if a.dtype.kind == "f" else a.tolist() for name, a in stored.items()}
        return cls(weights=weights, **plain)
