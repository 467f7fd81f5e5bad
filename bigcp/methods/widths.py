"""Each channel's resolution in the volume's own units: as a Dataset, and in words."""

from collections.abc import Sequence
from math import isnan

import numpy as np
import xarray as xr

from bigcp.labels import Layout
from bigcp.labels.rulers import Ruler
from bigcp.methods.resolution import Resolution
from bigcp.numerics.psf.spread import FREQUENCIES, Spread

_POINT = Spread.of(np.array([0.0, 1.0, 0.0]))


def as_dataset(each: Sequence[Resolution], layout: Layout, volume: xr.DataArray) -> xr.Dataset:
    """A channel that has no blur along an axis where another has is not probed along it."""
    used = {axis for own in each for axis in own.before}
    names = [dim for dim in layout.order if dim in layout.axes and layout.axes.index(dim) in used]
    axes, rulers = map(layout.axes.index, names), [Ruler.along(volume, dim) for dim in names]
    pairs = list(zip(axes, rulers, strict=True))
    dims, variables = [layout.channel or "channel", "axis"], {}
    for when, absent in (("before", _POINT), ("after", Spread.unknown())):
        spreads = [[(getattr(own, when).get(a, absent), r) for a, r in pairs] for own in each]
        widths = [[spread.fwhm * ruler.step for spread, ruler in row] for row in spreads]
        curves = np.reshape(
            [[s.mtf for s, _ in row] for row in spreads], (len(each), -1, len(FREQUENCIES))
        )
        variables[when] = xr.Variable(dims, widths, {"long_name": f"FWHM {when} the restoration"})
        variables[f"mtf_{when}"] = xr.Variable([*dims, "frequency"], curves)
    coords = {
        "axis": names,
        "units": ("axis", [ruler.units for ruler in rulers]),
        "frequency": ("frequency", FREQUENCIES, {"units": "cycles per sample"}),
    }
    dataset = xr.Dataset(variables, coords)[["before", "after", "mtf_before", "mtf_after"]]
    if layout.channel is None:
        return dataset.isel({dims[0]: 0})
    labels = volume.coords.get(layout.channel) if layout.channel in volume.coords else None
    return dataset if labels is None else dataset.assign_coords({dims[0]: labels.variable})


def lines(own: Resolution, layout: Layout, volume: xr.DataArray) -> list[str]:
    """One for each axis, for the summary."""
    found = []
    for axis, before in own.before.items():
        ruler, after = Ruler.along(volume, layout.axes[axis]), own.after[axis]
        then = "" if isnan(after.fwhm) else f", {ruler.text(after.fwhm)} after"
        found.append(f"{layout.axes[axis]}: FWHM {ruler.text(before.fwhm)} before{then}")
    return found
