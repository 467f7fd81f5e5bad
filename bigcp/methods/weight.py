"""The TV weight, by Stein's unbiased risk estimate on a few blocks of the sample."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.model import Recipe
from bigcp.methods.sensor.model import Corner
from bigcp.numerics.psf.parametric import shapeliness

# Of the range. In cleaner data the errors of the model and of the solver outweigh the noise, and
# every test of a kernel that is scaled to the noise would fail.
CLEANEST = 0.005
HIGH_RESIDUAL = 2.0  # times the noise
_VOXELS = 2**18
_NUDGE = 0.1  # of the noise
_RATIO = 1.5  # between the weights that are tried
_MOST_STEPS = 3
_MOSTLY = 0.8
_INEXACT, _MOST_INEXACT = 0.04, 0.006  # of the contrast, and of the range
_RINGING, _MOST_RINGING = 3.5, 1.7
_CODEC = 3.0  # its errors where the scene is, over those where nothing is


@dataclass(frozen=True)
class Trial:
    alpha: float
    residual: float  # rms of k*u − g
    risk: float  # the mean squared error of k*u against the noiseless observation
    chance: float  # a difference in risk that chance alone could make

    def bar(self, share: float, chances: float) -> float:
        """What another risk must be under: this risk, plus a share of it and so many chances."""
        return self.risk + share * abs(self.risk) + chances * self.chance


def two_parts(sample: Sample) -> tuple[Sample, Sample]:
    """Two separate parts of the sample's best blocks, each as large as a trial can afford."""
    if len(sample) == 1:
        return sample.map(partial(_half, which=0)), sample.map(partial(_half, which=1))
    count = blocks_in_a_trial(sample)
    return sample[0::2][:count], sample[1::2][:count]


def blocks_in_a_trial(sample: Sample) -> int:
    return max(round(_VOXELS / prod(sample.shape)), 1)


def _half(block: np.ndarray, which: int) -> np.ndarray:
    rows = (block.shape[1] + 1) // 2
    return block[:, -rows:] if which else block[:, :rows]


def explicable(sample: Sample, recipe: Recipe) -> tuple[Sample, float]:
    """The sample without what the robust fit will give up, and the share of it that this is."""
    if recipe.components or recipe.taps.shape == (1, 1, 1):
        return sample, 0.0
    rest = sample.map(partial(_without_doubts, recipe=recipe))
    before, after = (float(some.sum(_known)) for some in (sample, rest))
    # Where much is unexplained the kernel is wrong, and the weight must allow for that.
    return rest if after > _MOSTLY * before else sample, 1 - after / before if before else 0.0


def _without_doubts(block: np.ndarray, recipe: Recipe) -> np.ndarray:
    solver = replace(recipe.solver, sigma=recipe.sigma * (_CODEC if recipe.sensor.lossy else 1))
    doubt = solver.unexplained(block, recipe.sensor.spread(block))
    return block if doubt is None else np.where(doubt > 0.5, np.nan, block)


def _known(block: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(block)))


def trial(sample: Sample, recipe: Recipe) -> Trial:
    sums = sample.placed(partial(_stein_sums, recipe=recipe), keep=False).sum(np.asarray)
    count, squares, divergence = sums
    count = max(count, 1)
    risk = (squares + 2 * recipe.sigma**2 * divergence) / count - recipe.sigma**2
    chance = float(recipe.sigma**2 / np.sqrt(count))
    return Trial(recipe.alpha, float(np.sqrt(squares / count)), float(risk), chance)


def search(sample: Sample, recipe: Recipe, errors: float = 0.0) -> tuple[Recipe, list[Trial]]:
    """Walk from the usual weight while the risk falls, then take the low point of a parabola.

    ``errors`` are a codec's, if the search for the blur has measured them.
    """
    usual = recipe.alpha
    trials = {0: trial(sample, recipe)}
    # The residual is the part of a codec's errors that lies where the kernel passes nothing.
    hidden = max(
        _CODEC**2 * (trials[0].residual ** 2 - recipe.sigma**2), errors**2 - recipe.sigma**2
    )
    ringing = _ringing(recipe)
    # Stein's estimate holds for no such noise.
    if recipe.sensor.lossy and (hidden > 0 or ringing == _MOST_RINGING):
        sensor = recipe.sensor.plus_white(max(hidden, 0))
        recipe = replace(recipe, sensor=sensor).with_kernel(recipe.taps)
        recipe = replace(recipe, alpha=ringing * recipe.alpha)
        return recipe, [trial(sample, recipe)]
    # What the kernel cannot explain is amplified like noise, unseen by Stein's estimate.
    if (level := _harm(sample, recipe, trials[0].residual)) > HIGH_RESIDUAL * recipe.sigma:
        recipe = replace(recipe, alpha=usual * level / recipe.sigma)
        return recipe, [trials[0], trial(sample, recipe)]

    def risk(step: int) -> float:
        if step not in trials:
            trials[step] = trial(sample, replace(recipe, alpha=usual * _RATIO**step))
        return trials[step].risk

    at, direction = 0, 1 if risk(0) > risk(1) else -1
    while abs(at) < _MOST_STEPS and risk(at + direction) < risk(at):
        at += direction
    best = float(at)
    if abs(at) < _MOST_STEPS and (bend := risk(at - 1) - 2 * risk(at) + risk(at + 1)) > 0:
        best += (risk(at - 1) - risk(at + 1)) / (2 * bend)
    return replace(recipe, alpha=usual * _RATIO**best), list(trials.values())


def _ringing(recipe: Recipe) -> float:
    """Errors that follow the scene lie at low frequencies, where no Gaussian has zeros."""
    unlike = shapeliness(recipe.typical.dense().sum(axis=0).clip(0))
    return min(1 + _RINGING * unlike, _MOST_RINGING)


def _harm(sample: Sample, recipe: Recipe, residual: float) -> float:
    """The level of white noise that does as much harm as the errors of the kernel.

    A picture can be bent to fit most of them, so they count as soon as they show above the noise,
    and always for a kernel that rings.
    """
    unseen = residual < recipe.sigma and _ringing(recipe) < _MOST_RINGING
    if unseen or recipe.components or recipe.typical.shape == (1, 1, 1):
        return residual
    contrast = float(np.median(sample.collect(_contrast)))
    return max(residual, min(_INEXACT * contrast, _MOST_INEXACT))


def _contrast(block: np.ndarray) -> float:
    return float(np.nanstd(block)) if _known(block) else 0.0


def _stein_sums(block: np.ndarray, corner: Corner, recipe: Recipe) -> np.ndarray:
    """The voxel count, the squared residual, and a Monte-Carlo estimate of the divergence."""
    probe = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), block.shape)
    if recipe.sensor.grain:
        probe = recipe.sensor.grain.coloured(probe)
    if recipe.sensor.photons:
        # By each voxel's own count and not its mean, as the estimate needs for Poisson noise.
        variance = recipe.sensor.photons.variance(recipe.sensor.brightness(block))
        probe *= np.nan_to_num(np.sqrt(variance) / np.float32(recipe.sigma))
    nudge = np.float32(_NUDGE * recipe.sigma)
    plain = recipe.predicted(block, corner)
    change = (recipe.predicted(block + nudge * probe, corner) - plain) / nudge
    known = ~np.isnan(block)
    terms = (known, np.square(plain - block), probe * change)
    return np.array([term.sum(where=known, dtype=np.float64) for term in terms])
