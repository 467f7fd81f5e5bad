"""The noise of each band of a cube: what the other bands cannot predict of its finest detail."""

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import band_groups
from bigcp.numerics import chance
from bigcp.numerics.holes import FEW_WHOLE

MANY_BANDS = 12  # with fewer, the scene may fill all the spectra
_PIXELS_PER_BAND = 4
_ROUNDS = 12
_MOST_REFINED = 0.3  # of the variance: a band with detail of its own would be refined to nothing
_FAINTEST = 1e-2  # of the median level: an interpolated or repeated band seems to have no noise


def rough_levels(sample: Sample) -> np.ndarray:
    """Each band's noise, from its median detail, which a sharp scene raises and defects do not."""
    medians = np.ma.median(np.ma.masked_equal(sample.collect(_median_detail), 0), axis=0)
    return _floored(chance.MAD * medians.filled(0))


def band_levels(sample: Sample) -> np.ndarray | None:
    """Each band's noise deviation, by factor analysis. None if there are too few pixels to tell."""
    sums, levels = sample.sum(_scatter), np.zeros(sample.shape[0])
    for span in band_groups.groups(len(levels)):
        scatter, counts = sums[span, : span.stop - span.start], sums[span, -1]
        if (used := np.diag(scatter) > 0).sum() < 2:
            continue
        if counts[used].min() < _PIXELS_PER_BAND * used.sum():
            return None
        covariance = (scatter / np.sqrt(np.outer(counts, counts).clip(1)))[np.ix_(used, used)]
        levels[span][used] = np.sqrt(_own_variances(covariance, counts[used].min()))
    if not levels.any():
        return None
    return np.minimum(_floored(levels), chance.LOUD * rough_levels(sample))


def with_bands(white: float, band_noise: float, bands: int) -> float:
    """A cube's noise, from the level in the quietest directions and the rms of its bands' own."""
    is_known = np.isfinite(band_noise) and bands >= MANY_BANDS
    return band_noise if is_known else min(white, band_noise)


def _own_variances(covariance: np.ndarray, count: float) -> np.ndarray:
    bands, total = len(covariance), np.diag(covariance)
    # A regression's residual holds the noise of the other bands too, so it is only the start.
    unexplained = 1 / np.diag(np.linalg.inv(covariance + np.diag(1e-9 * total)))
    variances = unexplained = unexplained * count / (count - bands + 1)
    edge = 1.1 * (1 + np.sqrt(bands / count)) ** 2
    for _ in range(_ROUNDS):
        sizes, factors = np.linalg.eigh(covariance / np.sqrt(np.outer(variances, variances)))
        scene = (sizes > edge) & (np.arange(bands) >= bands // 2)
        outside = np.square(factors[:, ~scene])
        refined = variances * (outside @ sizes[~scene]) / np.maximum(outside.sum(axis=1), 1e-6)
        variances = refined.clip(_MOST_REFINED * unexplained, unexplained)
    return np.asarray(variances)


def _floored(levels: np.ndarray) -> np.ndarray:
    """The bands' noise levels, kept above a small share of the median, which an empty band gets."""
    usual = float(np.median(levels[levels > 0])) if levels.any() else 1.0
    return np.where(levels > 0, np.maximum(levels, _FAINTEST * usual), usual)


def _detail(block: np.ndarray) -> np.ndarray:
    """The finest detail, as (bands, pixels): white noise keeps its size, and stripes cancel."""
    return (np.diff(np.diff(block, axis=1), axis=2) / 2).reshape(len(block), -1)


def _median_detail(block: np.ndarray) -> np.ndarray:
    sizes = np.sort(np.abs(_detail(block)), axis=1)  # NaN goes last
    middle = np.count_nonzero(~np.isnan(sizes), axis=1, keepdims=True) // 2
    if not sizes.size:
        return np.zeros(len(block))
    return np.nan_to_num(np.take_along_axis(sizes, middle, 1)[:, 0])


def _scatter(block: np.ndarray) -> np.ndarray:
    """The scatter matrix of the bands' detail, over the most complete pixels; then their counts."""
    detail = _detail(block)
    missing = np.isnan(detail)
    holes = missing.sum(axis=0)
    some = holes < len(block)
    kept = holes <= (np.quantile(holes[some], FEW_WHOLE) if some.any() else -1)
    rows = np.nan_to_num(detail[:, kept]).astype(np.float64)
    return np.column_stack([band_groups.scatter(rows), (~missing[:, kept]).sum(axis=1)])
