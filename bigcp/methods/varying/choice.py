"""Whether the blur varies, and how: one kernel stays unless the evidence is against it."""

from dataclasses import replace

import numpy as np

from bigcp.methods import restore, weight
from bigcp.methods.finders.choice import Choice, widest_for
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.methods.varying import trends
from bigcp.methods.varying.frames import Search
from bigcp.methods.varying.probes import Probes
from bigcp.methods.varying.recipe import VaryingRecipe
from bigcp.numerics.cp import Taps
from bigcp.numerics.figures import POINT, softened
from bigcp.numerics.softness import SIDE
from bigcp.numerics.variation import Field

_SHAKING, _SHAKING_IF_ASKED = 0.6, 0.25  # steady footage reaches 0.2, and quick motion 0.55
_LEAST_PLANE = 128
_WIDEST = 31  # of a frame's kernel
_STEP = 0.45  # between the deviations of the Gaussians that are blended
_NARROWER, _MOST_NARROWINGS = 0.82, 4  # of the variance
_DOUBT = 0.015


def choose(found: Survey, settings: Settings, one: Choice) -> Field | Search | None:
    """``one`` is the best single kernel."""
    asked = settings.varies
    if asked == () or min(found.sample.shape[1:]) < SIDE or not widest_for(found, settings):
        return None
    if asked is None and found.sensor.first_field is not None:
        return None
    probes = Probes.of(found.sample, found.sensor)
    is_video = settings.roles[0] == "time" and len(found.source.shape) == 3
    if is_video and 0 in (asked or (0,)) and (search := _by_frame(probes, found, settings, one)):
        return search
    # A photon stack's planes are as soft as they are far from whatever is in focus.
    hazy = found.sensor.photons and settings.roles[0] == "space"
    if asked is None and (one.words or hazy):
        return None
    shape = found.source.shape[-3:]
    deep = None if is_video else trends.fitted(probes.by_plane, shape[:1])
    wide = trends.fitted(probes.by_place, shape[1:])
    deep = deep if deep and (deep.shown if asked is None else 0 in asked) else None
    # A mean over planes of unlike blur tells nothing of the place, and a small plane shows too
    # little to tell its scene from the lens.
    by_place = not deep and min(shape[1:]) >= _LEAST_PLANE
    wide = wide if wide and (wide.shown and by_place if asked is None else max(asked) > 0) else None
    if not (deep or wide):
        return None
    knots, variances = _joined(deep, wide, asked or (0, 1, 2))
    return _checked(found, settings, one.taps, knots, variances)


def _by_frame(probes: Probes, found: Survey, settings: Settings, one: Choice) -> Search | None:
    asked = settings.varies is not None
    sizes = probes.by_plane.sizes[trends.telling(probes.by_plane)]
    shaking = probes.tremor > (_SHAKING_IF_ASKED if asked else _SHAKING)
    changing = len(sizes) > 3 and trends.differ(sizes) and not one.words
    if not (shaking or changing or asked):
        return None
    own = trends.own_variance(float(np.quantile(sizes, 0.1)) if len(sizes) else 1.0)
    return Search(shaking, own, min(widest_for(found, settings), _WIDEST), settings.rank)


def _joined(
    deep: trends.Trend | None, wide: trends.Trend | None, axes: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The knots along the three axes, and the blur's variance there."""
    still = np.zeros(1)
    knots = [*(deep.knots if deep else [still]), *(wide.knots if wide else [still, still])]
    variances = np.zeros(tuple(map(len, knots)))
    if deep:
        variances += deep.variances[:, None, None]
    if wide:
        variances += wide.variances - (wide.variances.mean() if deep else 0)
    for axis in {1, 2} - set(axes):
        knots[axis], variances = still, variances.mean(axis=axis, keepdims=True)
    variances = variances.clip(0)
    return knots, (variances - trends.own_variance(np.sqrt(variances.min()))).clip(0)


def _checked(
    found: Survey, settings: Settings, one: Taps, knots: list[np.ndarray], variances: np.ndarray
) -> Field | None:
    """Narrowed while Stein's risk falls. With no flag, it must also beat the single kernel."""
    noisy = found.no_cleaner_than(weight.CLEANEST)
    plain = restore.first_recipe(noisy, Taps.identity())
    judges = noisy.sample[: max(2 * weight.blocks_in_a_trial(noisy.sample), 2)]

    def tried(share: float) -> tuple[float, Field]:
        field = _field(knots, share * variances, one, found.source.shape[-3:])
        return weight.trial(judges, VaryingRecipe.of(plain, field)).risk, field

    risk, best = tried(1.0)
    for step in range(1, _MOST_NARROWINGS + 1):
        lower, narrower = tried(_NARROWER**step)
        if lower > risk + _DOUBT * abs(risk) * (step == 1):
            break
        risk, best = lower, narrower
    if settings.varies is None and weight.trial(judges, plain.with_kernel(one)).risk < risk:
        return None
    return best


def _field(
    knots: list[np.ndarray], variances: np.ndarray, one: Taps, shape: tuple[int, ...]
) -> Field:
    """The blur along the first axis stays that of the single kernel."""

    def bell(deviation: float) -> Taps:
        profile = softened(POINT, max(deviation, 0.1)).sum(axis=0)
        profile = profile[profile > 2e-3 * profile.max()]
        taps = Taps.separable([one.profile(0), profile, profile])
        return replace(taps, first=(one.first[0], *taps.first[1:])).normalised()

    sizes = np.sqrt(variances)
    if sizes.shape[1:] == (1, 1):
        return Field.along_first([bell(size) for size in sizes.ravel()], knots[0], shape)
    ladder = np.linspace(sizes.min(), sizes.max() + 1e-3, int(np.ptp(sizes) / _STEP) + 2)
    weights = [np.interp(sizes, ladder, unit) for unit in np.eye(len(ladder))]
    return Field(tuple(map(bell, ladder)), tuple(knots), np.stack(weights, axis=-1), shape)
