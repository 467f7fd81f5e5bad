"""The mask of the voxels that a restoration fills in, read again from its input."""

from functools import partial
from math import ceil, prod

import dask.array as da
import numpy as np

from bigcp.chunked import blocks
from bigcp.chunked.job import BlockJob
from bigcp.chunked.regions import Shape
from bigcp.chunked.source import Source
from bigcp.methods.estimate import Estimate
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.sensor.repeats import runs
from bigcp.numerics.operators.colour import luma

_BLANK_REACH = (1, 16, 16)  # a blank's thin tips are followed this far from its squares
_ARRAYS = 12  # of float32, at the peak of a reading


def mask(source: Source, estimate: Estimate) -> da.Array:
    """One channel's mask, lazily. For colours that share the estimate, ``source`` has all three."""
    if not estimate.model or estimate.model.sensor.keep_defects:
        return da.zeros(source.shape, dtype=bool)
    sensor, channels = estimate.model.sensor, 3 if estimate.is_shared else 1
    planes, *sides = (sensor.reach + _BLANK_REACH).tolist()
    job = BlockJob(
        partial(_filled, sensor=sensor, skips_repeats=estimate.model.skips_repeats),
        (ceil(planes / sensor.repeats.fresh), *sides),
        _peak_bytes,
        whole_axes=(0,) if sensor.by_band else (),
        placed=True,
        channels=channels,
    )
    filled = blocks.lazy(source, job).astype(bool)
    return filled[0] if estimate.is_shared else filled


def _filled(block: np.ndarray, corner: Corner, sensor: Sensor, skips_repeats: bool) -> np.ndarray:
    if skips_repeats:
        starts, own = runs(block, -3)
        return _filled(block.take(starts, -3), corner, sensor, False).take(own, -3)
    reading = sensor.read(luma(block) if block.ndim > 3 else block, corner)
    return np.broadcast_to(reading.defective | reading.saturated, block.shape)


def _peak_bytes(shape: Shape) -> int:
    return 4 * _ARRAYS * prod(shape)
