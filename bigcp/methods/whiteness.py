"""When the Poisson solver stops, and its prior's weight, by the whiteness of a trial's residual.

A prior that is too strong for a fine specimen leaves some of it in the residual, which is then
coarser than white noise.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from bigcp.methods.model import Model
from bigcp.methods.sensor.model import Corner
from bigcp.numerics.fidelity.poisson import Likelihood
from bigcp.numerics.holes import local_mean
from bigcp.numerics.native import thread_pool
from bigcp.numerics.parts import Observation
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.solvers.scaled_gradient import Iterates

_FEWEST_ROUNDS, _MOST_ROUNDS, _PROBE_ROUNDS = 6, 40, 4
# In a round: the specimen's change over all that deblurring changes, and the misfit's fall.
_SETTLED, _FLAT = 0.014, 0.002
_WINDOW = (3, 3, 3)
_NEARLY_WHITE = 1.1  # the power in a window's mean, over that of white noise
_PROBE, _MOST_PROBES = 2.5, 1.3  # a factor on the strength, and the highest power of it


@dataclass(frozen=True)
class Trial:
    misfits: tuple[float, ...]  # the rms in noise levels, after each round that is needed
    factor: float = 1.0  # on the strength, to make the residual white


def run(block: np.ndarray, corner: Corner, model: Model, threads: int) -> Trial:
    """A trial of the Poisson solver on one block, frame by frame even if it is interlaced."""
    if np.isnan(block).all():
        return Trial((0.0,) * _FEWEST_ROUNDS)
    seen = Observation(block, model.sensor.sigma)
    fit = model.fidelity.on(model.blur.on(corner, block.shape), seen)
    assert isinstance(fit, Likelihood) and isinstance(model.prior, Roughness)
    with thread_pool.using(threads):
        return _run(fit, Iterates(fit, model.prior))


def _run(fit: Likelihood, iterates: Iterates) -> Trial:
    light, blur, known = fit.observed, fit.operator, ~np.isnan(fit.observed)
    last, misfits = light[known], list[float]()
    while len(misfits) < _MOST_ROUNDS:
        sharp = np.square(iterates.advance(1))
        blurred, now = blur.forward(sharp), blur.crop(sharp)[known]
        variance = fit.law.variance(blurred[known])
        misfits.append(float(np.sqrt(np.square(blurred - light)[known].mean() / variance.mean())))
        settled = np.linalg.norm(now - last) <= _SETTLED * np.linalg.norm(now - blurred[known])
        if len(misfits) >= _FEWEST_ROUNDS and settled and misfits[-1] > (1 - _FLAT) * misfits[-2]:
            break
        last = now
    if (before := _coarseness(blurred - light)) < _NEARLY_WHITE:
        return Trial(tuple(misfits))
    iterates.prior.strength *= _PROBE
    after = _coarseness(blur.forward(np.square(iterates.advance(_PROBE_ROUNDS))) - light)
    return Trial(tuple(misfits), _weakening(before, after))


def _coarseness(residual: np.ndarray) -> float:
    """The power in a residual's local means over that of white noise."""
    window = [side if n >= side else 1 for n, side in zip(residual.shape, _WINDOW, strict=True)]
    inner = tuple(slice(side // 2, -(side // 2) or None) for side in window)
    whole = local_mean(residual, window)[inner]
    if np.isnan(whole).all() or not (power := np.nanmean(np.square(residual[inner]))):
        return 1.0
    return float(prod(window) * np.nanmean(np.square(whole)) / power)


def _weakening(before: float, after: float) -> float:
    """The factor that should whiten the residual, from what a stronger prior did to it.

    What would stay coarse under a far weaker prior is the kernel's error, and no reason for one.
    """
    probes = (before - 1) / (after - before) if after > before else np.inf
    return float(_PROBE**-probes) if probes < _MOST_PROBES else 1.0
