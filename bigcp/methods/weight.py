"""The TV weight, by SURE, Stein's unbiased risk estimate, on a few blocks of the sample."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from operator import itemgetter

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.model import Model
from bigcp.methods.sensor.model import Corner
from bigcp.numerics.fidelity.gaussian import Gaussian
from bigcp.numerics.psf.parametric import shapeliness
from bigcp.numerics.solvers.fista import FISTA

HIGH_RESIDUAL = 2.0  # times the noise
_VOXELS = 2**18
NUDGE = 0.1  # of the noise
_RATIO = 1.5  # between the weights that are tried
_MOST_STEPS = 3
_MOSTLY = 0.8
_INEXACT, _MOST_INEXACT = 0.04, 0.006  # of the contrast, and of the range
_RINGING = 0.2  # a kernel rings if this share of it is unlike a Gaussian


@dataclass(frozen=True)
class Trial:
    alpha: float
    residual: float  # rms of k*u − g
    risk: float  # the mean squared error of k*u against the noiseless observation


def part_of(sample: Sample) -> Sample:
    """As much of the sample's best blocks as a trial can afford."""
    if len(sample) > 1:
        return sample[0::2][: max(round(_VOXELS / prod(sample.shape)), 1)]
    return sample.map(itemgetter(np.s_[:, : (sample.shape[1] + 1) // 2]))


def explicable(sample: Sample, model: Model) -> tuple[Sample, float]:
    """The sample without what the robust fit will give up, and the share of it that this is."""
    if max(model.blur.envelope.shape) == 1:
        return sample, 0.0
    fidelity = Gaussian(robust=model.sensor.sigma)
    solver = replace(FISTA.usual(model.blur, model.sensor.sigma), probing=True)
    rest = sample.placed(partial(_inliers, model=replace(model, fidelity=fidelity, solver=solver)))
    before, after = (float(some.sum(_known)) for some in (sample, rest))
    # Where much is unexplained the kernel is wrong, and the weight must allow for that.
    return rest if after > _MOSTLY * before else sample, 1 - after / before if before else 0.0


def _inliers(block: np.ndarray, corner: Corner, model: Model) -> np.ndarray:
    outliers = model.solve(block, corner).outliers
    return block if outliers is None else np.where(outliers > 0.5, np.nan, block)


def _known(block: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(block)))


def trial(sample: Sample, model: Model) -> Trial:
    sums = sample.placed(partial(_stein_sums, model=model), keep=False).sum(np.asarray)
    count, squares, divergence = sums
    count, variance = max(count, 1), model.sensor.sigma**2
    risk = (squares + 2 * variance * divergence) / count - variance
    return Trial(model.prior.alpha, float(np.sqrt(squares / count)), float(risk))


def search(sample: Sample, model: Model, walk: bool = True) -> tuple[Model, list[Trial]]:
    """The model with the TV weight of least SURE, by a walk and a parabola; and the trials.

    Without the ``walk``, the weight stands for the noise and for the errors that do as much harm.
    """
    usual, sigma = model.prior.alpha, model.sensor.sigma
    trials = {0: trial(sample, model)}
    # What the kernel cannot explain is amplified like noise, unseen by Stein's estimate.
    if (level := _harm(sample, model, trials[0].residual)) > HIGH_RESIDUAL * sigma:
        model = model.with_alpha(usual * level / sigma)
        return model, [trials[0], trial(sample, model)]
    if not walk:
        return model, [trials[0]]

    def risk(step: int) -> float:
        if step not in trials:
            trials[step] = trial(sample, model.with_alpha(usual * _RATIO**step))
        return trials[step].risk

    at, direction = 0, 1 if risk(0) > risk(1) else -1
    while abs(at) < _MOST_STEPS and risk(at + direction) < risk(at):
        at += direction
    best = float(at)
    if abs(at) < _MOST_STEPS and (bend := risk(at - 1) - 2 * risk(at) + risk(at + 1)) > 0:
        best += (risk(at - 1) - risk(at + 1)) / (2 * bend)
    return model.with_alpha(usual * _RATIO**best), list(trials.values())


def _harm(sample: Sample, model: Model, residual: float) -> float:
    """The level of white noise that does as much harm as the errors of the kernel.

    A picture can be bent to fit most of them, so they count as soon as they show above the noise,
    and always for a kernel that rings.
    """
    rings = shapeliness(model.blur.middle.dense().sum(axis=0).clip(0)) >= _RINGING
    unseen = residual < model.sensor.sigma and not rings
    if unseen or model.basis.mixes_planes or model.blur.middle.shape == (1, 1, 1):
        return residual
    contrast = float(np.median(sample.collect(_contrast)))
    return max(residual, min(_INEXACT * contrast, _MOST_INEXACT))


def _contrast(block: np.ndarray) -> float:
    return float(np.nanstd(block)) if _known(block) else 0.0


def _stein_sums(block: np.ndarray, corner: Corner, model: Model) -> np.ndarray:
    """The voxel count, the squared residual, and a Monte-Carlo estimate of the divergence."""
    probe = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), block.shape)
    if model.sensor.grain:
        probe = model.sensor.grain.coloured(probe)
    if model.sensor.photons:
        # By each voxel's own count and not its mean, as the estimate needs for Poisson noise.
        variance = model.sensor.photons.variance(model.sensor.brightness(block))
        probe *= np.nan_to_num(np.sqrt(variance) / np.float32(model.sensor.sigma))
    nudge = np.float32(NUDGE * model.sensor.sigma)
    plain = model.solve(block, corner).predict()
    change = (model.solve(block + nudge * probe, corner).predict() - plain) / nudge
    known = ~np.isnan(block)
    terms = (known, np.square(plain - block), probe * change)
    return np.array([term.sum(where=known, dtype=np.float64) for term in terms])
