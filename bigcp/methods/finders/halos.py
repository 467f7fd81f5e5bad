"""Further terms of a kernel: wide, faint halos around the core that the spectrum has found.

A halo changes only the lowest frequencies, where any scene could explain it. What gives it away is
the glow beside edges, so the right halo is the one that leaves the restored gradients sparsest.
A scene that is soft in parts gets sparser too, so the glow must also show at its steepest edges.
"""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bigcp.chunked.sample import Sample
from bigcp.methods.model import Model
from bigcp.numerics.psf.cp import Taps

_WIDTHS = (2.5, 3.5)  # times the deviation of the last term
_SHARES = (0.15, 0.3, 0.45)  # more than this would be no halo, and sparsity overrates it
_PROBES = (0.37, 0.72)
_LEAST_GAIN, _CLEAR_GAIN = 0.005, 0.035
_DEPTH_WIDTH = 0.7  # of the lateral ratio: few planes lie around any one
_FLOOR = 0.05  # of the gradients' rms: less counts as flat
_STEEPEST = 0.2  # the share of the edges that are asked
_EDGE, _GLOW = 1.5, 5.0  # how far each reaches, in deviations of the core
_LEAST_GLOW = 0.03  # of an edge's height: with no halo it is mostly negative, and has reached 0.026


def with_halo(sample: Sample, model: Model, axes: list[int], limits: list[int]) -> Taps:
    """The kernel with a Gaussian halo within ``limits``, if there is clear evidence for one."""

    def sparsity(taps: Taps) -> float:
        count, total = _restored(sample, model.with_kernel(taps)).sum(_sparsity_sums)
        return float(total / max(count, 1))

    taps = model.blur.middle
    is_round = np.array_equal(taps.profile(1), taps.profile(2))  # a lens scatters alike all round
    if taps.rank > 1 or not is_round or _glow(sample, model) < _LEAST_GLOW:
        return taps
    usual, too_much = (_extended(taps, axes, sum(_WIDTHS) / 2, s, limits) for s in _PROBES)
    bare, score = sparsity(taps), sparsity(usual)
    # Some scenes only get sparser with any sharpening at all.
    if score < bare + _CLEAR_GAIN or sparsity(too_much) > score:
        return taps
    wider = [_extended(taps, axes, w, share, limits) for w in _WIDTHS for share in _SHARES]
    scores = [sparsity(candidate) for candidate in wider]
    return taps if max(scores) < bare + _LEAST_GAIN else wider[int(np.argmax(scores))]


def _extended(taps: Taps, axes: list[int], width: float, share: float, limits: list[int]) -> Taps:
    """The kernel with ``share`` of its light in a Gaussian halo, ``width`` times as wide."""
    factors, first = [], list(taps.first)
    for axis, factor in enumerate(taps.factors):
        halo = factor[:, -1] / factor[:, -1].sum()
        if axis in axes:
            deviation = np.sqrt(halo @ taps.lags(axis) ** 2) * width * (1 if axis else _DEPTH_WIDTH)
            half = max(min(round(2.5 * deviation), limits[axis]), len(factor) // 2)
            factor = np.pad(factor, [(half - len(factor) // 2,) * 2, (0, 0)])
            halo = np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)
            first[axis] = -half
        factors.append(np.column_stack([factor, halo / halo.sum()]))
    factors[0] *= np.append(np.full(taps.rank, 1 - share), share)
    return Taps(tuple(factors), tuple(first))


def _glow(sample: Sample, model: Model) -> float:
    """How far the restored picture goes on rising beyond a usual steep edge, over its height."""
    deviation = np.sqrt(
        np.average(model.blur.middle.lags(1) ** 2, weights=model.blur.middle.profile(1))
    )
    near = max(round(_EDGE * deviation), 2)
    far = max(round(_GLOW * deviation), near + 2)
    return float(_restored(sample, model).pool(partial(_edges, near=near, far=far), _usual_glow))


def _edges(sharp: np.ndarray, near: int, far: int) -> np.ndarray:
    """A row for each edge along y or x: its slope, its height, and the rise on either side."""
    found = [np.empty((0, 4))]
    for lines in (sharp, sharp.swapaxes(1, 2)):
        if lines.shape[2] < 2 * far + 2:
            continue
        slopes = np.abs(np.nan_to_num(np.diff(lines)))
        peaks = slopes == ndimage.maximum_filter1d(slopes, 2 * far + 1)
        across = sliding_window_view(lines, 2 * far + 2, axis=2)[peaks[..., far:-far]]
        first, foot, before, after, top, last = across.T[
            [0, far + 1 - near, far, far + 1, far + near, -1]
        ]
        found.append(np.column_stack([after - before, top - foot, foot - first, last - top]))
    edges = np.concatenate(found)
    return np.asarray(edges[(edges[:, 0] * edges[:, 1] > 0) & ~np.isnan(edges).any(axis=1)])


def _usual_glow(parts: list[np.ndarray]) -> float:
    edges = np.concatenate(parts)
    if not len(edges):
        return 0.0
    slopes = np.abs(edges[:, 0])
    steepest = edges[slopes >= np.quantile(slopes, 1 - _STEEPEST)]
    return float(np.median(steepest[:, 2:] / steepest[:, 1:2]))


def _restored(sample: Sample, model: Model) -> Sample:
    def sharp(block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        values = model.blur.envelope.crop(model.solve(block, corner).sharp)
        return np.where(np.isnan(block), np.nan, values)

    return sample.placed(sharp, keep=False)


def _sparsity_sums(sharp: np.ndarray) -> np.ndarray:
    slopes = [sharp[:, 2:] - sharp[:, :-2], sharp[:, :, 2:] - sharp[:, :, :-2]]
    sizes = np.abs(np.concatenate([s[~np.isnan(s)] for s in slopes]), dtype=np.float64)
    if not sizes.any():
        return np.zeros(2)
    return np.array([sizes.size, -np.log(sizes / np.sqrt(np.mean(sizes**2)) + _FLOOR).sum()])
