"""A kernel of no known shape, refined in groups of a cube's bands: coma changes with colour."""

from functools import cache, partial

import numpy as np

from bigcp.methods.finders import edges
from bigcp.methods.pictures import Pictures
from bigcp.methods.survey import Survey
from bigcp.numerics.holes import known_mean
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.compress import planar_terms

_MOST_GROUPS, _FEWEST_BANDS = 12, 2
_ALIKE = 0.2


def followed(found: Survey, start: np.ndarray, widest: int, most_terms: int | None) -> Field | None:
    """A kernel for each group of bands, refined from ``start``. None if one suits them all."""
    shape = found.source.shape[-3:]
    good = np.delete(np.arange(shape[0]), found.sensor.bad_bands)
    if (count := min(len(good) // _FEWEST_BANDS, _MOST_GROUPS)) < 2:
        return None
    groups, tiles = np.array_split(good, count), Pictures.draw(found, None)
    refine = partial(_refined, start=start, widest=widest)

    @cache
    def kernel(group: int) -> np.ndarray:
        return np.asarray(tiles.tiles.pool(partial(_mean, bands=groups[group]), refine))

    if parametric.difference(kernel(count // 6), kernel(count - 1 - count // 6)) < _ALIKE:
        return None
    kernels = [planar_terms(kernel(group), most_terms)[0] for group in range(count)]
    return Field.along_first(kernels, [bands.mean() for bands in groups], shape)


def _mean(tile: np.ndarray, bands: np.ndarray) -> np.ndarray:
    return known_mean(tile[bands], 0)


def _refined(pictures: list[np.ndarray], start: np.ndarray, widest: int) -> np.ndarray:
    seen = [picture for picture in pictures if not np.isnan(picture).all()]
    return edges.refined(np.array(seen), start, widest) if seen else start
