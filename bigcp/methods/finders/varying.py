"""Blur in the plane that changes by band, depth, place or frame."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bigcp.methods.finders import edges, probes, shapes
from bigcp.methods.finders.candidate import Candidate, Search
from bigcp.methods.finders.clues import FrameClues, VolumeClues
from bigcp.methods.finders.trends import Trend
from bigcp.methods.pictures import Pictures
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.compress import planar_terms
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.parametric import POINT, Parametric, softened, trimmed

# By rung: the variance that the scene may add to every blur; and a factor, since it adds more to a
# wide one. A window is ruled by its sharper side, so the first rung is wider than was measured.
_OWN_VARIANCES, _SHRINK = (0.1, 0.15, 0.45, 0.8), 0.9
_LEAST_VARIANCE = 0.2  # less is left in a frame: those of a sharp shot differ by as much
_DISC_PRICE = 0.35  # in a frame's misfit
_STEP = 0.5  # between the deviations of the Gaussians that are blended
_WIDEST_FRAME = 31
_STEADY = 0.2  # the tremor of frames whose spectra are alike, so that they need no closer look


def smooth(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Gaussians, or discs, whose size is a polynomial in the position."""
    asked, shape = clues.settings.varies, clues.found.source.shape[-3:]
    deep, wide, discs = clues.trends
    deep = deep if not _is_video(clues) and 0 in (asked or [0]) else None
    wide = wide if max(asked or [1]) else None
    pairs = [(deep, wide)] if asked else [(deep, None), (None, wide)]
    for along, across in filter(any, pairs):
        knots, variances = _joined(along, across, asked or (0, 1, 2))
        kind, words = ("by place", "{1} and {2}") if across else ("by plane", "{0}")
        for rung, own in enumerate(_OWN_VARIANCES):
            sizes = np.sqrt((variances * _SHRINK ** (rung - 1 if rung else -2) - own).clip(0))
            span = f"a Gaussian of {sizes.min():.1f} to {sizes.max():.1f} samples along {words}"
            yield Candidate(kind, _bells(knots, sizes, shape), span, -rung)
    if deep and discs and not max(asked or [0]) and clues.probes.are_discs:
        kernels = [_terms(Parametric("disc", (max(r, 0.5),)).taps()) for r in discs.sizes]
        words = f"a disc of radius {discs.sizes.min():.1f} to {discs.sizes.max():.1f} along {{0}}"
        yield Candidate("by plane", Field.along_first(kernels, discs.knots[0], shape), words, 1)


def by_band(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """A kernel of no known shape, refined in groups of a cube's bands: coma changes with colour."""
    start, groups = earlier[0], clues.pictures.spread
    is_free = start.kind in ("edges", "path")
    if (
        is_free
        and clues.found.components
        and len(groups) > 1
        and 0 in (clues.settings.varies or [0])
    ):
        refine = partial(edges.refined, taps=start.planar, widest=clues.pictures.widest)
        field = _at_the_spread(clues, [refine(group.values) for group in groups])
        yield Candidate("by band", field, "a kernel of its own for each part of {0}")


def by_frame(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """A search through every frame, for which a quick look at a few of them stands.

    If the scene travels, blur that jumps between frames is its motion's, and differs by place. One
    kernel for each frame would ring, so no shake is proposed unless that is asked for.
    """
    frames, sensor, asked = clues.pictures.spread, clues.found.sensor, clues.settings.varies
    if not (_is_video(clues) and len(frames) > 1 and 0 in (asked or [0])):
        return
    search = partial(Search, side=min(clues.pictures.widest, _WIDEST_FRAME))
    powers = probes.plane_powers(np.concatenate([frame.values for frame in frames]))
    for rung, own in enumerate(_OWN_VARIANCES[1:3], 1):
        field = _at_the_spread(clues, round_kernels(round_sizes(powers, sensor), own))
        yield Candidate(
            "by frame", field, "a round blur for each frame", -rung, search=search(False, own)
        )
    if asked or (clues.probes.tremor > _STEADY and not clues.travels):
        field = _at_the_spread(clues, [_quick(Pictures.of(frame, sensor)) for frame in frames])
        yield Candidate("shaken", field, "a shake for each frame", search=search(True, 0.0))


def round_sizes(powers: np.ndarray, sensor: Sensor) -> np.ndarray:
    """A row for each periodogram: a Gaussian's variance, a disc's radius, and the disc's lead."""
    bells, discs = (probes.sizes(np.zeros(0), powers, sensor, name) for name in ("round", "disc"))
    sure = np.maximum(bells.sizes**2 - 2 * bells.errors**2, 0)
    return np.column_stack([sure, discs.sizes, bells.misfits - discs.misfits])


def round_kernels(rows: np.ndarray, own: float) -> list[np.ndarray]:
    """From ``round_sizes``, for a scene that has this variance of its own."""
    return [
        Parametric("disc", (radius,)).taps()
        if lead > _DISC_PRICE
        else softened(POINT, np.sqrt(variance - own) if variance - own > _LEAST_VARIANCE else 0)
        for variance, radius, lead in rows
    ]


def _is_video(clues: VolumeClues) -> bool:
    return clues.settings.roles[0] == "time" and len(clues.found.source.shape) == 3


def _quick(pictures: Pictures) -> np.ndarray:
    """The kernel of a frame's edges, or else the point, streak or path that suits its spectrum."""
    found = [Candidate.none()]
    if pictures.busiest:
        side = min(pictures.widest, _WIDEST_FRAME)
        if pictures.show_enough and (taps := edges.kernel_of(pictures.planes, side)) is not None:
            return taps
        for finder in (shapes.streaks, shapes.paths):
            found += finder(FrameClues(pictures.nearer()), found)
    near = pictures.spectra[0]
    misfits = near.model.fit(np.array([near.passed(some.planar) for some in found])).misfit
    return found[misfits.argmin()].planar


def _terms(taps: np.ndarray) -> Taps:
    return planar_terms(trimmed(taps), None)[0]


def _at_the_spread(clues: VolumeClues, kernels: Sequence[np.ndarray]) -> Field:
    at = dict(zip((patch.plane for patch in clues.pictures.spread), kernels, strict=True))
    return Field.along_first(
        list(map(_terms, at.values())), list(at), clues.found.source.shape[-3:]
    )


def _joined(
    deep: Trend | None, wide: Trend | None, axes: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The knots along the three axes, and the blur's variance there."""
    still = np.zeros(1)
    knots = [*(deep.knots if deep else [still]), *(wide.knots if wide else [still, still])]
    variances = np.zeros(tuple(map(len, knots)))
    if deep:
        variances += deep.sizes[:, None, None] ** 2
    if wide:
        variances += wide.sizes**2 - (np.mean(wide.sizes**2) if deep else 0)
    for axis in {1, 2} - set(axes):
        knots[axis], variances = still, variances.mean(axis=axis, keepdims=True)
    return knots, variances


def _bells(knots: list[np.ndarray], sizes: np.ndarray, shape: tuple[int, ...]) -> Field:
    """A field of Gaussians of these deviations."""

    def bell(deviation: float) -> Taps:
        profile = trimmed(softened(POINT, deviation)).sum(axis=0)
        return Taps.separable([[1.0], profile, profile])

    if sizes.shape[1:] == (1, 1):
        return Field.along_first([bell(size) for size in sizes.ravel()], knots[0], shape)
    ladder = np.linspace(sizes.min(), sizes.max() + 1e-3, int(np.ptp(sizes) / _STEP) + 2)
    weights = [np.interp(sizes, ladder, unit) for unit in np.eye(len(ladder))]
    return Field(tuple(map(bell, ladder)), tuple(knots), np.stack(weights, axis=-1), shape)
