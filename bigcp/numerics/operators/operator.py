"""A blur on one block, as a linear map with its adjoint."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bigcp.numerics.psf.cp import Taps, cropped

Shape = tuple[int, ...]


class Operator(ABC):
    """A blur's linear map A, from a sharp block with ``margins`` to an observed one of ``shape``.

    The solvers' steps are made of ``forward`` and ``adjoint``, unless a subclass fuses them.
    """

    nominal = Taps.identity()  # the blur's nominal kernel
    extremes: tuple[Taps, ...] = (nominal,)  # the blur's; a point stands for unknown ones
    norms: np.ndarray | None = None  # ‖k‖₂ at each place, if it varies; it broadcasts

    def __init__(self, shape: Shape, margins: tuple[tuple[int, int], ...]) -> None:
        self.shape, self.margins = tuple(shape), margins
        self.sharp_shape = tuple(n + sum(ends) for n, ends in zip(shape, margins, strict=True))

    @abstractmethod
    def forward(self, sharp: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, residual: np.ndarray) -> np.ndarray: ...

    def misfit(self, sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The residual g − Au, and 0 where g is missing. It is valid until the next call."""
        misfit = self.forward(sharp)
        np.subtract(observed, misfit, out=misfit)
        np.copyto(misfit, 0, where=np.isnan(misfit))
        return misfit

    def descend(self, sharp: np.ndarray, misfit: np.ndarray, step: float) -> None:
        """Take a gradient step, u += step · Aᵀ misfit, for the array that ``misfit`` gave last."""
        pull = self.adjoint(misfit)
        pull *= np.float32(step)
        sharp += pull

    def forward_squared(self, amplitude: np.ndarray) -> np.ndarray:
        """The blurred light A(s²), each plane at the start of a row; valid until the next call."""
        return as_rows(self.forward(np.square(amplitude)))

    def adjoint_rows(self, rows: np.ndarray) -> np.ndarray:
        """The adjoint Aᵀ of the rows that ``forward_squared`` gave last, as such rows."""
        return as_rows(self.adjoint(rows.reshape(self.shape)))

    def crop(self, sharp: np.ndarray) -> np.ndarray:
        """The part of a sharp block that lies on the observed grid."""
        return cropped(sharp, self.margins)

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Values that broadcast over the observed grid, repeated out into the margins."""
        grid = np.subtract(self.sharp_shape, np.sum(self.margins, axis=1))
        return np.pad(np.broadcast_to(values, tuple(grid)), self.margins, mode="edge")


def as_block(values: Any, shape: Shape | None = None) -> np.ndarray:
    """The values as contiguous float32. Compiled loops check no index, so ``shape`` is enforced."""
    if shape and values.shape != shape:
        raise ValueError(f"the block must be {shape}, not {values.shape}")
    return np.ascontiguousarray(values, np.float32)


def as_rows(block: np.ndarray, shape: Shape | None = None) -> np.ndarray:
    """A block as writable float32 rows, one for each plane."""
    return np.require(as_block(block, shape), requirements="W").reshape(len(block), -1)
