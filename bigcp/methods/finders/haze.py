"""How far a widefield PSF's haze is followed before it is cut off.

Its haze has no end, and each cut leaves some in the picture. Too much of it, though, puts light
where the stack is dark, which no specimen can take back. So the longest PSF that still fits is
used, and a coarse copy of the stack shows that at little cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np
from scipy import ndimage

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.holes import known_mean, mean_of_known
from bigcp.numerics.operators.convolution import convolution
from bigcp.numerics.parts import Observation
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.microscope import USUAL_REACH, Microscope, as_taps
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient

_REACHES = USUAL_REACH * 2 ** (np.arange(-4, 7) / 4)
_MOST = (48, 192, 192)  # voxels of the stack that are looked at
_ROUNDS = 10
_KEPT = (0.25, 1.5)
_WINDOW = (3, 3, 3)
# A real PSF differs from the model, so the misfit creeps up with the reach. At the end it jumps.
_JUMP, _SUDDEN = 1.6, 2.0  # times the last misfit
_CLOSE, _CREEP, _POOR = 0.02, 0.038, 0.1  # of the contrast


@dataclass(frozen=True)
class Haze:
    reach: float = USUAL_REACH
    kept: float = 1.0  # scales the restored light
    misfit: float = 0.0  # the least of any reach, over the contrast
    gained: float = 1.0  # the restored light over the observed, at the last reach that fitted


def measure(found: Survey, microscope: Microscope, floor: float, most: float = np.inf) -> Haze:
    shape = found.source.shape[-3:]
    sides = np.rint(np.divide(microscope.lens.lengths, microscope.voxel))  # of a coarse voxel
    bins = tuple(sides.clip(1, np.maximum(np.floor_divide(shape, 8), 1)).astype(int).tolist())
    coarse = _around_the_best(found).placed(partial(_coarse, sensor=found.sensor, bins=bins))
    fine = found.sensor.likelihood(floor)
    law = replace(fine, gain=fine.gain / prod(bins), dark=fine.dark / prod(bins))
    search = partial(_longest, microscope=microscope, shape=shape, bins=bins, law=law, most=most)
    return Haze(*coarse.collect(search)[0])


def _around_the_best(found: Survey) -> Sample:
    """A sample of one wide block, centred on the survey's best block."""
    volume, sample = found.source.shape, found.sample
    sides = np.minimum(_MOST, volume[-3:])
    starts = np.add(sample.corners[0], np.subtract(sample.shape, _MOST) // 2)
    starts = starts.clip(0, volume[-3:] - sides)
    spans = map(slice, starts.tolist(), (starts + sides).tolist())
    return Sample.at(found.source, [(*sample.items[0], *spans)], keep=False)


def _coarse(block: np.ndarray, corner: Corner, sensor: Sensor, bins: Sequence[int]) -> np.ndarray:
    values = sensor.read(block, corner).values
    values = values[tuple(slice(n - n % b) for n, b in zip(values.shape, bins, strict=True))]
    cells = values.reshape(np.c_[np.floor_divide(values.shape, bins), bins].ravel())
    return known_mean(cells, (1, 3, 5)).astype(np.float32)


def _longest(
    coarse: np.ndarray,
    microscope: Microscope,
    shape: Corner,
    bins: Corner,
    law: PoissonGaussian,
    most: float,
) -> tuple[float, ...]:
    light = coarse - np.float32(law.floor)
    if np.isnan(light).all() or not np.nanstd(light) > 0 < np.nansum(light):
        return USUAL_REACH, 1.0
    misfits: list[float] = []
    found, gained = (USUAL_REACH, 1.0), 1.0
    for reach in _REACHES[most >= _REACHES]:
        misfit, kept = _fit(light, as_taps(_binned(microscope.psf(shape, reach), bins)), law)
        if misfits and _has_ended(misfit, misfits):
            began = len(misfits) > 1 and misfits[-1] > _SUDDEN * misfits[-2]  # a step earlier
            found = float(_REACHES[len(misfits) - 1 - began]), 1.0
            break
        if misfits and misfit > max(_POOR, min(misfits) + _CREEP):
            break
        misfits.append(misfit)
        # Where the haze has no end the PSF has no sum, so it is scaled to keep the stack's light.
        found, gained = (float(reach), float(np.clip(kept, *_KEPT))), 1 / kept
    return *found, min(misfits), gained


def _has_ended(misfit: float, earlier: list[float]) -> bool:
    """Whether the misfit has jumped: by a ratio, or by a step for spots, which never fit well."""
    jumped = misfit > max(_JUMP * earlier[-1], _CLOSE)
    return jumped or (min(earlier) > _CLOSE and misfit > min(earlier) + _CREEP)


def _fit(light: np.ndarray, taps: Taps, law: PoissonGaussian) -> tuple[float, float]:
    """A coarse restoration's misfit over the contrast, and the observed light over the restored."""
    blur, known = convolution(taps, light.shape), ~np.isnan(light)
    fit = replace(law, floor=0.0, firm=True).on(blur, Observation(light, law.dark**0.5))
    sharp = fit.finish(ScaledGradient(_ROUNDS).solve(fit, Roughness(taps.norm())))
    # Smoothed, since a coarse grid cannot say where in its voxel a spot lies.
    misfit = mean_of_known(blur.forward(sharp) - light, _WINDOW)[known]
    contrast, kept = mean_of_known(light, _WINDOW)[known].std(), blur.crop(sharp)[known].sum()
    return float(np.sqrt(np.mean(misfit**2)) / contrast), float(light[known].sum() / kept)


def _binned(psf: np.ndarray, bins: Corner) -> np.ndarray:
    """The PSF on coarse voxels: the light that a point in the middle of one gives to another."""
    for axis, size in enumerate(bins):
        extra = -(psf.shape[axis] // 2) % size + size * (size > 1)
        wider = np.pad(psf, [(extra * (a == axis),) * 2 for a in range(3)])
        box = np.convolve(np.ones(size), np.ones(2 - size % 2))
        spread = ndimage.convolve1d(wider, box, axis, mode="constant")
        psf = spread.take(np.arange(0, wider.shape[axis], size), axis)
    return np.asarray(psf / psf.sum())
