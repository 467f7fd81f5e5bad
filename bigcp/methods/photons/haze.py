"""How far a widefield PSF is followed.

Its haze has no end, and each cut leaves some in the picture. Too much of it, though, puts light
where the stack is dark, which no specimen can take back. So the longest PSF that still fits is
used, and a coarse copy of the stack shows that at little cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.photons.recipe import PhotonRecipe
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.cp import Taps
from bigcp.numerics.layers import Layers
from bigcp.numerics.microscope import USUAL_REACH, Microscope

_REACHES = (2.0, 2.8, 3.9, USUAL_REACH, 7.8, 11.0, 15.6)
_MOST = (48, 192, 192)  # voxels of the stack that are looked at
_COARSE = (0.9, 1.0, 1.0)  # a coarse voxel, in units of ``Lens.lengths``
_ROUNDS = 10
_WORSE = 1.5  # times the least misfit
_CLOSE = 0.06  # of the stack's contrast: a real PSF differs from the model by as much


@dataclass(frozen=True)
class Haze:
    """``reach`` is along the depth and across it. ``kept`` scales the restored light."""

    reach: tuple[float, float] = (USUAL_REACH, USUAL_REACH)
    kept: float = 1.0
    misfit: float = 0.0  # over the stack's contrast


def measure(found: Survey, source: Source, microscope: Microscope, floor: float) -> Haze:
    shape = source.shape[-3:]
    sides = zip(_COARSE, microscope.lens.lengths, microscope.voxel, shape, strict=True)
    bins = tuple(
        int(np.clip(round(c * length / size), 1, max(n // 8, 1))) for c, length, size, n in sides
    )
    coarse = _around_the_best(found, source).placed(
        partial(_coarse, sensor=found.sensor, bins=bins)
    )
    point = PhotonRecipe(Layers((Taps.identity(),)), found.sensor, floor, 0.0, _ROUNDS)
    search = partial(_longest, microscope=microscope, shape=shape, bins=bins, recipe=point)
    return Haze(*coarse.collect(search)[0])


def _around_the_best(found: Survey, source: Source) -> Sample:
    """One wide block, centred on the sample's best."""
    volume, sample = source.shape, found.sample
    spans = []
    for n, most, start, side in zip(
        volume[-3:], _MOST, sample.corners[0], sample.shape, strict=True
    ):
        low = int(np.clip(start + (side - most) // 2, 0, max(n - most, 0)))
        spans.append(slice(low, min(low + most, n)))
    batch = [slice(n // 2, n // 2 + 1) for n in volume[:-3]]
    return Sample.at(source, [(*batch, *spans)], keep=False)


def _coarse(block: np.ndarray, corner: Corner, sensor: Sensor, bins: Sequence[int]) -> np.ndarray:
    values = sensor.read(block, corner).values
    values = values[tuple(slice(n - n % b) for n, b in zip(values.shape, bins, strict=True))]
    cells = values.reshape(
        [m for n, b in zip(values.shape, bins, strict=True) for m in (n // b, b)]
    )
    return np.asarray(np.ma.masked_invalid(cells).mean(axis=(1, 3, 5)).filled(np.nan), np.float32)


def _longest(
    coarse: np.ndarray, microscope: Microscope, shape: Corner, bins: Corner, recipe: PhotonRecipe
) -> tuple[tuple[float, float], float, float]:
    light = coarse - np.float32(recipe.floor)
    if np.isnan(light).all() or not np.nanstd(light) > 0:
        return (USUAL_REACH, USUAL_REACH), 1.0, 0.0
    best, least = ((_REACHES[0], _REACHES[0]), 1.0, np.inf), np.inf
    for reach in _REACHES:
        misfit, kept = _fit(
            light, _binned(microscope.psf(shape, (reach, reach)), bins), bins, recipe
        )
        least = min(least, misfit)
        if misfit > max(_WORSE * least, _CLOSE):
            return best[0], 1.0, best[2]
        best = (reach, reach), kept, misfit
    # Where the haze has no end the PSF has no sum, so it is scaled to keep the stack's light.
    return best


def _fit(
    light: np.ndarray, psf: np.ndarray, bins: Corner, recipe: PhotonRecipe
) -> tuple[float, float]:
    """The misfit over the contrast, and the observed light over the restored."""
    taps, fine, count = _exact(psf), recipe.solver, float(np.prod(bins))
    solver = replace(
        fine,
        layers=Layers((taps,)),
        gain=fine.gain / count,
        dark=fine.dark / count,
        strength=taps.norm(),
    )
    sharp, known = solver.solve(light, _ROUNDS), ~np.isnan(light)
    misfit = (solver.layers.on(light.shape).forward(sharp) - light)[known]
    kept = light[known].sum() / taps.crop(sharp)[known].sum()
    return float(np.sqrt(np.mean(misfit**2)) / light[known].std()), float(kept)


def _binned(psf: np.ndarray, bins: Corner) -> np.ndarray:
    """The light that one coarse voxel gives to another."""
    for axis, size in enumerate(bins):
        extra = -(psf.shape[axis] // 2) % size + size * (size > 1)
        wider = np.pad(psf, [(extra * (a == axis),) * 2 for a in range(3)])
        spread = ndimage.convolve1d(wider, np.bartlett(2 * size + 1), axis, mode="constant")
        psf = spread.take(np.arange(0, wider.shape[axis], size), axis)
    return np.asarray(psf / psf.sum())


def _exact(psf: np.ndarray) -> Taps:
    """A term for each line along x, which takes no fitting."""
    planes, rows = np.indices(psf.shape[:2]).reshape(2, -1)
    factors = np.eye(len(psf))[:, planes], np.eye(psf.shape[1])[:, rows], psf[planes, rows].T
    return Taps(factors, tuple(-(n // 2) for n in psf.shape))
