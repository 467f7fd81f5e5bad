"""Blurs that change over a volume: kernels blended by place, or one for each frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np

from bigcp.numerics.operators.blend import Blend
from bigcp.numerics.operators.convolution import is_dense
from bigcp.numerics.operators.fourier import Fourier, fourier_bytes
from bigcp.numerics.operators.operator import Operator, Shape, as_block
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps, mixture, on_common_lags


@dataclass(frozen=True, eq=False)
class Field(Blur):
    """A blur that varies, k(s) = Σ_r w_r(s) · k_r, with weights that are linear between knots."""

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
        """A blur that varies along the first axis, with each kernel at its own plane."""
        knots = (np.asarray(planes, float), np.zeros(1), np.zeros(1))
        return cls(tuple(kernels), knots, np.eye(len(kernels))[:, None, None], shape)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, knots in enumerate(self.knots) if len(knots) > 1)

    @cached_property
    def envelope(self) -> Taps:
        return mixture(self.kernels, np.full(len(self.kernels), 1 / len(self.kernels)))

    @property
    def middle(self) -> Taps:
        return self.at([n // 2 for n in self.shape])

    @property
    def extremes(self) -> tuple[Taps, ...]:
        return self.kernels

    def at(self, index: Sequence[int]) -> Taps:
        weights = np.einsum(
            "i,j,k,ijkr->r", *(s[0] for s in self._shares(index, (1, 1, 1))), self.weights
        )
        used = np.flatnonzero(weights > 1e-9)
        return mixture([self.kernels[r] for r in used], weights[used])

    def on(self, corner: Shape, shape: Shape) -> Operator:
        operator = self._operator(corner, shape)
        operator.extremes = self.extremes
        return operator

    def _operator(self, corner: Shape, shape: Shape) -> Operator:
        shares, terms = self._shares(corner, shape), []
        if self._shares_spectra:
            weights = (shares[0] @ self.weights[:, 0, 0]).T
            used, kernels = np.flatnonzero(weights.any(axis=1)), on_common_lags(self.kernels)
            operator = Fourier([kernels[r] for r in used], weights[used], shape)
            operator.norms = as_block([taps.norm() for taps in kernels] @ weights)[:, None, None]
            return operator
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
            terms.append((taps, tuple(box), as_block(weights)))
        return Blend(terms, shape, self.envelope)

    def peak_bytes(self, sharp: Shape) -> int:
        """The operator's peak memory: one set of spectra, or a blend's arrays, weights, spectra."""
        support, count = self.envelope.shape, len(self.kernels)
        if self._shares_spectra:
            return fourier_bytes(sharp, support, count)
        dense = sum(is_dense(taps.shape, taps.rank) for taps in self.kernels)
        spectra = (min(dense, 3) if self.axes == (0,) else dense) * fourier_bytes(sharp, support, 1)
        weights = count * prod(sharp[axis] for axis in self.axes)
        return 4 * (4 * prod(np.add(sharp, support).tolist()) + weights) + spectra

    @property
    def _shares_spectra(self) -> bool:
        """Whether these are PSFs by depth, of which the two at each plane cost more than an FFT."""
        dense = any(is_dense(taps.shape, 2 * taps.rank) for taps in self.kernels)
        return dense and self.axes == (0,) and not self.is_planar

    def flipped(self) -> Self:
        """The blur for the volume with its first axis reversed."""
        knots = (self.shape[0] - 1 - self.knots[0][::-1], *self.knots[1:])
        return replace(self, knots=knots, weights=self.weights[::-1])

    def _shares(self, corner: Sequence[int], shape: Shape) -> list[np.ndarray]:
        """Each knot's share in each position, per axis; a single row where nothing changes."""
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
class Frames(Blur):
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

    @property
    def middle(self) -> Taps:
        return self.at([self.shape[0] // 2])

    def at(self, index: Sequence[int]) -> Taps:
        return self.rows(index[0], 1)[0]

    def rows(self, start: int, count: int) -> list[Taps]:
        start = self.shape[0] - start - count if self.backwards else start
        dense = np.asarray(self.table[start : start + count], float)[:: 1 - 2 * self.backwards]
        return [planar_terms(taps, self.most_terms)[0] for taps in dense]

    def on(self, corner: Shape, shape: Shape) -> Operator:
        plane, whole = tuple(slice(0, n) for n in shape[1:]), np.ones((1, 1, 1), np.float32)
        kernels = enumerate(self.rows(corner[0], shape[0]))
        terms = [(taps, (slice(n, n + 1), *plane), whole) for n, taps in kernels]
        return Blend(terms, shape, self.envelope)

    def peak_bytes(self, sharp: Shape) -> int:
        """The operator's peak memory: a blend's arrays, and each frame's and kernel's spectra."""
        return 4 * 2 * prod(sharp) + fourier_bytes(sharp, (1, 1, 1), sharp[0])

    def flipped(self) -> Self:
        return replace(self, backwards=not self.backwards)

    def to_dict(self) -> dict[str, Any]:
        """The blur as JSON, but for its table of kernels, which is stored apart."""
        return {name: value for name, value in vars(self).items() if name != "table"}


Variation = Field | Frames
