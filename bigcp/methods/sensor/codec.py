"""The size of a codec's errors, which lie where the scene is busy and leave calm places clean.

The network that reads the noise's spectrum has weights of its own for them. It is also shown the
traces of a codec: the seams of its blocks, and the samples that it repeats.
"""

from pathlib import Path

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.spectrum import Evidence, Network
from bigcp.numerics.estimation.calm import RINGS, Calm
from bigcp.numerics.holes import known_mean
from bigcp.numerics.layers import logged

FILE = Path(__file__).with_name("codec.npz")
MOST_STEPS = 6  # of noise: a codec that keeps more adds little to it
_PERIODS = (2, 4, 8, 16, 8 / 3, 3, 5, 7, 11)  # of the seams; and some that no codec has
_PLANES = 8  # of each block


def errors(sample: Sample, found: Calm, white: float, step: float) -> float:
    """The rms of all errors, noise included, in data that were rounded to this step."""
    power = Network.load(FILE).predict(evidence(sample, found, white, step))
    return float(np.sqrt(np.average(power, weights=RINGS.sum(axis=(1, 2)))))


def evidence(sample: Sample, found: Calm, white: float, step: float) -> Evidence:
    calm = Evidence.of(found, white, step, is_cube=False)
    each = np.array(sample.collect(lambda block: _traces(block / step)))
    traces = logged(np.nan_to_num(known_mean(each, 0))) / 2
    level = np.logaddexp(calm.white, 2 * np.log(step))  # a codec works in steps
    return Evidence(np.concatenate([calm.inputs, traces], dtype=np.float32), level, level)


def _traces(block: np.ndarray) -> np.ndarray:
    """Of a block in whole steps: how strong each period of seams is, and the shares of repeats."""
    planes, rows = block[:: -(-len(block) // _PLANES)], []
    for axis in (1, 2):
        lines = np.moveaxis(planes, axis, 0).reshape(planes.shape[axis], -1)
        for order in (1, 3):
            sizes = np.abs(np.diff(lines, order, axis=0))
            profile = np.nan_to_num(known_mean(np.log1p(sizes), 1))
            # Its slopes hold little of the scene.
            waves = np.exp(2j * np.pi * np.divide.outer(range(len(profile) - 1), _PERIODS))
            seams = np.abs(np.diff(profile) @ waves) / len(waves)
            rows.append([*seams, profile.mean(), np.mean(sizes < 0.5)])
    changes = np.abs(np.diff(block[:_PLANES], axis=0))
    repeats = [np.count_nonzero(changes < n) / max(changes.size, 1) for n in (0.5, 2.5, 8.5)]
    return np.concatenate([np.mean([rows[:2], rows[2:]], axis=0).ravel(), repeats])
