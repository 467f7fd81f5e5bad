"""How values are stored: their type, scale, offset and no-data value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bigcp.errors import InputError

CF_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
IMPLIED = "implied_fill"
_ASIDE = "stored_as"  # of an encoding: a packing that xarray is not to see


def set_aside(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    """So that xarray writes floats: it would wrap what overshoots an integer type around."""
    if np.dtype(encoding.get("dtype", float)).kind not in "iu":
        return dict(encoding)
    packing = {key: encoding[key] for key in ("dtype", *CF_KEYS) if key in encoding}
    return {**{k: v for k, v in encoding.items() if k not in packing}, _ASIDE: packing}


@dataclass(frozen=True)
class Packing:
    """``value = stored * scale + offset``; the stored values in ``missing`` stand for NaN."""

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    by_band: bool = False  # scaled by the coordinates band_scale and band_offset instead
    valid: tuple[float, float] | None = None  # stored values outside this range are missing too
    is_implied: bool = False  # the file states no no-data value, so an output need not have one

    @classmethod
    def of(
        cls, dtype: DTypeLike, scale: Any = None, offset: Any = None, missing: Any = ()
    ) -> "Packing":
        """Tidy what a header says: absent numbers, and no-data values the type cannot hold."""
        native = np.dtype(dtype).newbyteorder("=")
        factor, shift = _number(scale, 1.0), _number(offset, 0.0)
        if factor == 0 or not np.isfinite([factor, shift]).all():
            raise InputError(f"scale {scale} and offset {offset} cannot be used; correct them")
        marks = (_storable(mark, native) for mark in missing if mark is not None)
        kept = dict.fromkeys(mark for mark in marks if mark is not None)
        return cls(native, factor, shift, tuple(kept))

    @classmethod
    def from_cf(cls, dtype: DTypeLike, attrs: Mapping[str, Any]) -> "Packing":
        """The packing that CF attributes, or an xarray encoding, describe."""
        stored = np.dtype(dtype)
        marks = [m for key in CF_KEYS[2:4] for m in np.ravel(attrs.get(key, [])).tolist()]
        if stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            stored = np.dtype(f"u{stored.itemsize}")
            marks = [int(mark) % 256**stored.itemsize for mark in marks if mark is not None]
        return cls.of(stored, attrs.get("scale_factor"), attrs.get("add_offset"), marks)

    @classmethod
    def for_output(cls, volume: xr.DataArray, dtype: DTypeLike | None) -> "Packing":
        """The packing for ``dtype``: None (the array's own type), "same" (its file's) or a type."""
        encoding = {**volume.encoding, **volume.encoding.get(_ASIDE, {})}
        source = cls.from_cf(encoding.get("dtype", volume.dtype), encoding)
        if not source.missing and IMPLIED in volume.encoding:
            source = replace(source, missing=(volume.encoding[IMPLIED],), is_implied=True)
        if isinstance(dtype, str) and dtype == "same":
            stored, by_band = _numeric(source.dtype), "band_scale" in volume.coords
            return replace(source, dtype=stored, missing=source.missing[:1], by_band=by_band)
        target = _numeric(volume.dtype if dtype is None else dtype)
        if target.kind == "f" or not source.missing:
            return cls(target)
        limits = np.iinfo(target)
        spare = limits.min if target.kind == "i" else limits.max
        missing = cls.of(target, missing=[source.missing[0], spare]).missing[:1]
        return cls(target, missing=missing, is_implied=source.is_implied)

    def as_stated(self) -> "Packing":
        """For a format that has no no-data value."""
        return replace(self, missing=(), is_implied=False) if self.is_implied else self

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    @property
    def fill(self) -> float | None:
        return self.missing[0] if self.missing else None

    @property
    def value_dtype(self) -> np.dtype:
        """The type of decoded values: float32 if it tells all stored values apart."""
        if not (self.is_scaled or self.missing or self.valid):
            return _numeric(self.dtype)
        if self.dtype.kind == "f":
            return np.result_type(self.dtype, np.float32)
        levels = 256**self.dtype.itemsize + abs(self.offset / self.scale)
        return np.dtype(np.float32 if levels < 2**21 else np.float64)

    def encoding(self) -> dict[str, Any]:
        """The packing as xarray keeps it."""
        encoding: dict[str, Any] = {"dtype": self.dtype}
        if self.is_scaled:
            encoding.update(scale_factor=self.scale, add_offset=self.offset)
        if self.missing and not self.is_implied:
            encoding["_FillValue"] = self.dtype.type(self.fill)
        elif self.missing and self.dtype.kind != "f":
            encoding[IMPLIED] = self.fill
        return encoding

    def decode(self, stored: np.ndarray) -> np.ndarray:
        stored = stored.astype(self.dtype, copy=False)
        if not (self.is_scaled or self.missing or self.valid):
            return stored.astype(self.value_dtype, copy=False)
        values = stored.astype(np.float64 if self.is_scaled else self.value_dtype)
        if self.is_scaled:
            values *= self.scale
            values += self.offset
        for mark in self.missing:
            values[stored == self.dtype.type(mark)] = np.nan
        if self.valid:
            values[(stored < self.valid[0]) | (stored > self.valid[1])] = np.nan
        return values.astype(self.value_dtype, copy=False)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Round and clip to the stored type. No valid value lands on the no-data value."""
        values = np.asarray(values)
        if values.dtype == self.dtype and not (self.is_scaled or self.missing):
            return values
        if self.is_scaled:
            values = (values.astype(np.float64) - self.offset) / self.scale
        absent = ~np.isfinite(values)
        if self.dtype.kind == "f":
            top = np.finfo(self.dtype).max
            with np.errstate(over="ignore"):
                stored = values.astype(self.dtype)
            np.clip(stored, -top, top, out=stored, where=~absent)
        elif self.fill is None and absent.any():
            raise InputError(
                f"the volume has missing values (NaN) and no no-data value to store them as "
                f'{self.dtype}; use --dtype float32, or set volume.encoding["_FillValue"]'
            )
        else:
            stored = _round_into(
                np.where(absent, 0, values) if absent.any() else values, self.dtype
            )
        if self.fill is not None:
            _step_off(stored, values, self.dtype.type(self.fill))
            stored[absent] = self.fill
        return stored


def _number(value: Any, default: float) -> float:
    return default if value is None else float(np.ravel(value)[0])


def _storable(mark: Any, dtype: np.dtype) -> float | None:
    if isinstance(mark, str | bytes):
        try:
            mark = float(mark)
        except ValueError:
            return None
    if not np.isfinite(float(mark)) or dtype.kind not in "iuf":
        return None
    if dtype.kind == "f":
        # Headers print the largest float32 with too few digits, which can put it out of range.
        top = float(np.finfo(dtype).max)
        if abs(abs(float(mark)) / top - 1) < 1e-6:
            return float(np.copysign(top, mark))
        return float(dtype.type(mark)) if abs(mark) < top else None
    limits = np.iinfo(dtype)
    return int(mark) if mark == int(mark) and limits.min <= int(mark) <= limits.max else None


def _numeric(dtype: DTypeLike) -> np.dtype:
    try:
        found = np.dtype(dtype)
    except (TypeError, ValueError):
        found = np.dtype(object)
    if found.kind == "b":
        return np.dtype(np.uint8)
    if found.kind not in "iuf":
        raise InputError(
            f"dtype {dtype} is no integer or float type; use same, float32, uint16 or the like"
        )
    return found.newbyteorder("=")


def _round_into(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    limits = np.iinfo(dtype)
    if values.dtype.kind != "f":
        values = values.astype(_numeric(values.dtype), copy=False)
        own = np.iinfo(values.dtype)
        return np.clip(values, max(limits.min, own.min), min(limits.max, own.max)).astype(dtype)
    values = np.rint(values.astype(np.result_type(values.dtype, np.float32), copy=False))
    if dtype.itemsize <= 2:
        return np.asarray(np.clip(values, limits.min, limits.max, out=values).astype(dtype))
    # A wide type's maximum is no float: as one it rounds up, and casting that would wrap.
    over = values >= values.dtype.type(limits.max)
    stored = np.where(over, 0, np.maximum(values, limits.min)).astype(dtype)
    stored[over] = limits.max
    return stored


def _step_off(stored: np.ndarray, values: np.ndarray, fill: Any) -> None:
    hit = stored == fill
    if stored.dtype.kind == "f":
        stored[hit] = np.nextafter(fill, stored.dtype.type(0 if fill else 1))
        return
    limits, mark = np.iinfo(stored.dtype), int(fill)
    above = stored.dtype.type(mark + 1 if mark < limits.max else mark - 1)
    below = stored.dtype.type(mark - 1 if mark > limits.min else mark + 1)
    stored[hit] = np.where(values[hit] >= mark, above, below)
