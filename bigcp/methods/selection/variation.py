"""Whether the blur varies, and how: one kernel stays unless the evidence is against it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods import weight
from bigcp.methods.finders import per_band, trends
from bigcp.methods.finders.per_frame import Search, middle_of
from bigcp.methods.finders.probes import Probes, Sizes
from bigcp.methods.model import Model
from bigcp.methods.pictures import planes
from bigcp.methods.selection.kernel import Choice, widest_for
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation.softness import SIDE
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.parametric import POINT, softened

_SHAKING, _SHAKING_IF_ASKED = 0.6, 0.25  # steady footage reaches 0.2, and quick motion 0.55
_LEAST_PLANE = 128
_WHOLE_FRAMES = 32
_WIDEST = 31  # of a frame's kernel
_STEP = 0.45  # between the deviations of the Gaussians that are blended
# Of the variances that were measured. Those are rather too small, since the sharpest part counts as
# sharp, and a window is ruled by its sharper side.
_SHARES = 1.2 * 0.82 ** np.arange(5)
_STEEP = 0.08
_LEEWAY = 0.35  # the risk likes some blur everywhere, so it can only refute what the probes show
_CHANCES = 3.0  # true changes by band often tie with one kernel; false ones lose by 18 or more


def choose(
    found: Survey, settings: Settings, one: Choice, travels: bool = False
) -> Field | Search | None:
    """A blur that varies, or a search by frame; None if the best single kernel, ``one``, stays.

    If a video's scene ``travels``, blur that jumps between frames is its motion's, and differs by
    place. One kernel for each frame would ring, so no shake is looked for unless that is asked.
    """
    asked = settings.varies
    if asked == () or min(found.sample.shape[1:]) < SIDE or not widest_for(found, settings):
        return None
    if asked is None and found.sensor.first_field is not None:
        return None
    probes = Probes.of(found.sample, found.sensor)
    probes = replace(probes, tremor=0.0) if travels and asked is None else probes
    is_video = settings.roles[0] == "time" and len(found.source.shape) == 3
    if is_video and 0 in (asked or (0,)) and (search := _by_frame(probes, found, settings, one)):
        return search
    if found.is_cube and one.planar and one.planar.lopsided and 0 in (asked or (0,)):
        widest = widest_for(found, settings)
        field = per_band.followed(found, one.planar.taps, widest, settings.rank)
        return field and _Risks(found, settings).against(field, one.taps)
    # A photon stack's planes are as soft as they are far from whatever is in focus.
    hazy = found.sensor.photons and settings.roles[0] == "space"
    if asked is None and (one.planar or hazy):
        return None
    shape = found.source.shape[-3:]
    deep = None if is_video else trends.fitted(probes.by_plane, shape[:1])
    wide = trends.fitted(probes.by_place, shape[1:])
    deep = deep if deep and (deep.shown if asked is None else 0 in asked) else None
    # A mean over planes of unlike blur tells nothing of the place, and a small plane shows too
    # little to tell its scene from the lens. A codec's errors pass for detail.
    coded = one.reading.errors or (is_video and found.sensor.lossy)
    by_place = not (deep or coded) and min(shape[1:]) >= _LEAST_PLANE
    wide = wide if wide and (wide.shown and by_place if asked is None else max(asked) > 0) else None
    if not (deep or wide):
        return None
    knots, variances = _joined(deep, wide, asked or (0, 1, 2))
    risks = _Risks(found, settings)
    field = risks.narrowed(lambda share: _field(knots, share * variances, one.taps, shape))
    return risks.against(field, one.taps, _LEEWAY)


def _by_frame(probes: Probes, found: Survey, settings: Settings, one: Choice) -> Search | None:
    asked = settings.varies is not None
    shaking = probes.tremor > (_SHAKING_IF_ASKED if asked else _SHAKING)
    if not (shaking or asked or (not one.planar and _changes(probes.by_plane, found))):
        return None
    sizes = probes.by_plane.sizes[trends.telling(probes.by_plane)]
    own = trends.own_variance(float(np.quantile(sizes, 0.1)) if len(sizes) else 1.0)
    return Search(shaking, own, min(widest_for(found, settings), _WIDEST), settings.rank)


def _changes(probes: Sizes, found: Survey) -> bool:
    """Whether a video's blur changes. Its sample moves about, so whole frames must agree."""
    if not _differ(probes):
        return False
    depth = found.sample.shape[0]
    sampled = sorted({corner[0] + n for corner in found.sample.corners for n in range(depth)})
    if len(sampled) == depth:
        return True
    chosen = sampled[:: max(len(sampled) // _WHOLE_FRAMES, 1)]
    raw = Sample.at(
        found.source, [(slice(n, n + 1), *middle_of(found.source)) for n in chosen], keep=False
    )
    whole = raw.placed(partial(planes, sensor=found.sensor, leading=None), keep=False)
    return _differ(Probes.of(whole, found.sensor).by_plane)


def _differ(probes: Sizes) -> bool:
    known = trends.telling(probes)
    return bool(known.sum() > 3) and trends.differ(probes.sizes[known], probes.errors[known])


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


class _Risks:
    """SURE of blurs that vary, on twice the usual blocks, since they must show the change."""

    def __init__(self, found: Survey, settings: Settings) -> None:
        noisy = found.no_cleaner_than(weight.CLEANEST)
        self._model = partial(Model.usual, sensor=noisy.sensor, basis=noisy.basis)
        self._asked = settings.varies
        self._blocks = noisy.sample[: 2 * weight.blocks_in_a_trial(noisy.sample)]
        self.risk = cache(self._risk)

    def _risk(self, field: Field) -> float:
        return weight.trial(self._blocks, self._model(field)).risk

    def narrowed(self, scaled: Callable[[float], Field]) -> Field:
        """The field, narrowed while SURE falls steeply, as it does only above the true width."""
        best = scaled(_SHARES[0])
        for narrower in map(scaled, _SHARES[1:]):
            if self.risk(narrower) > self.risk(best) - _STEEP * abs(self.risk(best)):
                break
            best = narrower
        return best

    def against(self, field: Field, one: Taps, leeway: float = 0.0) -> Field | None:
        """The field, if asked for or if its SURE is within leeway and chance of one kernel's."""
        if self._asked:
            return field
        single = weight.trial(self._blocks, self._model(Uniform(one)))
        return field if self.risk(field) < single.bar(leeway, _CHANCES) else None


def _field(
    knots: list[np.ndarray], variances: np.ndarray, one: Taps, shape: tuple[int, ...]
) -> Field:
    """A field of Gaussians of these variances, with the single kernel's first-axis profile."""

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
