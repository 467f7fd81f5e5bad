"""Lengths along a dimension, in the units of its coordinate."""

from dataclasses import dataclass
from typing import Self

import xarray as xr

from bigcp.labels.steps import are_even, pitch, steps
from bigcp.labels.units import unit_name, unit_symbol

SAMPLES = "samples"


@dataclass(frozen=True)
class Ruler:
    """The size of one sample. Without an evenly spaced coordinate, samples are counted."""

    step: float = 1.0
    units: str = SAMPLES  # as the coordinate spells them; empty if it has none

    @classmethod
    def along(cls, volume: xr.DataArray, dim: str | None) -> Self:
        if found := pitch(volume, dim):
            return cls(*found)
        gaps = steps(volume, dim)
        step = abs(float(gaps.mean())) if gaps.size and are_even(gaps) else 0
        return cls(step, "") if step not in (0, 1) else cls()

    @property
    def symbol(self) -> str:
        if self.units.lower().startswith("degree"):  # whether north or east
            return "degrees"
        return unit_symbol(unit_name(self.units)) or self.units or "coordinate units"

    def text(self, samples: float) -> str:
        """
        >>> Ruler(0.13, "micrometer").text(2.4), Ruler(1000, "m").text(2.446), Ruler().text(1.5)
        ('0.312 µm', '2450 m', '1.5 samples')
        """
        text = f"{float(f'{samples * self.step:.3g}'):g} {self.symbol}"
        return "1 sample" if text == f"1 {SAMPLES}" else text
