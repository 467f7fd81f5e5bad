"""The total light of a channel before and after, and what its output could not hold."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import kernel, reads

_NOTABLE = 0.05
_PIECE = 2**16  # values, which stay in the cache
_LEAST_BASE = 0.25  # of the summed sizes: a total of signed values may be next to nothing


def sums(values: np.ndarray, dark: float) -> np.ndarray:
    """The count of the known values, their total above the dark level, and that of their sizes."""
    total = np.zeros(3)
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    usage: Any = ["readonly", "contig"]
    pieces: Any = np.nditer(values, flags, usage, "f8", casting="same_kind", buffersize=_PIECE)
    for piece in pieces:
        total += _sums(piece, dark)
    return total


@kernel(reads(1, types.float64), types.float64)
def _sums(values: Any, dark: float) -> tuple[float, float, float]:
    count = total = size = 0.0
    for n in range(len(values)):
        is_known = abs(values[n]) < np.inf
        light = values[n] - dark if is_known else 0.0
        count, total, size = count + is_known, total + light, size + abs(light)
    return count, total, size


@dataclass(frozen=True)
class Light:
    """Totals of the values less ``dark``, in the data's units."""

    before: float
    after: float
    dark: float = 0.0
    size: float = 0.0  # the total before, with no regard to sign
    clipped: int = 0  # voxels that the output's type could not hold
    voxels: int = 0
    is_sampled: bool = False

    @classmethod
    def of(cls, before: np.ndarray, after: np.ndarray, dark: float, clipped: int = 0) -> Self:
        """From two ``sums``."""
        return cls(
            float(before[1]), float(after[1]), dark, float(before[2]), clipped, int(before[0])
        )

    @property
    def has_a_ratio(self) -> bool:
        return abs(self.before) > _LEAST_BASE * self.size

    def words(self) -> str:
        ratio = f" ({self.after / self.before:.3f} times)" if self.has_a_ratio else ""
        clipped = f"; {self.clipped:,} voxels clipped" * bool(self.clipped)
        return f"{self.before:.5g} before, {self.after:.5g} after{ratio}{self._where}{clipped}"

    @property
    def _where(self) -> str:
        return f", above {self.dark:.4g}" * bool(self.dark) + ", in a sample" * self.is_sampled

    def notes(self, is_spread: bool) -> list[str]:
        """``is_spread`` says that the blur carries light far, as a lens's does."""
        notes = []
        if abs(self.after - self.before) > _NOTABLE * max(
            abs(self.before), _LEAST_BASE * self.size
        ):
            change = f"went from {self.before:.4g} to {self.after:.4g}"
            if self.before > 0:
                change = f"is {self.after / self.before:.2f} times the input's"
            above = " above the dark level" * bool(self.dark) + " in a sample" * self.is_sampled
            why = ", since the PSF moves light across the volume's faces" * (
                is_spread and not self.clipped
            )
            notes.append(
                f"The total light{above} {change}{why}. Compare intensities only between results "
                "that were made alike."
            )
        if self.clipped:
            notes.append(
                f"{self.clipped:,} of {self.voxels:,} voxels lay outside the range of the output's "
                "type, and were clipped; an output of floats keeps them."
            )
        return notes
