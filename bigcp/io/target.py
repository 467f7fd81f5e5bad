"""What a format's writer is told: where to write, in which type, and with which record."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from bigcp.errors import InputError
from bigcp.io import cf
from bigcp.io import record as records
from bigcp.io.packing import Packing
from bigcp.location import Location


@dataclass(frozen=True)
class Target:
    file: Location
    packing: Packing
    record: records.Record
    dtype: DTypeLike | None  # as it was asked for
    pieces: Location | None = None  # holds a video's first frames, encoded

    @classmethod
    def of(
        cls,
        volume: xr.DataArray,
        file: Location,
        dtype: DTypeLike | None,
        record: Mapping[str, Any] | None = None,
    ) -> "Target":
        marker = records.stamped(cf.jsonable(record or {}), complete=True)
        return cls(file, Packing.for_output(volume, dtype), marker, dtype)

    @property
    def path(self) -> Path:
        """All formats but zarr are written to a local draft."""
        return Path(self.file.url)

    def marker(self, more: Mapping[str, Any] | None = None) -> str:
        """The record, with a format's own additions, as one line of ASCII."""
        return json.dumps(records.packed({**self.record, **(more or {})}))

    def refuse_packing(self, what: str, *, scale: bool = False, fill: bool = False) -> None:
        """Refuse values that a format with no scale, or no no-data value, would misstate."""
        if scale and self.packing.is_scaled:
            lacks = "scale and offset"
        elif fill and self.packing.missing:
            lacks = "no-data value"
        else:
            return
        raise InputError(
            f"{what} cannot record the {lacks} that the volume needs as {self.packing.dtype}; "
            "use --dtype float32, or write .zarr or .nc"
        )

    def refuse_types(self, what: str, allowed: str) -> None:
        """``allowed`` lists NumPy's names, with spaces between."""
        if self.packing.dtype.name not in allowed.split():
            raise InputError(
                f"{what} cannot store {self.packing.dtype}; "
                f"pass --dtype with one of: {', '.join(allowed.split())}"
            )
