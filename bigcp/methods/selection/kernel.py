"""The choice of one kernel among all that the finders propose, and "no blur"."""

from dataclasses import dataclass

import numpy as np

from bigcp.methods import notes, weight
from bigcp.methods.finders import edges, shapes, spectrum, trail
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.model import Model
from bigcp.methods.pictures import SMALLEST, Pictures
from bigcp.methods.selection import risk
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps

_WIDEST, _NARROWEST = 63, 5
CERTAIN = 4.0  # a shape with this much evidence is not checked against the edges
_WORST_COMPRESSION = 0.25
_WORST_RESIDUAL = 2.5  # times the noise
_LEEWAY = 0.5  # of the separable kernel's risk: true kernels have been seen 0.26 above it


@dataclass(frozen=True, eq=False)
class Choice:
    taps: Taps
    planar: Candidate | None  # the part of it that is in the plane, unless that is separable
    notes: list[str]
    reading: spectrum.Reading


def choose(found: Survey, settings: Settings) -> Choice:
    noisy = found.no_cleaner_than(weight.CLEANEST)
    components, basis = noisy.components, noisy.basis
    reading = spectrum.read_blur(noisy, settings, components)
    if reading.errors > noisy.sigma:
        noisy = found.no_cleaner_than(reading.errors)  # not twice: it would be the same noise
    usual = Model.usual(Uniform(reading.taps), noisy.sensor, basis).with_kernel
    taps, limits = reading.taps, list(reading.limits)
    chosen, findings = None, []
    alternatives = risk.Alternatives(reading.plain, [Taps.identity()])
    if reading.errors:
        alternatives = risk.Alternatives(taps, [], settled=True)
    if widest := widest_for(found, settings):
        best = in_the_plane(Pictures.draw(found, components), _marginal(taps), widest)
        best = best if best and best.words else None
        if best and not (planar := as_terms(best.taps, settings.rank)):
            findings.append(
                f"A blur was seen ({best.words}) that needs a higher rank; leave rank out."
            )
        elif best and planar and _fits(noisy, usual(planar), taps):
            taps, chosen = _stacked(taps.profile(0), taps.first[0], planar), best
            alternatives = risk.Alternatives(
                taps, [planar] if taps.shape[0] > 1 else [], settled=True
            )
            limits[1:] = widest // 2, widest // 2
    if settings.causal:
        lags = trail.read_trail(noisy, settings)
        lesser = [taps, *alternatives.lesser]
        alternatives = risk.Alternatives(
            _stacked(lags, 0, alternatives.plain), lesser, alternatives.settled
        )
        limits[0] = trail.longest_trail(noisy, settings) - 1
        # In a moving scene, a lopsided blur in the plane and a trail pass for one another.
        if chosen and chosen.lopsided and len(lags) > 1:
            alternatives = risk.Alternatives(
                taps, [_stacked(lags, 0, Taps.identity())], settled=True
            )
        else:
            taps = _stacked(lags, 0, taps)
    taps = risk.refined(noisy.sample, usual(taps), alternatives, settings, limits).blur.middle
    findings += notes.on_kernel(taps, limits) + notes.on_motion(noisy, settings)
    return Choice(taps, chosen if max(taps.shape[1:]) > 1 else None, findings, reading)


def in_the_plane(pictures: Pictures, separable: np.ndarray, widest: int) -> Candidate | None:
    """The best kernel that the spectrum's zeros or the edges show, if they show any."""
    if pictures.are_sparse():
        return None
    shaped = shapes.propose(pictures, separable, widest)
    if shaped and shaped.evidence > CERTAIN:
        return shaped
    free = edges.propose(pictures, widest)
    free = None if free and shapes.refutes(pictures, free.taps) else free
    return free if free and free.lopsided else shaped or free


def _fits(found: Survey, model: Model, separable: Taps) -> bool:
    """Whether the model's kernel explains the data, as one far too wide or partly true cannot.

    Where the noise is high, or stands for a codec's errors, only a comparison shows that.
    """
    validation = weight.two_parts(found.sample)[0]
    new = weight.trial(validation, model)
    if new.residual >= _WORST_RESIDUAL * model.sensor.sigma:
        return False
    within = Taps.separable([np.ones(1), separable.profile(1), separable.profile(2)])
    old = weight.trial(validation, model.with_kernel(within))
    return new.risk < old.bar(_LEEWAY, chances=1)


def as_terms(planar: np.ndarray, most: int | None) -> Taps | None:
    """A kernel in the plane as the fewest separable terms. None if ``most`` cannot hold it."""
    taps, error = planar_terms(planar, most)
    return taps if error < _WORST_COMPRESSION else None


def widest_for(found: Survey, settings: Settings) -> int:
    """The side of the widest kernel to look for in the plane; 0 if there is no room for any."""
    if min(found.source.shape[-2:]) < SMALLEST:
        return 0
    chosen = [
        n for n, grow in zip(settings.support[1:], settings.grow[1:], strict=True) if not grow
    ]
    widest = min(_WIDEST, min(found.source.shape[-2:]) // 4 | 1, *chosen)
    return widest if widest >= _NARROWEST else 0


def _marginal(taps: Taps) -> np.ndarray:
    """A centred separable kernel as it acts within a plane."""
    side = max(taps.shape[1:])
    return np.outer(*(np.pad(taps.profile(n), (side - taps.shape[n]) // 2) for n in (1, 2)))


def _stacked(profile: np.ndarray, first: int, planar: Taps) -> Taps:
    """A kernel in the plane, combined with this profile along the first axis."""
    along = profile[:, None] * planar.factors[0]
    return Taps((along, *planar.factors[1:]), (first, *planar.first[1:]))
