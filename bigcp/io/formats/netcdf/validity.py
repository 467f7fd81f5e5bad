"""NetCDF's two further ways to mark data as missing: a valid range, and the default fill."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bigcp.io import cf
from bigcp.io.packing import Packing

# What a value that was never written reads as. Bytes have none that counts as missing.
_DEFAULT_FILL = {
    "int16": -(2**15) + 1,
    "int32": -(2**31) + 1,
    "int64": -(2**63) + 2,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
    "float32": 15 * 2.0**119,
    "float64": 15 * 2.0**119,
}


def packing_of(dtype: np.dtype, attrs: Mapping[str, Any], is_ours: bool = False) -> Packing:
    """What bigcp wrote is whole: it has a ``_FillValue`` wherever something is missing."""
    stated = Packing.from_cf(dtype, attrs)
    if is_ours or stated.dtype.kind not in "iuf":
        return stated
    valid, marks = valid_range(attrs, stated), list(stated.missing)
    if "_FillValue" not in attrs and stated.dtype.kind == dtype.kind:
        marks += [_DEFAULT_FILL[dtype.name]] if dtype.name in _DEFAULT_FILL else []
    if valid and stated.dtype.kind != "f":
        limits = np.iinfo(stated.dtype)
        outside = [end for end in (limits.min, limits.max) if not valid[0] <= end <= valid[1]]
        valid, marks = valid if outside else None, marks or [*outside[:1]]
    is_implied = bool(marks) and not stated.missing
    return replace(stated, missing=tuple(marks), valid=valid, is_implied=is_implied)


def valid_range(attrs: Mapping[str, Any], packing: Packing) -> tuple[float, float] | None:
    """In stored units. CF wants it so, but older files give floats for the unpacked values."""
    ends = [-np.inf, np.inf]
    for key, places in zip(cf.RANGES, ([0], [1], [0, 1]), strict=True):
        said = np.ravel(cf.unsigned(attrs.get(key, []), packing.dtype))
        if said.dtype.kind not in "iuf" or said.size != len(places) or np.isnan(said).any():
            continue
        if said.dtype.kind == "f" and packing.dtype.kind != "f" and packing.is_scaled:
            said = np.rint((said.astype(float) - packing.offset) / packing.scale)
            places = [1 - place for place in places] if packing.scale < 0 else places
        for place, end in zip(places, said.tolist(), strict=True):
            ends[place] = end
    return (ends[0], ends[1]) if ends[0] < ends[1] and np.isfinite(ends).any() else None


class Span:
    """Restoring overshoots a valid range, which must then widen, or readers would mask data."""

    def __init__(self, attrs: Mapping[str, Any], packing: Packing) -> None:
        self.keys, self.packing = [key for key in cf.RANGES if key in attrs], packing
        self.ends = valid_range(attrs, packing)

    def include(self, stored: np.ndarray) -> None:
        if self.ends:
            shown = stored[np.isfinite(stored) & (stored != self.packing.fill)]
            if shown.size:
                self.ends = min(self.ends[0], shown.min()), max(self.ends[1], shown.max())

    def attrs(self) -> dict[str, Any]:
        if not self.ends:
            return {}
        dtype = self.packing.dtype
        ends = Packing(dtype).encode(np.nan_to_num(np.array(self.ends, float)))
        said = dict(zip(cf.RANGES, (*ends, ends), strict=True))
        return {key: said[key] for key in self.keys}
