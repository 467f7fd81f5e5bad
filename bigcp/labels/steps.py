"""What a coordinate says about the steps along its dimension."""

import numpy as np
import xarray as xr

from bigcp.labels.units import metres, unit_name

# Loose enough for time stamps rounded to the millisecond; calendar months differ by more.
_EVEN_WITHIN = 0.05
_HOUR = 3600  # seconds


def steps(volume: xr.DataArray, dim: str | None) -> np.ndarray:
    """The differences between neighbouring labels; empty if they are no numbers or dates."""
    if dim is None or dim not in volume.coords:
        return np.empty(0)
    index = volume.indexes.get(dim)
    values = index.asi8 if isinstance(index, xr.CFTimeIndex) else volume.coords[dim].values
    if values.dtype.kind in "Mm":
        return np.diff(values) / np.timedelta64(1, "s")
    return np.diff(values.astype(np.float64)) if values.dtype.kind in "iuf" else np.empty(0)


def are_even(differences: np.ndarray) -> bool:
    if not differences.size:
        return True
    typical = np.median(differences)
    return bool(np.all(np.abs(differences - typical) <= _EVEN_WITHIN * abs(typical)))


def is_dated(volume: xr.DataArray, dim: str | None) -> bool:
    """Whether the frames along ``dim`` are scenes of different days, which no motion links."""
    labels = volume.coords.get(dim)
    if labels is None or labels.dtype.kind not in "MO":
        return False
    gaps = np.abs(steps(volume, dim)) / _per_second(labels)
    return bool(gaps.size and np.median(gaps) > _HOUR)


def _per_second(dates: xr.DataArray) -> float:
    """The units of their ``steps``: cftime counts µs."""
    return 1e6 if dates.dtype.kind == "O" else 1


def pitch(volume: xr.DataArray, dim: str | None) -> tuple[float, str] | None:
    """The distance between samples and its unit, as the coordinate has them. Dates give seconds."""
    differences = steps(volume, dim)
    if not differences.size or not are_even(differences) or not differences.mean():
        return None
    step, coordinate = abs(float(differences.mean())), volume.coords[dim]
    if coordinate.dtype.kind in "MmO":
        return step / _per_second(coordinate), "second"
    unit = str(coordinate.attrs.get("units") or "").partition(" since ")[0]
    return (step, unit) if unit_name(unit) else None


def voxel_size(volume: xr.DataArray, dim: str | None) -> float | None:
    """The distance between samples in metres, where it is known."""
    differences = steps(volume, dim)
    if not differences.size or not are_even(differences):
        return None
    size = metres(volume.coords[dim].attrs.get("units"))
    return abs(float(differences.mean())) * (size or 0) or None
