"""A bound on a video's noise, from how closely its frames match along the flow.

Where all of a scene moves, its texture changes from frame to frame just as grain does. But the
texture is found again along the flow, and grain is not.
"""

from functools import partial

import numpy as np

from bigcp.chunked import opencv
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics import chance
from bigcp.numerics.estimation import flow
from bigcp.numerics.estimation.flow import CELL, Flow
from bigcp.numerics.holes import without_flats

_SHAPE = (5, 512, 512)
_WINDOW = 2 * CELL


def most_noise(source: Source, sensor: Sensor) -> float:
    """The highest rms that the noise can have, in scaled units. Infinite if that cannot be told."""
    if min(source.shape[1:]) < flow.LEAST_SIDE or flow.opencv() is None:
        return np.inf
    spans = zip(source.shape, _SHAPE, strict=True)
    middle = tuple(slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n, side in spans)
    run = Sample.at(source, [middle], keep=False)
    return run.placed(partial(_bound, sensor=sensor), keep=False).collect(float)[0]


def _bound(block: np.ndarray, corner: Corner, sensor: Sensor) -> float:
    values = sensor.read(block, corner).values
    lively, variances = without_flats(values), [np.zeros(0)]
    with opencv.serial():
        frames = np.array(list(map(flow.inpainted, values)))
        for n, step in enumerate(Flow.of(frames).steps[0, :-1]):
            change = flow.warped(frames[n + 1], step, CELL) - lively[n]
            means = partial(flow.reduced, factor=_WINDOW, cell=_WINDOW)
            variances.append((means(np.square(change)) - np.square(means(change))).ravel() / 2)
    known = np.concatenate(variances)
    known = known[known > 0]
    least = np.quantile(known, chance.QUIET_SHARE) if known.size else np.inf
    return chance.ALIKE * float(np.sqrt(least))  # the flow fits some of the grain
