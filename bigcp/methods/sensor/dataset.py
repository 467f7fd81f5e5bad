"""The sensor's summary with the volume's labels: ``result.sensor``."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bigcp.labels import Layout
from bigcp.methods.sensor.summary import Summary

_BY_BAND = {
    "noise": "standard deviation of the noise, in the data's units",
    "stripes": "rms of the stripes, in the data's units",
}
_BY_CHANNEL = {
    "kind": "kind of noise: white, photon, speckle, Rician, correlated or codec",
    "blank": "share of the sample that is blank",
    "defective": "share of the sample that is spikes, hot pixels or dead elements",
    "saturated": "share of the sample that is saturated",
    "unexplained": "share of the sample that no scene explains through the kernel",
    "dead_elements": "number of detector elements that read one value",
    "interlaced": "whether the frames were restored as two fields",
    "mended": "whether the defects and stripes are gone from the result",
}


def as_dataset(summaries: Sequence[Summary], layout: Layout, like: xr.DataArray) -> xr.Dataset:
    """The channels' sensor summaries as one Dataset, labelled by channel and band."""
    channels = [layout.channel] if layout.channel else []
    bands = [str(layout.axes[0])] if layout.roles[0] == "band" else []

    def variable(dims: list[str], values: object, meaning: str) -> xr.Variable:
        shaped = np.reshape(np.array(values), [layout.sizes[dim] for dim in dims])
        return xr.Variable(dims, shaped, {"long_name": meaning})

    count = layout.shape[-3] if bands else 1
    found = {}
    for name, meaning in _BY_BAND.items():
        values = [np.broadcast_to(getattr(summary, name), count) for summary in summaries]
        found[name] = variable(channels + bands, values, meaning)
    if bands:
        bad = np.isin(np.arange(count), summaries[0].bad_bands + summaries[0].classes)
        found["bad_band"] = variable(
            bands, bad, "whether the band is marked as bad, or holds classes"
        )
    for name, meaning in _BY_CHANNEL.items():
        found[name] = variable(channels, [getattr(summary, name) for summary in summaries], meaning)
    dims = {*channels, *bands}
    labels = {n: c.variable for n, c in like.coords.items() if c.dims and set(c.dims) <= dims}
    return xr.Dataset(found, {name: c for name, c in labels.items() if name not in found})
