"""A PNG, JPEG or BMP picture, alone or as one slice of a folder."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from PIL import Image

from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.io import alpha, choice, claims, world_files
from bigcp.io.formats import table
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_KINDS = ("PNG", "JPEG", "BMP")
_PNG_DEPTH_AT, _PNG_GREY_ALPHA = 24, 4
_BMP_RUNS = (1, 2)


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    stored, left_out = _stored(file)
    dims = ("y", "x", "channel")[: stored.ndim]
    has_alpha = stored.shape[2:] in ((2,), (4,))
    volume = (
        alpha.split(stored, dims, 2, stored.shape[2] - 1) if has_alpha else stored.labelled(dims)
    )
    if world_files.beside(file):
        left_out.append("the world file")
    volume.encoding["left_out"] = left_out
    return volume


def plane(file: Location) -> Stored:
    """Without its alpha band."""
    stored = _stored(file)[0]
    if stored.shape[2:] not in ((2,), (4,)):
        return stored
    return alpha.some(stored, 2, 0 if stored.shape[2] == 2 else [0, 1, 2])


def _stored(file: Location) -> tuple[Stored, list[str]]:
    """Grey or RGB, with alpha last if there is any; and what else the file holds."""
    with file.open() as source, Image.open(source, formats=_KINDS) as image:
        _check_size(file, image)
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        is_grey = image.mode in ("1", "L", "LA", "I", "I;16") or (
            image.mode == "P" and bool((palette == palette[:, :1]).all())
        )
        is_deep = image.format == "PNG" and file.head(_PNG_DEPTH_AT + 1)[-1] == 16
        # Pillow silently keeps only the upper 8 bits of all but plain grey.
        beyond_pillow = is_deep and not image.mode.startswith("I")
        if beyond_pillow:  # which calls deep grey with alpha RGBA
            is_grey = file.head(_PNG_DEPTH_AT + 2)[-1] == _PNG_GREY_ALPHA
        has_alpha = image.has_transparency_data and (beyond_pillow or not is_deep)
        samples = (1 if is_grey else 3) + has_alpha
        shape = (image.height, image.width, samples)[: 2 + (samples > 1)]
        left_out = ["the colour profile"] * bool(image.info.get("icc_profile"))
        left_out += ["the EXIF tags"] * bool(image.info.get("exif"))
        if getattr(image, "n_frames", 1) > 1:
            left_out.append("all but the first picture of the file")
        source.seek(-min(file.size(), 2**12), 2)
        if image.format == "PNG" and b"IEND" not in source.read():
            raise InputError(f"{file} is truncated; copy it again")
    if beyond_pillow:
        table.require("16-bit colour PNG", "tiff", ("imagecodecs",))
    mode = None if is_deep else ("L" if is_grey else "RGB") + "A" * has_alpha
    packing = Packing.of(np.uint16 if is_deep else np.uint8)
    return Stored(file, _Read(file, mode, beyond_pillow), shape, packing, shape), left_out


def _check_size(file: Location, image: Image.Image) -> None:
    """By the fewest bits that the format can spend on a pixel."""
    if image.format == "PNG":
        bits = file.head(_PNG_DEPTH_AT + 1)[-1] / claims.DEFLATE
    elif image.format == "BMP":  # a run-length code may skip any number of pixels
        is_plain = image.info["compression"] not in _BMP_RUNS
        bits = {"1": 1, "P": 1, "L": 4}.get(image.mode, 16) * is_plain
    else:  # a block of 8×8 needs a code for its mean, and unless it is progressive one for its end
        bits = (1 if image.info.get("progressive") else 2) / 64
    if bits * image.width * image.height > 8 * file.size():
        raise claims.too_much(file, image.size[::-1], f"only {file.size():,} bytes")


@dataclass(frozen=True)
class _Read:
    file: Location
    mode: str | None
    beyond_pillow: bool

    def __call__(self, region: Region) -> np.ndarray:
        with self.file.open() as source:
            if self.beyond_pillow:
                import imagecodecs

                return imagecodecs.png_decode(source.read())[region]
            with Image.open(source, formats=_KINDS) as image:
                return np.asarray(image.convert(self.mode) if self.mode else image)[region]
