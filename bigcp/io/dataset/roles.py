"""Which variables of a Dataset are pictures of the scene, and which only describe those."""

import re
from collections import defaultdict

import numpy as np
import xarray as xr

from bigcp.io import cf

# Words of a name that mark flags, classes, geometry or uncertainty.
_ABOUT = re.compile(
    r"(qa|qc|qf|dqf|scl|[cf]?mask|.*(flag|mask)s?|quality|status|class|classes|classification"
    r"|landcover|labels?|lat|lon|latitude|longitude|[sv][za]a|raa|zenith|azimuth|angles?|elev"
    r"|elevation|dem|err|error|unc|uncertainty|stdev|stddev|bnds|bounds|crs)\d*"
)
_FLAG_KEYS = ("flag_values", "flag_masks", "flag_meanings")
_STANDARD = re.compile(r"(_flag|_mask|_angle|standard_error|of_observations|^l\w+itude)$")


def grids(dataset: xr.Dataset) -> list[list[str]]:
    """The names of the measured variables on each grid; the grid with the most samples first."""
    said = [dataset.attrs, *({**v.encoding, **v.attrs} for v in dataset.variables.values())]
    serving = cf.helper_names(said)
    serving |= {word for own in said for word in str(own.get("ancillary_variables", "")).split()}
    by_grid = defaultdict(list)
    for name, values in dataset.data_vars.items():
        if isinstance(name, str) and name not in serving and _is_measured(name, values):
            by_grid[frozenset(values.dims)].append(name)
    found = [_without_codes(dataset, names) for names in by_grid.values()]
    return sorted(found, key=lambda names: -len(names) * dataset[names[0]].size)


def _is_measured(name: str, values: xr.DataArray) -> bool:
    attrs, words = (
        values.attrs,
        re.split(r"[^a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()),
    )
    is_picture = values.dtype.kind in "iuf" and sum(n > 2 for n in values.shape) >= 2
    return is_picture and not (
        any(key in attrs for key in _FLAG_KEYS)
        or any(map(_ABOUT.fullmatch, words))
        or _STANDARD.search(str(attrs.get("standard_name")))
        or str(attrs.get("units")) in ("degrees_north", "degrees_east")
        or " since " in str(attrs.get("units"))
    )


def _without_codes(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """Bare integers beside as many finer variables are codes, whatever they are called."""
    bits = {name: _bits(dataset[name]) for name in names}
    finest = [name for name in names if bits[name] == max(bits.values())]
    units = {dataset[name].attrs.get("units") for name in finest} - {None, "", "1"}
    if 2 * len(finest) < len(names):
        return names
    return [name for name in names if name in finest or dataset[name].attrs.get("units") in units]


def _bits(values: xr.DataArray) -> int:
    """8 for bytes, 16 for any other integers, and 32 for floats and for what has a scale."""
    said = {**values.encoding, **values.attrs}
    stored = np.dtype(values.encoding.get("dtype", values.dtype))
    is_scaled = np.any(said.get("scale_factor", 1) != 1)
    return 32 if stored.kind == "f" or is_scaled else min(8 * stored.itemsize, 16)
