"""What the instruments' readers share: the choice of an image, and its channels, optics and times.

docs/instruments.md states the convention for the labels.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes
from bigcp.labels.microscopes import LABEL, kind_in
from bigcp.labels.steps import are_even
from bigcp.location import Location

KIND_KEYS = ("AcquisitionMode", "ContrastMethod", "IlluminationType")  # OME's, and Zeiss's
_LISTED = 24
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)
_CONFOCAL = re.compile(r"confocal|spinning.?dis[ck]", re.IGNORECASE)
_WIDEFIELD = re.compile(r"wide.?field", re.IGNORECASE)


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    emission_nm: float | None = None
    excitation_nm: float | None = None
    contrast: str | None = None  # the maker's word for how it was formed


@dataclass(frozen=True)
class Objective:
    numerical_aperture: float | None = None
    immersion_index: float | None = None
    microscope: str | None = None


def choose_image(
    names: Sequence[str], shapes: Sequence[tuple[int, ...]], variable: str | None, file: Location
) -> int:
    """The image with that number or that name; with neither, the only one."""
    numbered = [at for at in range(len(names)) if variable in (None, str(at))]
    found = numbered or [at for at, name in enumerate(names) if name == variable]
    if len(found) == 1:
        return found[0]
    if not names:
        raise InputError(f"{file} holds no image that bigcp reads; export one as OME-TIFF")
    listed = [
        " ".join(filter(None, (str(at), name and repr(name), str(shape))))
        for at, (name, shape) in enumerate(zip(names, shapes, strict=True))
    ]
    rest = f", and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
    problem = "holds several images" if variable is None else f"has no one image {variable!r}"
    raise InputError(
        f"{file} {problem}: {', '.join(listed[:_LISTED])}{rest}; choose one by its number or its "
        "name, as in --variable 0 (variable= in Python)"
    )


def positive(said: object) -> float | None:
    """The number that a field starts with. Instruments write 0, -1 or nothing for "unknown"."""
    found = _NUMBER.match(str(said).strip())
    number = float(found[0].replace(",", ".")) if found else 0.0
    return number if 0 < number < math.inf else None


def microscope(said: object) -> str | None:
    """Confocal or widefield, from a maker's word for how the image was formed."""
    text = str(said)
    return (
        "confocal" if _CONFOCAL.search(text) else "widefield" if _WIDEFIELD.search(text) else None
    )


def add_kinds(volume: xr.DataArray, said: Sequence[object]) -> None:
    """Each channel's kind of microscope, from its maker's words, unless the attribute says it."""
    kinds = list(map(kind_in, said))
    if len(kinds) != volume.sizes.get("channel", 1) or set(kinds) <= {
        None,
        volume.attrs.get(LABEL),
    }:
        return
    values = np.array([kind or "" for kind in kinds], dtype=object)
    volume.coords[LABEL] = ("channel", values) if "channel" in volume.dims else values[0]


def add_objective(volume: xr.DataArray, objectives: Sequence[Objective]) -> None:
    """Keep each figure on which the channels that state it agree."""
    for key in ("numerical_aperture", "immersion_index", "microscope"):
        stated = {getattr(objective, key) for objective in objectives} - {None}
        if len(stated) == 1:
            volume.attrs[key] = stated.pop()


def add_channels(volume: xr.DataArray, channels: Sequence[Channel]) -> None:
    """Wavelengths are coordinates, so that they follow a selection of channels."""
    if len(channels) != volume.sizes.get("channel", 1):
        return
    labels: dict[str, np.ndarray] = {}
    if any(channel.name for channel in channels):
        names = [channel.name or f"channel {at}" for at, channel in enumerate(channels)]
        labels["channel"] = np.array(names, dtype=object)
    for key in ("emission_nm", "excitation_nm"):
        values = np.array([getattr(channel, key) or np.nan for channel in channels], dtype=float)
        if np.isfinite(values).any():
            labels[key] = values
    for key, values in labels.items():
        if "channel" in volume.dims:
            volume.coords[key] = ("channel", values)
        else:
            volume.coords[key] = values[0]


def add_times(volume: xr.DataArray, seconds: Sequence[float]) -> None:
    """Time from the first frame. Stamps that only jitter about one step become that step."""
    if len(seconds) != volume.sizes.get("time") or len(seconds) < 2:
        return
    times = np.asarray(seconds, dtype=float) - seconds[0]
    steps = np.diff(times)
    if not (steps > 0).all():
        return
    if are_even(steps):
        axes.calibrate(volume, "time", axes.Spacing(float(steps.mean()), unit="second"))
    else:
        volume.coords["time"] = ("time", times, {"units": "second"})


def leave_out(volume: xr.DataArray, what: str) -> None:
    volume.encoding.setdefault("left_out", []).append(what)
