"""A PNG, JPEG or BMP picture, alone or as one slice of a folder."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from PIL import Image

from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.io import choice
from bigcp.io.formats import table
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_KINDS = ("PNG", "JPEG", "BMP")
_PNG_DEPTH_AT = 24


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    stored = plane(file)
    return stored.labelled(("y", "x", "channel")[: stored.ndim])


def plane(file: Location) -> Stored:
    """Opacity is left out: it is no part of the scene."""
    with file.open() as source, Image.open(source, formats=_KINDS) as image:
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        is_grey = image.mode in ("1", "L", "LA", "I", "I;16") or (
            image.mode == "P" and bool((palette == palette[:, :1]).all())
        )
        is_deep = image.format == "PNG" and file.head(_PNG_DEPTH_AT + 1)[-1] == 16
        # Pillow silently keeps only the upper 8 bits of all but plain grey.
        beyond_pillow = is_deep and not image.mode.startswith("I")
        shape = (image.height, image.width, 3)[: 2 if is_grey else 3]
        source.seek(-min(file.size(), 2**12), 2)
        if image.format == "PNG" and b"IEND" not in source.read():
            raise InputError(f"{file} is truncated; copy it again")
    if beyond_pillow:
        table.require("16-bit colour PNG", "tiff", ("imagecodecs",))
    mode = None if is_deep else "L" if is_grey else "RGB"
    packing = Packing.of(np.uint16 if is_deep else np.uint8)
    return Stored(file, _Read(file, mode, beyond_pillow), shape, packing, shape)


@dataclass(frozen=True)
class _Read:
    file: Location
    mode: str | None
    beyond_pillow: bool

    def __call__(self, region: Region) -> np.ndarray:
        with self.file.open() as source:
            if self.beyond_pillow:
                import imagecodecs

                values = imagecodecs.png_decode(source.read())
                return (values[..., [0, 0, 0]] if values.shape[-1] == 2 else values)[region]
            with Image.open(source, formats=_KINDS) as image:
                return np.asarray(image.convert(self.mode) if self.mode else image)[region]
