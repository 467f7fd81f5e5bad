"""A blur on one block, as a linear map with its adjoint."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

Shape = tuple[int, ...]


class Operator(ABC):
    """A, onto an observed block of ``shape``, from a sharp one that has these ``margins``.

    The solvers' steps are made of ``forward`` and ``adjoint``, unless a subclass fuses them.
    """

    norm = 1.0  # ‖k‖₂ of the blur's nominal kernel
    norms: np.ndarray | None = None  # ‖k‖₂ at each place, if it varies; it broadcasts

    def __init__(self, shape: Shape, margins: tuple[tuple[int, int], ...]) -> None:
        self.shape, self.margins = tuple(shape), margins
        self.sharp_shape = tuple(n + sum(ends) for n, ends in zip(shape, margins, strict=True))

    @abstractmethod
    def forward(self, sharp: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, residual: np.ndarray) -> np.ndarray: ...

    def misfit(self, sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """g − Au, and 0 where g is missing. It is valid until the next call."""
        misfit = self.forward(sharp)
        np.subtract(observed, misfit, out=misfit)
        np.copyto(misfit, 0, where=np.isnan(misfit))
        return misfit

    def descend(self, sharp: np.ndarray, misfit: np.ndarray, step: float) -> None:
        """u += step · Aᵀ misfit, for the array that ``misfit`` gave last."""
        pull = self.adjoint(misfit)
        pull *= np.float32(step)
        sharp += pull

    def forward_squared(self, amplitude: np.ndarray) -> np.ndarray:
        """A(s²), with each plane at the start of one row. It is valid until the next call."""
        return as_rows(self.forward(np.square(amplitude)))

    def adjoint_rows(self, rows: np.ndarray) -> np.ndarray:
        """Aᵀ of the rows that ``forward_squared`` gave last, as such rows."""
        return as_rows(self.adjoint(rows.reshape(self.shape)))

    def crop(self, sharp: np.ndarray) -> np.ndarray:
        """The part of a sharp block that lies on the observed grid."""
        spans = zip(self.margins, sharp.shape, strict=True)
        return sharp[tuple(slice(before, n - after) for (before, after), n in spans)]

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Values that broadcast over that part, repeated out into the margins."""
        grid = np.subtract(self.sharp_shape, np.sum(self.margins, axis=1))
        return np.pad(np.broadcast_to(values, tuple(grid)), self.margins, mode="edge")


def as_block(values: Any, shape: Shape | None = None) -> np.ndarray:
    """Contiguous float32. The compiled loops check no index, so any other ``shape`` is refused."""
    if shape and values.shape != shape:
        raise ValueError(f"the block must be {shape}, not {values.shape}")
    return np.ascontiguousarray(values, np.float32)


def as_rows(block: np.ndarray, shape: Shape | None = None) -> np.ndarray:
    """A writable float32 row for each plane."""
    return np.require(as_block(block, shape), requirements="W").reshape(len(block), -1)
