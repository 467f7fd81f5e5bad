"""How a player is to show the frames: turned, mirrored, and with pixels that are not square."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bigcp.errors import InputError

ASPECT, ROTATION, MIRRORED = "pixel_aspect_ratio", "rotation", "mirrored"


def attrs_of(stream: Any, frame: Any) -> dict[str, Any]:
    """A player turns the frame counter-clockwise by ``rotation``, and then mirrors it."""
    aspect = stream.sample_aspect_ratio
    attrs: dict[str, Any] = {ASPECT: str(aspect)} if aspect and aspect != 1 else {}
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
        is_mirrored = a * d < b * c
        rotation = round(math.degrees(math.atan2(-b, -a if is_mirrored else a)))
        attrs |= {ROTATION: rotation} if rotation else {}
        attrs |= {MIRRORED: 1} if is_mirrored else {}
    return attrs


def wanted(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Without a frame rate, a volume is no video, and its "rotation" means something else."""
    keys = (ASPECT, ROTATION, MIRRORED) if "frame_rate" in attrs else (ASPECT,)
    kinds = {ASPECT: _ratio, ROTATION: float, MIRRORED: int}
    try:
        return {key: kinds[key](attrs[key]) for key in keys if attrs.get(key)}  # type: ignore[operator]
    except (ValueError, TypeError, ZeroDivisionError):
        raise InputError(
            f'the attributes must be like {ASPECT}="4/3", {ROTATION}=90 and {MIRRORED}=1'
        ) from None


def describe(stream: Any, shown: Mapping[str, Any]) -> None:
    if ASPECT in shown:
        stream.codec_context.sample_aspect_ratio = Fraction(shown[ASPECT])
    if ROTATION in shown or MIRRORED in shown:
        stream.set_display_rotation(shown.get(ROTATION, 0), hflip=bool(shown.get(MIRRORED)))


def _ratio(text: object) -> str:
    ratio = Fraction(str(text).replace(":", "/")).limit_denominator(2**16)
    if ratio <= 0:
        raise ValueError(text)
    return str(ratio)
