"""A world file: six numbers beside a picture, which place it on a map."""

import math
from typing import Any

from bigcp.io.formats.envi.header import decode
from bigcp.location import Location

_LONGEST = 2**12


def beside(picture: Location) -> Location | None:
    """Only on a disk: elsewhere each name that is tried costs a request."""
    stem, _, suffix = picture.name.lower().rpartition(".")
    if not (picture.is_local and stem and suffix):
        return None
    endings = (f"{suffix[0]}{suffix[-1]}w", f"{suffix}w", "wld")
    names = (f"{picture.name[: -len(suffix)]}{e}" for end in endings for e in (end, end.upper()))
    return next((side for side in map(picture.sibling, names) if side.is_file()), None)


def transform(file: Location) -> Any | None:
    """None if it holds no grid. GDAL takes a number after a byte-order mark for 0."""
    from rasterio import Affine

    words = decode(file.head(_LONGEST)).replace(",", ".").split()
    try:
        a, d, b, e, x, y = terms = [float(word) for word in words[:6]]
    except ValueError:
        return None
    grid = Affine(a, b, x - (a + b) / 2, d, e, y - (d + e) / 2)  # x and y are a pixel's centre
    return grid if all(map(math.isfinite, terms)) and not grid.is_degenerate else None
