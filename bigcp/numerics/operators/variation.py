"""How a kernel changes over a volume. It depends on the place alone, never on the block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bigcp.numerics.operators.blend import Blend, Part
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps, mixture

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Field:
    """k(s) = Σ_r w_r(s) · k_r. The weights are given at knots, and are linear between them."""

    kernels: tuple[Taps, ...]
    knots: tuple[np.ndarray, ...]  # rising positions along each axis; one where nothing changes
    weights: np.ndarray  # (*knots, kernels); they sum to 1 at each knot
    shape: Shape  # of the volume

    def __post_init__(self) -> None:
        if self.weights.shape != (*map(len, self.knots), len(self.kernels)):
            raise ValueError("it needs a weight for each kernel at each knot")
        if len(self.shape) != 3 or any((np.diff(knots) <= 0).any() for knots in self.knots):
            raise ValueError("it needs rising knots along each of three axes")
        if not (np.allclose(self.weights.sum(axis=-1), 1) and self.weights.min() >= 0):
            raise ValueError("its weights must be shares of 1")

    @classmethod
    def along_first(cls, kernels: Sequence[Taps], planes: Any, shape: Shape) -> Self:
        """Each kernel holds at its plane."""
        knots = (np.asarray(planes, float), np.zeros(1), np.zeros(1))
        return cls(tuple(kernels), knots, np.eye(len(kernels))[:, None, None], shape)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, knots in enumerate(self.knots) if len(knots) > 1)

    @property
    def envelope(self) -> Taps:
        """A kernel on all the lags that any place uses."""
        return mixture(self.kernels, np.full(len(self.kernels), 1 / len(self.kernels)))

    def at(self, index: Sequence[int]) -> Taps:
        weights = np.einsum(
            "i,j,k,ijkr->r", *(s[0] for s in self._shares(index, (1, 1, 1))), self.weights
        )
        used = np.flatnonzero(weights > 1e-9)
        return mixture([self.kernels[r] for r in used], weights[used])

    def on(self, corner: Sequence[int], shape: Shape) -> Blend:
        shares, parts = self._shares(corner, shape), []
        for taps, at_knots in zip(self.kernels, np.moveaxis(self.weights, -1, 0), strict=True):
            reached = [
                np.flatnonzero(share @ np.moveaxis(at_knots, axis, 0).any(axis=(1, 2)))
                for axis, share in enumerate(shares)
            ]
            if not all(map(len, reached)):
                continue
            box = [slice(int(r[0]), int(r[-1]) + 1) for r in reached]
            own = [share[span] for share, span in zip(shares, box, strict=True)]
            weights = np.einsum("ai,bj,ck,ijk->abc", *own, at_knots, optimize=True)
            box = [box[n] if n in self.axes else slice(0, shape[n]) for n in range(3)]
            parts.append(Part(taps, tuple(box), np.ascontiguousarray(weights, np.float32)))
        return Blend(parts, shape, self.envelope.margins)

    def flipped(self) -> Self:
        """For the volume with its first axis reversed."""
        knots = (self.shape[0] - 1 - self.knots[0][::-1], *self.knots[1:])
        return replace(self, knots=knots, weights=self.weights[::-1])

    def _shares(self, corner: Sequence[int], shape: Shape) -> list[np.ndarray]:
        """For each axis, (positions, knots); a single row where nothing changes."""
        places = [corner[n] + np.arange(shape[n] if n in self.axes else 1) for n in range(3)]
        return [
            np.array([np.interp(along, knots, unit) for unit in np.eye(len(knots))]).T
            for along, knots in zip(places, self.knots, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        used = np.flatnonzero(self.weights)
        return {
            "shape": list(self.shape),
            "kernels": [taps.to_dict() for taps in self.kernels],
            "knots": [knots.tolist() for knots in self.knots],
            "weights": {"at": used.tolist(), "values": self.weights.ravel()[used].tolist()},
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        kernels = tuple(map(Taps.from_dict, stored["kernels"]))
        knots = tuple(np.array(along, float).reshape(len(along)) for along in stored["knots"])
        weights = np.zeros((*map(len, knots), len(kernels)))
        weights.flat[list(map(int, stored["weights"]["at"]))] = stored["weights"]["values"]
        return cls(kernels, knots, weights, tuple(map(int, stored["shape"])))


@dataclass(frozen=True, eq=False)
class Frames:
    """A kernel in the plane for each frame. Only the rows that are asked for are read."""

    table: Any  # (frames, side, side), centred: a NumPy or a zarr array
    shape: Shape  # of the volume
    reach: int  # the longest lag of any frame
    most_terms: int | None = None
    backwards: bool = False

    @property
    def axes(self) -> tuple[int, ...]:
        return (0,)

    @property
    def envelope(self) -> Taps:
        flat = np.ones(2 * self.reach + 1)
        return Taps.separable([[1.0], flat, flat]).normalised()

    def at(self, index: Sequence[int]) -> Taps:
        return self.rows(index[0], 1)[0]

    def rows(self, start: int, count: int) -> list[Taps]:
        start = self.shape[0] - start - count if self.backwards else start
        dense = np.asarray(self.table[start : start + count], float)[:: 1 - 2 * self.backwards]
        return [planar_terms(taps, self.most_terms)[0] for taps in dense]

    def on(self, corner: Sequence[int], shape: Shape) -> Blend:
        plane, whole = tuple(slice(0, n) for n in shape[1:]), np.ones((1, 1, 1), np.float32)
        kernels = enumerate(self.rows(corner[0], shape[0]))
        parts = [Part(taps, (slice(n, n + 1), *plane), whole) for n, taps in kernels]
        return Blend(parts, shape, self.envelope.margins)

    def flipped(self) -> Self:
        return replace(self, backwards=not self.backwards)

    def to_dict(self) -> dict[str, Any]:
        """All but the table."""
        return {name: value for name, value in vars(self).items() if name != "table"}


Variation = Field | Frames


def middle(variation: Variation) -> Taps:
    return variation.at([n // 2 for n in variation.shape])
