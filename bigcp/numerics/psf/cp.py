"""A blur kernel as a sum of separable terms, without labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Taps:
    """A CP kernel, k = Σ_r a_r ⊗ b_r ⊗ c_r. Row i of an axis's factor is the lag first + i."""

    factors: tuple[np.ndarray, ...]  # three of them, each (length, rank)
    first: tuple[int, ...]

    def __post_init__(self) -> None:
        if len(self.factors) != 3 or any(f.shape[1:] != (self.rank,) for f in self.factors):
            raise ValueError("a kernel needs three factors with one column per term")
        if any(min(margin) < 0 for margin in self.margins):
            raise ValueError("a kernel's lags must include 0")

    @classmethod
    def separable(cls, profiles: Sequence[Any], first: Sequence[int] | None = None) -> Self:
        """The rank-1 kernel of three profiles, centred unless ``first`` says otherwise."""
        factors = tuple(np.asarray(p, np.float64).reshape(-1, 1) for p in profiles)
        return cls(factors, tuple(first or (-(len(f) // 2) for f in factors)))

    @classmethod
    def identity(cls) -> Self:
        return cls.separable([[1.0]] * 3)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(f) for f in self.factors)

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def margins(self) -> tuple[tuple[int, int], ...]:
        """Samples of the sharp volume that lie before and after the observed grid, per axis."""
        return tuple((a + n - 1, -a) for a, n in zip(self.first, self.shape, strict=True))

    def lags(self, axis: int) -> np.ndarray:
        return self.first[axis] + np.arange(self.shape[axis])

    def dense(self) -> np.ndarray:
        a, b, c = self.factors
        return np.asarray((a[:, None] * b) @ c.T)

    def total(self) -> float:
        return float(np.prod([f.sum(axis=0) for f in self.factors], axis=0).sum())

    def norm(self) -> float:
        """The kernel's Euclidean norm, ‖k‖₂."""
        return float(np.sqrt(np.prod([f.T @ f for f in self.factors], axis=0).sum()))

    def profile(self, axis: int) -> np.ndarray:
        """The kernel summed over the other two axes."""
        others = [f.sum(axis=0) for n, f in enumerate(self.factors) if n != axis]
        return np.asarray(self.factors[axis] @ np.prod(others, axis=0))

    def normalised(self) -> Self:
        """The kernel, scaled to sum to 1."""
        return type(self)((self.factors[0] / self.total(), *self.factors[1:]), self.first)

    def leading(self, count: int | None) -> Self:
        """The first ``count`` terms, or all of them, scaled to sum to 1."""
        return type(self)(tuple(f[:, :count] for f in self.factors), self.first).normalised()

    def trimmed(self) -> Self:
        """The kernel without the outer lags at which it is zero."""
        factors, first = [], []
        for axis, factor in enumerate(self.factors):
            used = np.flatnonzero(factor.any(axis=1) | (self.lags(axis) == 0))
            factors.append(factor[used[0] : used[-1] + 1])
            first.append(self.first[axis] + int(used[0]))
        return type(self)(tuple(factors), tuple(first))

    def crop(self, sharp: np.ndarray) -> np.ndarray:
        """The part of a sharp volume that lies on the observed grid."""
        return cropped(sharp, self.margins)

    def to_dict(self) -> dict[str, Any]:
        return {"factors": [f.tolist() for f in self.factors], "first": list(self.first)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        factors = tuple(np.array(f, np.float64) for f in stored["factors"])
        first = tuple(map(int, stored["first"]))  # some JSON writers spell 1 as 1.0
        if first != tuple(stored["first"]):
            raise ValueError(f"its first lags {stored['first']} must be whole numbers")
        return cls(factors, first)


def cropped(values: np.ndarray, margins: Sequence[tuple[int, int]]) -> np.ndarray:
    spans = zip(margins, values.shape, strict=True)
    return values[tuple(slice(before, n - after) for (before, after), n in spans)]


def on_common_lags(kernels: Sequence[Taps]) -> list[Taps]:
    """The kernels, padded with zeros so that all have the same lags."""
    before, after = np.max([taps.margins for taps in kernels], axis=0).T[::-1]
    first = tuple((-before).tolist())

    def padded(taps: Taps, axis: int) -> np.ndarray:
        ends = taps.first[axis] - first[axis], after[axis] - taps.lags(axis)[-1]
        return np.pad(taps.factors[axis], (ends, (0, 0)))

    return [Taps(tuple(padded(taps, axis) for axis in range(3)), first) for taps in kernels]


def mixture(kernels: Sequence[Taps], weights: Any) -> Taps:
    """The weighted sum of kernels, as one kernel with all their terms."""
    alike = on_common_lags(kernels)
    factors = [np.hstack([taps.factors[axis] for taps in alike]) for axis in range(3)]
    factors[0] = factors[0] * np.repeat(weights, [taps.rank for taps in alike])
    return Taps(tuple(factors), alike[0].first)
