"""Between a volume's coordinates and the axis letters and voxel sizes of imaging formats."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.labels.kinds import UNKNOWN, kinds_of
from bigcp.labels.units import DURATIONS, LENGTHS, unit_name
from bigcp.labels.units import unit_symbol as unit_symbol

_LETTERS = {"time": "T", "channel": "C", "band": "C", "z": "Z", "y": "Y", "x": "X"}


@dataclass(frozen=True)
class Spacing:
    """An even axis: ``start + step * index``, in ``unit`` where that is known."""

    step: float
    start: float = 0.0
    unit: str | None = None

    def coordinate(self, dim: Hashable, length: int) -> xr.Variable:
        """The ``step`` attribute keeps the exact figure, and the thickness of a single slice."""
        attrs = {"step": self.step} | ({"units": self.unit} if self.unit else {})
        return xr.Variable((dim,), self.start + self.step * np.arange(length, dtype=float), attrs)

    def to(self, unit: str) -> "Spacing | None":
        """The same axis in another unit; None if it measures something else."""
        for table in (LENGTHS, DURATIONS):
            if self.unit in table and unit in table:
                ratio = table[self.unit][0] / table[unit][0]
                return Spacing(self.step * ratio, self.start * ratio, unit)
        return None


def spacing_of(volume: xr.DataArray, dim: Hashable) -> Spacing | None:
    """The spacing of ``dim``, or None if it has no evenly spaced numbers."""
    if dim not in volume.coords:
        return None
    coord = volume.coords[dim]
    values, unit = coord.values, unit_name(coord.attrs.get("units"))
    if values.dtype.kind in "mM":
        values, unit = (values - values[0]) / np.timedelta64(1, "s"), "second"
    if values.dtype.kind not in "iuf":
        return None
    values, noted = values.astype(float), coord.attrs.get("step")
    noted = float(noted) if isinstance(noted, int | float | np.number) and noted else None
    if values.size == 1:
        return Spacing(noted, float(values[0]), unit) if noted else None
    step = float(values[-1] - values[0]) / (values.size - 1)
    # Coordinates that were stored as float32 are even only to their own precision.
    slack = max(1e-3 * abs(step), 4e-7 * np.abs(values).max() * (coord.dtype == np.float32))
    if not step or not np.allclose(np.diff(values), step, rtol=0, atol=slack):
        return None
    exact = noted if noted and np.isclose(noted, step, rtol=1e-7, atol=0) else step
    return Spacing(exact, float(values[0]), unit)


def calibrate(volume: xr.DataArray, dim: Hashable, spacing: Spacing | None) -> None:
    """Give ``dim`` its coordinate, if the volume has that axis and the figures make sense."""
    if spacing and dim in volume.dims and spacing.step and np.isfinite(spacing.step):
        volume.coords[dim] = spacing.coordinate(dim, volume.sizes[dim])


def letter_of(volume: xr.DataArray, dim: Hashable) -> str | None:
    """T, C (channel or band), Z, Y or X, where the labels say so."""
    return _LETTERS.get(kinds_of(volume)[str(dim)])


def repeats(volume: xr.DataArray) -> list[Hashable]:
    """The dimensions that count separate volumes, such as the positions of a stage."""
    kinds = kinds_of(volume)
    return [dim for dim in volume.dims if kinds[str(dim)] == "batch" and volume.sizes[dim] > 1]


def is_no_depth(volume: xr.DataArray, dim: Hashable | None) -> bool:
    """Whether the labels say that this dimension, which `arrange` gave to Z, is something else."""
    return (
        dim in volume.dims
        and volume.sizes[dim] > 1
        and kinds_of(volume)[str(dim)] not in ("z", UNKNOWN)
    )


def arrange(volume: xr.DataArray, order: str, what: str) -> dict[str, Hashable]:
    """The dimension behind each letter of ``order`` that the volume has, in that order.

    The last unlabelled axes become X, Y and Z, never T. Bands stand in for absent channels.
    Further axes of length one are left out.
    """
    found: dict[str, Hashable] = {}
    rest = []
    for dim in volume.dims:
        letter = letter_of(volume, dim)
        if letter and letter in order and letter not in found:
            found[letter] = dim
        else:
            rest.append(dim)
    rest.sort(key=lambda dim: letter_of(volume, dim) is None)
    free = [letter for letter in "XYZ" if letter in order and letter not in found]
    if len(rest) > len(free):
        rest = [dim for dim in rest if volume.sizes[dim] > 1]
    found.update(zip(free, reversed(rest), strict=False))
    if len(rest) > len(free) or not {"X", "Y"} <= set(found):
        raise InputError(
            f"{what} has the axes {', '.join(order.lower())}, and the volume's dimensions "
            f"{dict(volume.sizes)} do not map onto them; name them with --dims, or write .zarr"
        )
    return {letter: found[letter] for letter in order if letter in found}


def in_order(volume: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """``volume`` with just these dimensions; the others must have length one."""
    return volume.isel({dim: 0 for dim in volume.dims if dim not in dims}).transpose(*dims)


def channel_names(volume: xr.DataArray, dim: Hashable | None) -> list[str] | None:
    for name in (dim, "band_name"):
        coord = volume.coords.get(name) if name in volume.coords else None
        if coord is not None and coord.dims == (dim,) and coord.dtype.kind in "OUST":
            return [str(label) for label in coord.values]
    return None
