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
from bigcp.labels.microscopes import CONFOCAL, TIRF, TRANSMITTED, TWO_PHOTON, WIDEFIELD, by_channel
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
_TWO_PHOTONS = 1.8  # the same for a two-photon laser
_INFRARED = 680  # nm: no two-photon laser is bluer
_UNMODELLED = (
    "whose PSF bigcp cannot compute; pass a measured one as the kernel, or state the model to use "
    "in the optics: confocal=False for widefield, confocal=True or two_photon=True"
)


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
    two_photon
        Whether it is a two-photon microscope. Its PSF follows the laser, whose wavelength is
        ``wavelength_nm`` if that is 680 or more, and else the file's or 1.8 times the emitted one.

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
    two_photon: bool | None = None

    def __post_init__(self) -> None:
        for name in _LIMITS:
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked(name, value))
        for name in ("confocal", "two_photon"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise InputError(f"{name}={value!r} cannot be used; pass True or False")
        if self.confocal and self.two_photon:
            raise InputError("confocal and two_photon are two kinds of microscope; pass one")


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
) -> tuple[tuple[Microscope | None, ...], str]:
    """One for each channel but those of transmitted light, and a sentence on the numbers used."""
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
    kinds = _kinds(optics, volume, layout)
    waves = _waves(optics, volume, layout, kinds)
    voxel, sample = _voxel(optics, layout), optics.sample or immersion
    each = tuple(
        Microscope(Lens(na, wave.nm, immersion, sample, wave.excitation), voxel) if wave else None
        for wave in waves
    )
    names = " and ".join(dict.fromkeys(kind for kind in kinds if kind != TRANSMITTED))
    note = (
        f"The PSF was computed for a {names} microscope of NA {na:g} with {medium}, at "
        f"{', '.join(wave.words for wave in waves if wave)}".replace(" nm, ", ", ")
        + "."
    )
    if voxel[0] and sample != immersion:
        note += " Its aberration grows with depth from the first plane, which is on the coverslip."
    return each, note


def _kinds(optics: Optics, volume: xr.DataArray, layout: Layout) -> list[str]:
    """What the user states holds for every channel of fluorescence."""
    labelled = by_channel(volume, layout.channel, layout.channels)
    chosen = TWO_PHOTON if optics.two_photon else CONFOCAL if optics.confocal else None
    chosen = chosen or (WIDEFIELD if optics.confocal is not None else None)
    if set(labelled) == {TRANSMITTED}:
        if not chosen:
            raise InputError(f"the volume shows only transmitted light, {_UNMODELLED}")
        return [chosen] * layout.channels
    kinds = []
    for kind in labelled:
        is_plain = kind is None or (
            kind == TIRF and not _is_deep(layout)
        )  # one plane is seen as in widefield
        is_denied = kind == TWO_PHOTON and optics.two_photon is not None
        if kind != TRANSMITTED and (chosen or is_plain or is_denied):
            kind = chosen or WIDEFIELD
        if kind not in (TRANSMITTED, WIDEFIELD, CONFOCAL, TWO_PHOTON):
            raise InputError(f"the volume is from a {kind} microscope, {_UNMODELLED}")
        kinds.append(str(kind))
    return kinds


@dataclass(frozen=True)
class _Wave:
    """The light that forms a channel's image. With an ``excitation``, it is that of both."""

    nm: float
    excitation: float | None = None
    remark: str = ""

    @property
    def words(self) -> str:
        return f"{self.nm:.0f} nm{self.remark}"


def _waves(
    optics: Optics, volume: xr.DataArray, layout: Layout, kinds: list[str]
) -> list[_Wave | None]:
    emitted, lasers = (
        _wavelengths(optics, volume, layout, kinds),
        _by_channel(volume, "excitation_nm", layout),
    )
    waves: list[_Wave | None] = []
    for kind, nm, laser in zip(kinds, emitted, lasers, strict=True):
        if kind == TRANSMITTED:
            waves.append(None)
        elif kind == TWO_PHOTON and (laser := _infrared(optics, nm, laser)):
            waves.append(_Wave(laser, laser, " (the laser's)"))  # the square of its own PSF
        elif nm is None:
            example = "wavelength_nm=520, or with two channels (461, 520), as a flag 461/520"
            raise InputError(_unstated("the wavelength that each channel emits", example))
        elif kind == TWO_PHOTON:
            waves.append(_Wave(_TWO_PHOTONS * nm, _TWO_PHOTONS * nm, " (a guess at the laser's)"))
        else:
            excitation = laser if laser and laser <= nm else _EXCITATION * nm
            waves.append(_Wave(nm, excitation if kind == CONFOCAL else None))
    return waves


def _infrared(optics: Optics, nm: float | None, laser: float | None) -> float | None:
    """A two-photon laser's wavelength: the one that was given, if it can be one, or the file's."""
    stated = (nm if optics.wavelength_nm is not None else None, laser)
    return next((own for own in stated if own and own >= _INFRARED), None)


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


def _wavelengths(
    optics: Optics, volume: xr.DataArray, layout: Layout, kinds: list[str]
) -> list[float | None]:
    """A list may leave out the channels of transmitted light."""
    if optics.wavelength_nm is None:
        return _by_channel(volume, "emission_nm", layout)
    given = np.ravel(optics.wavelength_nm).tolist()
    if len(given) == len(kinds) - kinds.count(TRANSMITTED):
        return [None if kind == TRANSMITTED else given.pop(0) for kind in kinds]
    if len(given) not in (1, layout.channels):
        raise InputError(
            f"the optics have {len(given)} wavelengths and the volume {layout.channels} channels; "
            "pass one for all channels, or one for each"
        )
    return list(map(float, np.broadcast_to(given, layout.channels)))


def _is_deep(layout: Layout) -> bool:
    return layout.roles[0] == "space" and layout.shape[-3] > 1


def _voxel(optics: Optics, layout: Layout) -> tuple[float, ...]:
    """In nanometres. A picture, a film or a cube shows one plane of the specimen."""
    deep = _is_deep(layout)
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
