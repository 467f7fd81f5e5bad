"""A Gaussian blur as a data sheet states it: by its width, or by its MTF at Nyquist."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.kernel.match import labelled
from bigcp.kernel.model import CPKernel
from bigcp.labels import Layout
from bigcp.labels.steps import pitch
from bigcp.labels.units import converted
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf import bell
from bigcp.numerics.psf.cp import Taps

_WIDEST = 100  # samples at half the height
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]\w*|°)?\s*")
_WANTED = {
    "fwhm": 'a width of 0 or more in samples, or with its unit, as in "24 m"',
    "mtf": "the share of the contrast that is left at Nyquist, above 0 and up to 1, such as 0.3",
}

Value = float | str


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian blur, stated by one of two figures. Pass it as ``kernel=``.

    One value holds along both axes of the image plane. A dict gives one for each dimension that it
    names, and no blur along the others. In place of any value, a list gives one for each band, or
    else for each channel.

    Parameters
    ----------
    fwhm
        The full width at half maximum: a number of samples, or text with a unit, as in ``"24 m"``.
    mtf
        The modulation transfer at the Nyquist frequency, above 0 and up to 1.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> point = np.zeros((9, 9))
    >>> point[4, 4] = 1
    >>> psf = bigcp.blur(point, bigcp.Gaussian(fwhm=2)).values
    >>> (psf[4, 3:6] / psf.max()).round(2).tolist()
    [0.5, 1.0, 0.5]
    """

    fwhm: Any = None
    mtf: Any = None

    def __post_init__(self) -> None:
        if (self.fwhm is None) == (self.mtf is None):
            raise InputError("a Gaussian is stated by fwhm or by mtf; pass one of the two")
        name, given = _figure(self)
        if isinstance(given, Mapping) and given:
            checked: Any = {str(dim): _checked(name, value) for dim, value in given.items()}
        else:
            checked = _checked(name, given)
        object.__setattr__(self, name, checked)


def _figure(blur: Gaussian) -> tuple[str, Any]:
    return ("mtf", blur.mtf) if blur.fwhm is None else ("fwhm", blur.fwhm)


def stated(blur: Gaussian) -> dict[str, Any]:
    """The figure that was given, under its name, as JSON."""
    return dict([_figure(blur)])


def _checked(name: str, given: Any) -> Value | list[Value]:
    plain = np.asarray(given, object).tolist()
    if isinstance(plain, list) and plain:
        return [_one(name, value) for value in plain]
    return _one(name, plain)


def _one(name: str, value: Any) -> Value:
    number = math.nan
    if isinstance(value, str) and (parts := _QUANTITY.fullmatch(value)):
        if parts[2] and name == "fwhm":
            return f"{parts[1]} {parts[2]}"
        number = math.nan if parts[2] else float(parts[1])
    elif isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    if not (0 < number <= 1 if name == "mtf" else 0 <= number < math.inf):
        raise InputError(f"{name}={value!r} cannot be used; pass {_WANTED[name]}")
    return number


def on_volume(blur: Gaussian, volume: xr.DataArray, layout: Layout) -> CPKernel:
    """The kernel on the volume's grid: one for all, or one for each band or channel."""
    name, given = _figure(blur)
    by_axis = {1: given, 2: given}
    if isinstance(given, dict):
        by_axis = {layout.axis_of(dim): value for dim, value in given.items()}
        if len(by_axis) < len(given):
            raise InputError(f"{name}={given!r} names one dimension twice; name each once")
    lengths = {len(value) for value in by_axis.values() if isinstance(value, list)} - {1}
    count = _count(name, lengths, layout)

    def taps(n: int) -> Taps:
        own = {a: v[n % len(v)] if isinstance(v, list) else v for a, v in by_axis.items()}
        return Taps.separable(
            [_profile(name, own[a], a, volume, layout) if a in own else [1.0] for a in range(3)]
        )

    each = list(map(taps, range(count)))
    if all(other.to_dict() == each[0].to_dict() for other in each[1:]):
        return labelled(each[:1] * layout.channels, layout)
    if count != _bands(layout):
        return labelled(each, layout)
    field = Field.along_first(each, range(count), layout.shape[-3:])
    return labelled([field.middle] * layout.channels, layout, [field] * layout.channels)


def _bands(layout: Layout) -> int:
    return layout.shape[-3] if layout.roles[0] == "band" else 1


def _count(name: str, lengths: set[int], layout: Layout) -> int:
    sizes = {"bands": _bands(layout), "channels": layout.channels}
    if len(lengths) > 1 or not lengths <= set(sizes.values()):
        has = " and ".join(f"{n} {what}" for what, n in sizes.items() if n > 1)
        raise InputError(
            f"{name} lists {' and '.join(map(str, sorted(lengths)))} values, and the volume has "
            f"{has or 'no bands or channels'}; pass one value, one for each of those, or name the "
            f'dimensions, as in {name}={{"{layout.axes[2]}": ...}} or --{name} {layout.axes[2]}=...'
        )
    return max(lengths, default=1)


def _profile(
    name: str, value: Value, axis: int, volume: xr.DataArray, layout: Layout
) -> np.ndarray:
    dim, length = str(layout.axes[axis]), layout.shape[axis - 3]
    if length == 1:
        return np.ones(1)
    if name == "mtf":
        return bell.of_mtf(float(value), length - 1)
    width = _in_samples(value, volume, dim) if isinstance(value, str) else value
    if width > (most := min(_WIDEST, length)):
        raise InputError(
            f"fwhm={value!r} is {width:.4g} samples along {dim}, and the limit is {most}; check "
            "its unit: a bare number counts samples"
        )
    return bell.of_fwhm(width, length - 1)


def _in_samples(text: str, volume: xr.DataArray, dim: str) -> float:
    number, unit = text.split()
    step, own = pitch(volume, dim) or (0.0, "")
    size = converted(float(number), unit, own) if step else None
    if size is None:
        has = f"is measured in {own}" if step else "has no evenly spaced coordinate with units"
        raise InputError(
            f"fwhm={text!r} cannot be turned into samples, since {dim} {has}; pass a bare number "
            "of samples"
        )
    return size / step
