"""The variables around a volume that label it, though none of its attributes names them."""

from collections.abc import Callable, Mapping

import xarray as xr

from bigcp.io import bands, cf
from bigcp.io.losses import joined

_PLACES = ("lon", "lat", "longitude", "latitude", "elev")
_LISTED = 6


def add(
    volume: xr.DataArray,
    dims: Mapping[str, tuple[str, ...]],
    load: Callable[[str], xr.Variable | None],
) -> None:
    """``dims`` has each other variable's dimensions, by its path. EMIT and PACE use groups."""
    unread = []
    for path, own in dims.items():
        name = path.rpartition("/")[2]
        label = bands.SYNONYMS.get(name.lower()) if len(own) == 1 else None
        label = label or (name if own == (name,) or (name in _PLACES and own) else None)
        fits = label and label not in volume.coords and set(own) <= set(volume.dims)
        if fits and (found := load(path)) is not None:
            volume.coords[label] = cf.coordinate(label, found)
        elif name not in volume.coords and len(own) < volume.ndim and own != (name,):
            unread.append(path)  # other volumes are not lost, but were not asked for
    if unread:
        rest = [f"{len(unread) - _LISTED} more"] * (len(unread) > _LISTED)
        names = joined([*unread[:_LISTED], *rest])
        volume.encoding["left_out"] = [f"the variable{'s' * (len(unread) > 1)} {names}"]
