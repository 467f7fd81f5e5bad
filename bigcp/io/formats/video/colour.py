"""What a video's numbers mean as light: its matrix, primaries, transfer and HDR metadata.

Values are never converted from one gamut or transfer to another; they keep their tags.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from av.video.reformatter import ColorPrimaries, Colorspace, ColorTrc

from bigcp.errors import InputError

PRIMARIES, TRANSFER = "color_primaries", "color_transfer"
MASTERING, LIGHT_LEVEL = "mastering_display", "content_light_level"
KEYS = (PRIMARIES, TRANSFER, MASTERING, LIGHT_LEVEL)

# The code points of ITU-T H.273.
UNSTATED, _RESERVED, _BT709, _BT601, _BT2020 = 2, 3, 1, 6, 9
_MATRICES = {
    _BT709: Colorspace.ITU709,
    5: Colorspace.ITU601,
    _BT601: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    _BT2020: Colorspace.BT2020,
}
_TELEVISION = (_BT709, UNSTATED, 4, 5, _BT601, 7)  # as primaries, and as a transfer
_NAMED: dict[str, Any] = {PRIMARIES: ColorPrimaries, TRANSFER: ColorTrc}

# SMPTE ST 2086 as encoders spell it: chromaticities in 1/50,000, and luminance in 1/10,000 cd/m².
_DISPLAY = "G({},{})B({},{})R({},{})WP({},{})L({},{})"
_FORMS = {MASTERING: _DISPLAY, LIGHT_LEVEL: "{},{}"}
CHROMATICITY_UNITS, LUMINANCE_UNITS = 50_000, 10_000
_UNCARRIED = {
    "DYNAMIC_HDR_PLUS": "the HDR10+ metadata",
    "DOVI_RPU_BUFFER": "the Dolby Vision HDR metadata",
    "DYNAMIC_HDR_VIVID": "the HDR Vivid metadata",
    "AMBIENT_VIEWING_ENVIRONMENT": "the HDR viewing environment",
    "ICC_PROFILE": "the colour profile",
}


@dataclass(frozen=True)
class Colour:
    matrix: int
    primaries: int
    transfer: int
    mastering: tuple[int, ...] = ()  # in the order of _DISPLAY
    light_level: tuple[int, ...] = ()  # MaxCLL and MaxFALL, in cd/m²

    @classmethod
    def of(cls, volume: xr.DataArray) -> Self:
        """For an output. It has the input's matrix, so that the stored numbers stay the same."""
        tags = volume.encoding.get("colour_tags", (UNSTATED, UNSTATED))
        primaries, transfer = (
            _code(key, volume.attrs[key]) if key in volume.attrs else tag
            for key, tag in zip(_NAMED, tags, strict=True)
        )
        matrix = volume.encoding.get("colour_matrix")
        if matrix not in _MATRICES:
            matrix = _BT2020 if primaries == _BT2020 else _BT709
        mastering, light_level = (_numbers(key, volume.attrs) for key in _FORMS)
        return cls(matrix, primaries, transfer, mastering, light_level)

    @property
    def conversion(self) -> Colorspace:
        """The matrix, by the converter's name for it."""
        return _MATRICES[self.matrix]

    def hdr_params(self, mastering: str, light_level: str) -> list[str]:
        """For x264 or x265, which have their own names for the two."""
        said = {
            mastering: self.mastering and _DISPLAY.format(*self.mastering),
            light_level: ",".join(map(str, self.light_level)),
        }
        return [f"{name}={text}" for name, text in said.items() if text]


def matrix_of(frame: Any) -> int:
    """Players take untagged HD for BT.709, where FFmpeg's converter would take it for BT.601."""
    if frame.format.is_rgb or frame.colorspace not in (UNSTATED, _RESERVED):
        return int(frame.colorspace)
    if frame.color_primaries == _BT2020:
        return _BT2020
    return _BT709 if frame.width >= 1280 or frame.height > 576 else _BT601


def attrs_of(frame: Any) -> dict[str, str]:
    """What sets a video apart from ordinary television, and so must pass through other formats."""
    attrs = {}
    for key, code in {PRIMARIES: frame.color_primaries, TRANSFER: frame.color_trc}.items():
        if code not in _TELEVISION and code in set(_NAMED[key]):
            attrs[key] = _NAMED[key](code).name.lower()
    if (display := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is not None:
        # Ratios for x and y of red, green, blue and white, and for the least and most luminance.
        above, below = np.frombuffer(display, np.int32, 20).reshape(10, 2).T
        units = [CHROMATICITY_UNITS] * 8 + [LUMINANCE_UNITS] * 2
        numbers = np.rint(above / np.maximum(below, 1) * units).astype(int).clip(0)
        if numbers.any():
            attrs[MASTERING] = _DISPLAY.format(*numbers[[2, 3, 4, 5, 0, 1, 6, 7, 9, 8]])
    if (levels := frame.side_data.get("CONTENT_LIGHT_LEVEL")) is not None:
        attrs[LIGHT_LEVEL] = ",".join(map(str, np.frombuffer(levels, np.uint32, 2)))
    return attrs


def passed_over(frame: Any) -> list[str]:
    return [name for key, name in _UNCARRIED.items() if frame.side_data.get(key) is not None]


def _code(key: str, name: object) -> int:
    codes = {member.name.lower(): int(member) for member in _NAMED[key]}
    if (code := codes.get(str(name).lower().replace("-", "_"))) is None:
        raise InputError(f"the attribute {key}={name!r} is unknown; use one of {', '.join(codes)}")
    return code


def _numbers(key: str, attrs: Mapping[Any, Any]) -> tuple[int, ...]:
    if key not in attrs:
        return ()
    pattern = re.escape(_FORMS[key]).replace(r"\{\}", r"(\d{1,10})")
    if (found := re.fullmatch(pattern, str(attrs[key]))) is None:
        raise InputError(
            f"the attribute {key}={attrs[key]!r} must be like {_FORMS[key].replace('{}', 'n')}, "
            "with a whole number for each n"
        )
    return tuple(map(int, found.groups()))
