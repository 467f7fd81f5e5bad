"""A second opinion on the kernel by SURE, from how well it lets the prior predict the data.

Stein's risk of k*u falls as the kernel nears the true one and rises steeply beyond it. It also
rewards taking a scene's own softness for blur, so it may simplify, skew or narrow a kernel that
was found, but it never finds or widens one by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods import weight
from bigcp.methods.finders import halos
from bigcp.methods.model import Model
from bigcp.methods.sensor.model import Corner
from bigcp.methods.settings import Settings
from bigcp.numerics.operators.convolution import factor_gradient
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers import factor_step

_NARROWER = 0.9  # of the width, at each step
_MOST_NARROWINGS = 5
_DOUBT = 0.015  # a little narrower is safer, so the first step may raise the risk by this share
_HALO_DOUBT = 0.05  # the risk hardly sees a halo: it can only refute one
_ROUNDS, _STEP = 5, 0.045  # of a factor's peak
_LATENT = 6.0  # times the usual weight: only strong edges remain, and they are sharp
_LATENT_ITERATIONS = 12
_OVERRULE = 0.1  # the share of the risk that another shape must save to overrule the spectrum
_CLEAR_GAIN = 0.01  # the share of the risk that any other change must save


@dataclass(frozen=True)
class Alternatives:
    """Simpler kernels than the one that was found."""

    plain: Taps  # with Gaussians for its other shapes
    lesser: Sequence[Taps]  # with a part of it, or all, left out
    settled: bool = False  # the blur in the plane stands, and only the rest is tested


def refined(
    sample: Sample,
    model: Model,
    alternatives: Alternatives,
    settings: Settings,
    limits: list[int],
) -> Model:
    """The model with its kernel simplified, skewed, narrowed or given halos, as SURE allows."""
    if model.blur.middle.shape == (1, 1, 1):
        return model
    validation, others = weight.two_parts(sample)
    selection = _Selection(validation, model)
    if selection.beats(alternatives.plain, selection.taps, _OVERRULE):
        selection.take(alternatives.plain)
    for taps in alternatives.lesser:
        if selection.beats(taps, selection.taps):
            selection.take(taps)
    if settings.causal:
        _narrow(selection, [0], doubtful=False)
    axes = [axis for axis in range(settings.causal, 3) if selection.taps.shape[axis] > 1]
    if not axes or alternatives.settled:
        return selection.model
    skewed = _skewed(others, selection.model, axes)
    # A skewed kernel is also a narrower one, so it must prove itself against its mirror image.
    mirrored = _mirrored(skewed, axes)
    if selection.beats(skewed, selection.taps, 0, 0) and selection.beats(
        skewed, mirrored, chances=2
    ):
        selection.take(skewed)
    _narrow(selection, axes, doubtful=True)
    if settings.rank != 1:
        haloed = halos.with_halo(others, selection.model, axes, limits)
        if selection.beats(haloed, selection.taps, -_HALO_DOUBT, 0):
            selection.take(haloed)
    return selection.model


class _Selection:
    """The best kernel so far, as SURE judges it on the validation blocks."""

    def __init__(self, validation: Sample, model: Model) -> None:
        self._validation, self.model = validation, model
        self._trials: dict[str, weight.Trial] = {}

    @property
    def taps(self) -> Taps:
        return self.model.blur.middle

    def take(self, taps: Taps) -> None:
        self.model = self.model.with_kernel(taps)

    def beats(
        self, one: Taps, other: Taps, gain: float = _CLEAR_GAIN, chances: float = 0.5
    ) -> bool:
        """Whether one kernel saves this share of the other's SURE, and so many times chance."""
        return self._trial(one).risk < self._trial(other).bar(-gain, -chances)

    def _trial(self, taps: Taps) -> weight.Trial:
        if (key := str(taps.to_dict())) not in self._trials:
            self._trials[key] = weight.trial(self._validation, self.model.with_kernel(taps))
        return self._trials[key]


def _narrow(selection: _Selection, axes: list[int], doubtful: bool) -> None:
    for step in range(_MOST_NARROWINGS):
        narrower = _narrowed(selection.taps, axes)
        if narrower.norm() < 1.01 * selection.taps.norm():
            break
        bar = (-_DOUBT, 0.0) if doubtful and step == 0 else ()
        if not selection.beats(narrower, selection.taps, *bar):
            break
        selection.take(narrower)


def _mirrored(taps: Taps, axes: list[int]) -> Taps:
    return Taps(tuple(f[::-1] if n in axes else f for n, f in enumerate(taps.factors)), taps.first)


def _narrowed(taps: Taps, axes: list[int]) -> Taps:
    """The kernel narrowed by a power of each profile: a Gaussian shrinks, and a box stays."""
    factors = list(taps.factors)
    for axis in axes:
        raised = np.abs(factors[axis]) ** (_NARROWER**-2)
        factors[axis] = raised * factors[axis].sum(axis=0) / raised.sum(axis=0)
    return Taps(tuple(factors), taps.first)


def _skewed(sample: Sample, model: Model, axes: list[int]) -> Taps:
    """The kernel skewed by the paper's factor steps, against a latent image of strong edges."""
    taps = model.blur.middle
    for _ in range(_ROUNDS):
        latent = model.with_kernel(taps, _LATENT_ITERATIONS)
        latent = latent.with_alpha(_LATENT * latent.prior.alpha)
        gradients = sample.placed(partial(_gradients, model=latent), keep=False).sum(np.asarray)
        for axis, gradient in enumerate(np.split(gradients, np.cumsum(taps.shape)[:-1])):
            if axis in axes:
                lopsided = _lopsided_part(gradient, taps, axis)
                step = _STEP * taps.factors[axis].max()
                taps = factor_step.positive(
                    factor_step.descend(taps, axis, lopsided, step, 1), axis
                )
    return taps.normalised()


def _lopsided_part(gradient: np.ndarray, taps: Taps, axis: int) -> np.ndarray:
    """The part of a gradient that a spectrum cannot see, less that which only moves the picture.

    The symmetric part is left out because it shrinks any kernel towards a point.
    """
    factor, lags = taps.factors[axis], taps.lags(axis)[:, None]
    trust = (factor + factor[::-1]) / factor.sum(axis=0) + 0.02
    odd = trust * (gradient - gradient[::-1])
    return np.asarray(odd - trust * lags * (odd * lags).sum(axis=0) / (trust * lags**2).sum(axis=0))


def _gradients(block: np.ndarray, corner: Corner, model: Model) -> np.ndarray:
    """The misfit's gradients in the kernel's three factors, one below the other."""
    solution, taps = model.solve(block, corner), model.blur.middle
    misfit = np.nan_to_num(solution.predict() - block)
    border = np.subtract(taps.margins, model.blur.envelope.margins)
    sharp = np.pad(solution.sharp - solution.sharp.mean(), border, mode="edge")
    return np.vstack([factor_gradient(sharp, misfit, taps, axis) for axis in range(3)])
