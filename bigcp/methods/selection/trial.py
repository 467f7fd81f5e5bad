"""The patches and the periodograms on which the candidates of one round are tried."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle, product
from typing import NamedTuple, Self

import numpy as np

from bigcp.methods import pictures as picturing
from bigcp.methods import poisson
from bigcp.methods.finders import probes
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.model import Model
from bigcp.methods.pictures import Patch, Pictures
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.estimation import phases, trails
from bigcp.numerics.estimation.scene import SceneModel
from bigcp.numerics.layers import logged
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.parametric import in_plane
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient

ALONG_THE_FIRST_AXIS = "along the first axis"

_PIXELS, _SIDE = 40_000, 144  # of the pictures that are restored
# Sharp scenes are far more common than in the draws, and haze and trails far less.
_AVERSION, _DEEP_AVERSION, _TRAIL_AVERSION = 0.5, 2, 10
_BLOCK, _ROUNDS = (24, 64, 64), 8  # along the first axis, and of the Poisson solver there
_PLACE_SIDE, _PLACES = 56, 8
# Shares of the way down and across. Each two lie apart, and all of them cover a plane.
_ROUTE = ((0, 0), (0.5, 0.5), (1, 1), (0, 0.5), (0.5, 0), (0, 1), (1, 0), (2 / 3, 0.5))

Context = dict[str, float]


class Spectrum(NamedTuple):
    model: SceneModel
    passed: Callable[[Candidate], np.ndarray]
    roughness: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    stage: str
    sensor: Sensor
    patches: Sequence[Patch]
    spectra: Sequence[Spectrum]
    phases: Callable[[Candidate], Sequence[float]]  # up to four numbers
    context: Context = field(default_factory=dict)  # the same for all candidates
    aversion: float = 0.0  # how much more than in the fit a risk of harm counts
    as_light: Callable[[Candidate], Model | None] = lambda _: None  # if it would not go to TV

    @property
    def is_deep(self) -> bool:
        """Whether the planes of a patch are neighbours."""
        return self.stage == ALONG_THE_FIRST_AXIS

    @classmethod
    def in_the_plane(cls, pictures: Pictures, side: int) -> Self:
        """For kernels of up to this side, on the busiest parts of the busiest pictures."""
        best = pictures.busiest[0]
        crops = (best.cropped(_SIDE, *place) for place in product((0, 0.5, 1), repeat=2))
        first = max(crops, key=lambda patch: _activity(patch.values, axis=1))
        count, room = round(_PIXELS / first.values.size), np.subtract(first.corner, best.corner)
        others = [patch.cropped(_SIDE, *(room[1:] == 0)) for patch in pictures.busiest[1:count]]
        patches = [first, *(patch for patch in others if not np.isnan(patch.values).all())]
        edges = phases.Edges(pictures.first(_PIXELS), pictures.sensor.sigma, side)
        spectra = [
            Spectrum(some.model, lambda c, some=some: some.passed(c.planar), some.roughness)  # type: ignore[misc]
            for some in pictures.spectra
        ]
        return cls(
            "in the plane",
            pictures.sensor,
            patches,
            spectra,
            lambda candidate: edges.sharpening(candidate.planar),
            {"windows": float(np.log1p(pictures.sums[0][-1])), **_codec(pictures.sensor)},
            _AVERSION,
        )

    @classmethod
    def along_the_first_axis(cls, clues: VolumeClues) -> Self:
        """On the block that changes most along it."""
        sample, axial = clues.found.sample, clues.axial
        cropped = sample.placed(lambda block, _: block[tuple(map(slice, _BLOCK))], keep=False)
        if clues.found.is_cube:
            cropped = sample.placed(lambda block, _: block[:, :32, :32], keep=False)
        n = int(np.argmax(cropped.collect(partial(_activity, axis=0))))
        (values,) = cropped[n : n + 1].collect()
        patch = Patch(values, sample.corners[n], np.eye(len(values)), sample.items[n])
        spectrum = Spectrum(
            axial.model, lambda c: axial.passed(c.blur.middle.dense()), axial.roughness
        )
        sensor, law = clues.found.sensor, clues.counts and clues.counts.found.sensor.photons
        context = {
            "planes": float(np.log(sample.shape[0])),
            "blocks": float(np.log(len(sample))),
            "causal": float(clues.settings.causal),
            "photon": float(np.arcsinh(law.gain / sensor.sigma)) if law else 0.0,
        }
        phased = partial(_trail_phases, clues)
        aversion = _TRAIL_AVERSION if clues.settings.causal else _DEEP_AVERSION
        return cls(
            ALONG_THE_FIRST_AXIS,
            sensor,
            [patch],
            [spectrum],
            phased,
            context,
            aversion,
            partial(_as_light, clues.counts),
        )

    @classmethod
    def across_the_volume(cls, clues: VolumeClues) -> Self:
        """On small patches at many planes and places."""
        spread, sensor = clues.pictures.spread, clues.found.sensor
        count = max(_PLACES // len(spread), 1)
        route = zip((patch for patch in spread for _ in range(count)), cycle(_ROUTE))
        patches = [patch.cropped(_PLACE_SIDE, *place) for patch, place in route]
        patches = [patch for patch in patches if not np.isnan(patch.values).all()] or list(spread)
        # A mean of several bands has less noise.
        quieter = replace(sensor, sigma=sensor.sigma * float(np.linalg.norm(patches[0].mix)))
        sums = np.array([picturing.power_sums(patch.values, probes.SIDE) for patch in patches])
        planar = picturing.planar(sums, quieter)

        def passed(candidate: Candidate) -> np.ndarray:
            return np.array([planar.passed(in_plane(kernel_at(candidate, p))) for p in patches])

        context = {"tremor": clues.probes.tremor, "travels": float(clues.travels), **_codec(sensor)}
        for name, trend in zip(("by plane", "by place"), clues.trends, strict=False):
            if trend:
                numbers = trend.sizes.min(), trend.sizes.max(), trend.explained, trend.scatter
                words = ("least", "most", "explained", "scatter")
                context |= {f"{w} {name}": float(n) for w, n in zip(words, numbers, strict=True)}
        spectra = [Spectrum(planar.model, passed, planar.roughness)]
        return cls("across the volume", quieter, patches, spectra, lambda _: (), context)


def kernel_at(candidate: Candidate, patch: Patch) -> Taps:
    """The kernel in the middle of a patch, which stands for all of it."""
    middle = np.add(patch.corner[1:], np.floor_divide(patch.values.shape[1:], 2))
    blur = candidate.blur
    return blur.at((patch.plane, *middle)).trimmed() if isinstance(blur, Field) else blur.middle


def _as_light(counts: poisson.Counts | None, candidate: Candidate) -> Model | None:
    if counts is None or candidate.blur.is_planar:
        return None
    sensor = counts.found.sensor
    if not (candidate.microscope or sensor.photons):
        return None
    model = poisson.usual(candidate.blur, sensor, counts.floor)
    return replace(model, solver=ScaledGradient(_ROUNDS))


def _codec(sensor: Sensor) -> Context:
    return {"codec": float(np.log(max(sensor.errors / sensor.sigma, 1)))}


def _activity(values: np.ndarray, axis: int) -> float:
    return float(np.nansum(np.square(np.diff(values, axis=axis))))


def _trail_phases(clues: VolumeClues, candidate: Candidate) -> Sequence[float]:
    """What undoing a trail's phases gains in sparsity; its notch; and the odds of its echo."""
    taps = candidate.blur.middle.profile(0)
    if not clues.settings.causal or len(taps) == 1:
        return ()
    none, undone, opposite = trails.sparsity(clues.series, [np.ones(1), taps, taps[::-1]])
    notch = trails.notch(clues.series, len(taps))
    odds = trails.echo_odds(clues.series, taps[1] / taps[0], clues.found.sigma)
    return undone - none, undone - opposite, float(logged(notch)), float(np.log(odds))
