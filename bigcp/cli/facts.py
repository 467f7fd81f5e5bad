"""What the commands say of a volume and a result: to people, and as JSON."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from bigcp.bars.words import duration
from bigcp.cli.terminal import Facts
from bigcp.io import selection
from bigcp.io.formats.zarr.plate import Plate
from bigcp.jobs.forecast import Forecast
from bigcp.kernel import CPKernel, to_json
from bigcp.labels import Layout
from bigcp.labels.units import length_text
from bigcp.location import Location
from bigcp.result import Result, light_of


def notes(sentences: Iterable[str]) -> Facts:
    return [("note", note) for note in sentences]


def needs(forecast: Forecast) -> Facts:
    threads = f"{forecast.threads} thread{'s' * (forecast.threads > 1)}"
    disk = [
        *([f"about {_roughly(forecast.mp4_bytes)} for an mp4"] if forecast.mp4_bytes else []),
        f"about {_roughly(forecast.zarr_bytes)} for a zarr output",
        f"up to {_roughly(forecast.file_bytes)} for another format",
    ]
    return [
        ("whole run", f"about {duration(forecast.seconds)} on {threads}"),
        ("disk", "\n".join(disk)),
    ]


def _roughly(size: int) -> str:
    """
    >>> _roughly(450_772_000), _roughly(1_290_000)
    ('430 MiB', '1.2 MiB')
    """
    number, unit = format_bytes(size).split()
    return f"{float(f'{float(number):.2g}'):g} {unit}"


def about(path: str, volume: xr.DataArray, layout: Layout, plate: Plate | None) -> Facts:
    facts = described(path, volume, layout, plate)
    name = f" ({volume.name})" if volume.name and str(volume.name) not in path else ""
    sizes = [f"{dim} {length_text(metres)}" for dim, metres in facts["voxel_size_m"].items()]
    ranges = volume.encoding.get(selection.KEY)
    return [
        ("input", f"{facts['input']}{name}, {facts['dtype']}, {format_bytes(facts['bytes'])}"),
        *([("selected", selection.spelled(ranges))] if ranges else []),
        *([("plate", _fields(plate))] if plate else []),
        ("dimensions", "\n".join(layout.describe())),
        *([("voxel size", ", ".join(sizes))] if sizes else []),
    ]


def described(
    path: str, volume: xr.DataArray, layout: Layout, plate: Plate | None
) -> dict[str, Any]:
    stored = np.dtype(volume.encoding.get("dtype", volume.dtype))
    return {
        "input": str(Location.of(path)),
        "variable": volume.name and str(volume.name),
        "dtype": stored.name,
        "bytes": volume.size * stored.itemsize,
        "sizes": dict(volume.sizes),
        "roles": {dim: layout.role_of(dim) for dim in layout.order},
        "voxel_size_m": {d: m for d, m in zip(layout.axes, layout.spacing, strict=True) if m},
        **({"fields": plate.fields} if plate else {}),
    }


def _fields(plate: Plate) -> str:
    first, *more = plate.fields
    return f"{len(plate.fields)} fields; the first, {first}, is described" if more else first


def learnt(result: Result, kernel: CPKernel | None = None) -> dict[str, Any]:
    return {
        "noise": np.asarray(result.noise).tolist(),
        "alpha": np.asarray(result.alpha).tolist(),
        "kernel": to_json(kernel or result.kernel),
        "resolution": {name: v.values.tolist() for name, v in result.resolution.variables.items()},
        "methods": result.methods,
        **own(result),
    }


def own(result: Result) -> dict[str, Any]:
    """What differs between files that share their settings."""
    return {
        "sensor": {name: part.values.tolist() for name, part in result.sensor.items()},
        "light": [light and asdict(light) for light in light_of(result)],
        "notes": result.notes,
    }
