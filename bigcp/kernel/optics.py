"""A microscope as its user describes it, completed from the volume's labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.labels import Layout
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import Microscope

_LIMITS = {
    "na": (0.02, 1.7),
    "wavelength_nm": (200, 2000),
    "immersion": (1, 2),
    "sample": (1, 2),
    "voxel_nm": (5, 100_000),
}
_MEDIA = ((0.96, "air", 1.0), (1.28, "water", 1.333), (1.5, "oil", 1.515))  # up to which NA
_EXCITATION = 0.93  # of the emitted wavelength, for the usual dyes


@dataclass(frozen=True)
class Optics:
    """A fluorescence microscope, from which the PSF is computed. Pass it as ``kernel=``.

    What is left out is taken from the volume, where its file states it.

    Parameters
    ----------
    na
        The objective's numerical aperture.
    wavelength_nm
        Of the emitted light: one number, or one for each channel.
    immersion
        The refractive index of the immersion medium. If nothing states it, the NA suggests it.
    sample
        The specimen's index, by default the immersion's. Where they differ the blur grows with
        depth, and the first plane is taken to lie on the coverslip.
    confocal
        Whether it is confocal, with a small pinhole. If nothing states it, it is widefield.
    voxel_nm
        The voxel's size as (z, y, x), for a volume that has no coordinates with units.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> optics = bigcp.Optics(na=1.4, wavelength_nm=520, voxel_nm=(250, 90, 90))
    >>> point = np.zeros((5, 15, 15))
    >>> point[2, 7, 7] = 1
    >>> psf = bigcp.blur(point, optics).values
    >>> (psf[2, 7, 7:10] / psf.max()).round(1).tolist()
    [1.0, 0.6, 0.1]
    """

    na: float | None = None
    wavelength_nm: float | Sequence[float] | None = None
    immersion: float | None = None
    sample: float | None = None
    confocal: bool | None = None
    voxel_nm: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in _LIMITS:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name, value))
        if not isinstance(self.confocal, bool | np.bool_ | None):
            raise InputError(f"confocal={self.confocal!r} cannot be used; pass True or False")


def _checked(name: str, value: Any) -> float | tuple[float, ...]:
    low, high = _LIMITS[name]
    several = name.endswith("_nm") and np.iterable(value) and not isinstance(value, str)
    values = list(np.asarray(value, object)) if several else [np.asarray(value, object).tolist()]
    sound = (
        isinstance(v, Real) and not isinstance(v, bool) and low <= float(v) <= high for v in values
    )
    if not (values and all(sound)):
        unit = " nanometres" if name.endswith("_nm") else ""
        raise InputError(f"{name}={value!r} cannot be used; pass from {low} to {high}{unit}")
    return tuple(map(float, values)) if several else float(values[0])


def stated(optics: Optics) -> str:
    """The numbers that were given, as ``--optics`` takes them."""
    given = {name: np.ravel(value) for name, value in vars(optics).items() if value is not None}
    return ",".join(f"{name}={'/'.join(map(str, value)).lower()}" for name, value in given.items())


def microscopes(
    optics: Optics, volume: xr.DataArray, layout: Layout
) -> tuple[tuple[Microscope, ...], str]:
    """One for each channel, and a sentence that says which numbers were used."""
    na = optics.na or _plausible(volume.attrs.get("numerical_aperture"), "na")
    if not na:
        raise InputError(_unstated("its numerical aperture", "na=1.4"))
    immersion = optics.immersion or _plausible(volume.attrs.get("immersion_index"), "immersion")
    medium = f"an immersion index of {immersion}"
    if not immersion:
        _, name, immersion = next((m for m in _MEDIA if na < m[0]), _MEDIA[-1])
        medium = f"{name} immersion (a guess)"
    if na >= immersion:
        raise InputError(
            f"na={na} needs a medium of a higher index than immersion={immersion}; "
            "air has 1, water 1.333 and oil 1.515"
        )
    confocal = optics.confocal
    if confocal is None:
        confocal = volume.attrs.get("microscope") == "confocal"
    emitted, voxel = _wavelengths(optics, volume, layout), _voxel(optics, layout)
    lenses = []
    for emission, stated in zip(emitted, _by_channel(volume, "excitation_nm", layout), strict=True):
        excitation = stated if stated and stated <= emission else _EXCITATION * emission
        sample = optics.sample or immersion
        lenses.append(Lens(na, emission, immersion, sample, excitation if confocal else None))
    note = (
        f"The PSF was computed for a {'confocal' if confocal else 'widefield'} microscope of NA "
        f"{na:g} with {medium}, at {', '.join(f'{nm:.0f}' for nm in emitted)} nm."
    )
    if voxel[0] and lenses[0].sample != immersion:
        note += " Its aberration grows with depth from the first plane, which is on the coverslip."
    return tuple(Microscope(lens, voxel) for lens in lenses), note


def _plausible(value: Any, name: str) -> float | None:
    """A file's number, unless no microscope could have it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if _LIMITS[name][0] <= number <= _LIMITS[name][1] else None


def _unstated(what: str, example: str) -> str:
    return f"the volume does not state {what}; give it in the optics, as in {example}"


def _by_channel(volume: xr.DataArray, name: str, layout: Layout) -> list[float | None]:
    label = volume.coords.get(name)
    if label is None or label.dims not in ((), (layout.channel,)):
        return [None] * layout.channels
    return [_plausible(v, "wavelength_nm") for v in np.broadcast_to(label.values, layout.channels)]


def _wavelengths(optics: Optics, volume: xr.DataArray, layout: Layout) -> list[float]:
    if optics.wavelength_nm is None:
        stated = list(filter(None, _by_channel(volume, "emission_nm", layout)))
        if len(stated) < layout.channels:
            example = "wavelength_nm=520, or with two channels (461, 520), as a flag 461/520"
            raise InputError(_unstated("the wavelength that each channel emits", example))
        return stated
    given = np.ravel(optics.wavelength_nm)
    if len(given) not in (1, layout.channels):
        raise InputError(
            f"the optics have {len(given)} wavelengths and the volume {layout.channels} channels; "
            "pass one for all channels, or one for each"
        )
    return list(map(float, np.broadcast_to(given, layout.channels)))


def _voxel(optics: Optics, layout: Layout) -> tuple[float, ...]:
    """In nanometres. A picture, a film or a cube shows one plane of the specimen."""
    deep = layout.roles[0] == "space" and layout.shape[-3] > 1
    sizes = [
        _plausible(metres and metres * 1e9, "voxel_nm") or math.nan for metres in layout.spacing
    ]
    example = "voxel_nm=(300, 130, 130) for z, y and x, as a flag 300/130/130"
    if optics.voxel_nm is not None:
        given = np.ravel(optics.voxel_nm).tolist()
        if len(given) not in (3, 3 if deep else 2):
            raise InputError(f"voxel_nm has {len(given)} sizes; pass one for each axis: {example}")
        sizes[-len(given) :] = given
    sizes[0] = sizes[0] if deep else 0.0
    if lacking := [str(d) for d, size in zip(layout.axes, sizes, strict=True) if math.isnan(size)]:
        raise InputError(
            _unstated(f"a microscope's voxel size along {', '.join(lacking)}", example)
        )
    return tuple(float(f"{size:.6g}") for size in sizes)
