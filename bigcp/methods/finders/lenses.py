"""A small fitted network reads a microscope's lens from a stack's 3-D periodograms.

A widefield lens passes no slow pattern that changes with depth, and the slope of that missing cone
ties its two lengths together. Their size shows only in the cut-off, which the noise often hides.
There the network falls back on how finely microscopes are usually sampled. Haze also fills the dark
around what is bright, so it is shown the stack on a logarithmic scale too.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft

from bigcp.chunked.sample import Sample
from bigcp.methods.pictures import deep_window
from bigcp.numerics.estimation.spectra import signed_sums
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.layers import FAINT, Fitted, logged, perceptron

FILE = Path(__file__).with_name("lenses.npz")
_ALONG, _RINGS = 7, 14  # knots, which lie closer at the low frequencies
_PERCENTILES = (2, 10, 25, 50, 75, 90, 99, 100)


class Reading(NamedTuple):
    """Lengths are those of ``Lens.lengths`` along the depth and across it, in voxels."""

    haze: float  # the log-odds that the lens is a widefield one
    widefield: np.ndarray
    confocal: np.ndarray


def read(inputs: np.ndarray, network: Fitted | None = None) -> Reading:
    fits = (network or Fitted.load(FILE)).fits()
    haze, *logs = np.mean([perceptron(fit, inputs) for fit in fits], axis=0)
    return Reading(float(haze), *np.exp(logs, dtype=float).reshape(2, 2))


def evidence(sample: Sample, power: np.ndarray) -> np.ndarray:
    """From the sample's 3-D periodogram, that of its logarithm, and its best block's histogram."""
    dark, *levels, top = sample[:1].collect(_percentiles)[0]
    shares = (np.array(levels) - dark) / (top - dark + 1e-9)
    unit = (shares[2] + FAINT) * (top - dark) + 1e-9  # up to the median, the scale is linear
    logs = sample.sum(partial(_log_power, dark=dark, unit=unit))
    return np.concatenate([_table(power), _table(logs), logged(shares)], dtype=np.float32)


def _percentiles(block: np.ndarray) -> np.ndarray:
    means = mean_of_known(block, (1, 5, 5))[:, ::2, ::2]
    known = means[~np.isnan(means)]
    return np.percentile(known if known.size else 0, _PERCENTILES)


def _log_power(block: np.ndarray, dark: float, unit: float) -> np.ndarray:
    logs = np.arcsinh((block - np.float32(dark)) / np.float32(unit))
    return signed_sums(logs, deep_window(block.shape))[0]


def _table(power: np.ndarray) -> np.ndarray:
    """The log-power over the noise's, by depth and ring; its slopes; and the window's size."""
    depth, side = power.shape[:2]
    along = _means(np.abs(fft.fftfreq(depth)), _ALONG)
    rings = _means(np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)).ravel(), _RINGS)
    table = along @ np.log(power.reshape(depth, -1) + 1e-30) @ rings.T
    table -= table[-2:, -2:].mean()
    parts = table, np.diff(table, axis=0), np.diff(table, axis=1), np.log([depth, side])
    return np.concatenate(parts, axis=None)


def _means(frequencies: np.ndarray, count: int) -> np.ndarray:
    """The matrix that takes a weighted mean around each of so many knots."""
    places = np.sqrt(frequencies / frequencies.max()) * (count - 1)
    weights = np.exp(-2 * np.square(places - np.arange(count)[:, None]))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
