"""What a kernel holds, behind the public type."""

from dataclasses import dataclass

import numpy as np

from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps, on_common_lags

MAX_SUPPORT = 1025
KEPT = "light_scale"  # the name under which ``kept`` is stored


@dataclass(frozen=True, eq=False)
class Terms:
    taps: tuple[Taps, ...]  # one per channel
    axes: tuple[str | None, ...]  # the name of each of the three factors; None pads a flat kernel
    order: tuple[str, ...]  # every dimension, in the order of the volume
    channel: str | None = None
    spacing: tuple[float | None, ...] = (None, None, None)  # metres between lags
    error: float = 0.0
    notes: tuple[str, ...] = ()
    # Empty, or one per channel, by the volume's own indices. ``taps`` then holds in the middle.
    variations: tuple[Variation | None, ...] = ()
    # Empty, or one per channel: scales restored light, where a PSF's haze has no end and so no sum.
    kept: tuple[float, ...] = ()

    def kept_in(self, channel: int) -> float:
        return self.kept[channel] if self.kept else 1.0

    def variation(self, channel: int) -> Variation | None:
        return self.variations[channel] if self.variations else None

    @property
    def varies(self) -> tuple[str, ...]:
        axes = {self.axes[axis] for some in filter(None, self.variations) for axis in some.axes}
        return tuple(dim for dim in self.order if dim in axes)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.order if dim in self.axes)

    @property
    def rank(self) -> int:
        return max(taps.rank for taps in self.taps)

    def lags(self, axis: int) -> np.ndarray:
        """Wide enough for every channel."""
        ends = np.concatenate([taps.lags(axis) for taps in self.taps])
        return np.arange(ends.min(), ends.max() + 1)

    def padded(self) -> list[Taps]:
        """The channels' kernels on the same lags and with the same rank."""
        return [
            Taps(tuple(np.pad(f, ((0, 0), (0, self.rank - t.rank))) for f in t.factors), t.first)
            for t in on_common_lags(self.taps)
        ]
