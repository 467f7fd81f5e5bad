"""Symmetric blur, read from the power spectrum: the simplest shape that earns its place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigcp.chunked.regions import Shape
from bigcp.methods.sensor.floor import Spectrum
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation.spectral_model import Fit, SpectralModel
from bigcp.numerics.operators.pca import Components
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.profiles import Family, Profile, as_taps

Curves = list[dict[str, list[float]]]

_WINDOW = (16, 32, 32)
_SHORTEST = 8  # a window shorter than this shows nothing of the blur along it
# How far a shape must lower the loss. A scene can mimic more of a shape that has more freedom.
_PRICES = {"gaussian": 0.05, "box": 0.1, "log-concave": 0.3}
_UNLIKE_SPACE = 0.4  # more along time or bands, where sharp scenes are smooth too
# More evidence still, by the share of the spectrum that stands above the noise: under heavy noise
# a wrong kernel is harmless. Profile along one axis alone is often the instrument's resampling.
_STAKE = ((0.1, 0.6), (0.0, 0.2))
_LONE_STAKE = ((0.1, 0.35), (0.0, 0.5))
_MOTION = 2.0  # and in footage it is often that of some things, moving at many speeds
_CODEC_STAKES = (0.75, 1.1)  # sharp clips reach 0.45 and 0.9
_CODEC_SOFTNESS = 0.85  # a codec drops fine detail, which looks like a Gaussian of up to this
_CODEC_ERRORS = 1.9  # where the scene is, over the fine detail that is theirs alone
_ROUND_BONUS = 0.05  # for each blurred axis: optics are usually the same along y and x


@dataclass(frozen=True)
class Reading:
    taps: Taps
    plain: Taps  # the best kernel made of Gaussians alone
    curves: Curves  # observed and modelled power along each axis
    limits: Shape  # the longest lag that could have been found, per axis
    blurs: tuple[Profile, ...] = ()
    errors: float = 0.0  # a codec's, as white noise, where the blur has laid them bare


def read_blur(found: Survey, settings: Settings, components: Components | None) -> Reading:
    """The symmetric blur in the spectrum, read again in a larger window if it fills half of one."""
    reading = _read(found, settings, components, _WINDOW, None)
    wide = np.greater(reading.taps.shape, np.array(_WINDOW) // 2 + 1)
    if not wide.any():
        return reading
    larger = np.multiply(_WINDOW, 1 + np.array([wide[0], wide[1:].any(), wide[1:].any()]))
    return _read(found, settings, components, larger.tolist(), reading)


def _read(
    found: Survey,
    settings: Settings,
    components: Components | None,
    largest: Sequence[int],
    earlier: Reading | None,
) -> Reading:
    window = tuple(map(int, np.maximum(np.minimum(largest, found.sample.shape) // 2 * 2, 1)))
    halves = tuple(_half(settings, axis, size) for axis, size in enumerate(window))
    if not any(halves):
        return Reading(Taps.identity(), Taps.identity(), [], halves)
    # The leading components gather the signal of all the bands, and the noise of only one.
    components = None if halves[0] else components
    window = (1, *window[1:]) if components else window
    measured = Spectrum.of(found.sample, found.sensor, window, components)
    errors, lossy = 0.0, found.sensor.lossy and all(halves[1:]) and not halves[0]
    if lossy and (coded := _through_codec(frames := measured.of_frames(), halves, settings)):
        search, fit = coded
        errors = found.sigma * float(np.hypot(1, _CODEC_ERRORS * frames.codec_errors))
    else:
        search = _Search(
            measured, halves, settings, found.sensor.lossy and settings.roles[0] == "time"
        )
        fit = search.resume(earlier) if earlier else search.run()
    if lossy and all(
        b.family == "gaussian" and b.parameters[0] < _CODEC_SOFTNESS for b in fit.blurs
    ):
        fit, errors = search.model.fit([], fit) if fit.blurs else fit, 0.0
    curves = _curves(search.spectrum, search.model.power(fit), found.sensor.noise**2)
    plain = as_taps(search.plain(fit).blurs)
    return Reading(as_taps(fit.blurs), plain, curves, halves, fit.blurs, errors)


def _through_codec(
    frames: Spectrum, halves: Shape, settings: Settings
) -> "tuple[_Search, Fit] | None":
    """The search and fit of a blur under a codec's errors, which pass for a sharp scene.

    None unless the blur shows above all that could be such errors. Only then are they modelled.
    """
    for spectrum, stake in zip(
        (frames.above_codec(), frames.with_codec()), _CODEC_STAKES, strict=True
    ):
        search = _Search(spectrum, halves, settings)
        fit, evidence = search.simplest()
        if evidence < stake:
            return None
    return search, fit


def _half(settings: Settings, axis: int, window: int) -> int:
    """The longest lag to look for. Bands are searched only where the user gives them a support."""
    smooth_by_nature = settings.roles[axis] == "band" and settings.grow[axis]
    if window < _SHORTEST or smooth_by_nature or (axis == 0 and settings.causal):
        return 0
    return window // 3 if settings.grow[axis] else min(window // 3, settings.support[axis] // 2)


class _Search:
    def __init__(
        self, spectrum: Spectrum, halves: Shape, settings: Settings, is_footage: bool = False
    ) -> None:
        self._is_footage = is_footage
        self.spectrum, self._halves, self._settings = spectrum, halves, settings
        self._visible = float(np.mean(spectrum.power > 2 * spectrum.floor))
        self.model = SpectralModel(
            spectrum.power, spectrum.window, not halves[0], spectrum.floor, spectrum.usable
        )
        self._axes = [axis for axis, half in enumerate(halves) if half]

    def run(self) -> Fit:
        best = self.model.fit([self._blur("gaussian", [axis], 0.8) for axis in self._axes])
        for axis in reversed(self._axes):
            best = min(best, *self._other_shapes(best, axis), key=self._cost)
        return self._pruned(self._rounded(best))

    def simplest(self) -> tuple[Fit, float]:
        """The best fit of a Gaussian or a box in the plane, and how far it lowers the loss."""
        best = self.model.fit([self._blur("gaussian", [1, 2], 1.2)])
        apart = self.model.fit([self._blur("gaussian", [axis], 1.2) for axis in (1, 2)], best)
        for axis in (2, 1):
            apart = min(apart, *self._other_shapes(apart, axis)[:2], key=self._cost)
        best = apart if self._cost(apart) < self._cost(best) - _CODEC_STAKES[0] else best
        none = min(self.model.fit([], start, steps=60).loss for start in (None, best))
        return best, none - best.loss

    def resume(self, earlier: Reading) -> Fit:
        """The fit carried on from a smaller window, with new shapes where it hit its limit."""
        best = self.model.fit([self._blur(b.family, b.axes, b.parameters) for b in earlier.blurs])
        for axes in [blur.axes for blur in best.blurs if len(blur.axes) == 1]:
            if earlier.taps.lags(axes[0])[-1] >= earlier.limits[axes[0]]:
                best = min(best, *self._other_shapes(best, axes[0]), key=self._cost)
        return self._pruned(best)

    def plain(self, fit: Fit) -> Fit:
        """The fit made again with Gaussians in place of the other shapes."""
        if all(blur.family == "gaussian" for blur in fit.blurs):
            return fit
        blurs = [self._blur("gaussian", blur.axes, 0.8) for blur in fit.blurs]
        return self._rounded(self.model.fit(blurs, fit))

    def _pruned(self, fit: Fit) -> Fit:
        """The converged fit, without the blurs whose evidence is less than their possible harm."""
        fit = self.model.fit(fit.blurs, fit, steps=60, tolerance=1e-4)
        for axes in sorted((blur.axes for blur in fit.blurs), key=len):
            (blur,) = (b for b in fit.blurs if b.axes == axes)
            lone = len(fit.blurs) == len(axes) == 1 and blur.family != "box"
            stake = np.interp(self._visible, *(_LONE_STAKE if lone else _STAKE))
            stake *= _MOTION if lone and self._is_footage else 1
            without = self._replaced(fit, axes, None)
            if self._cost(without) < self._cost(fit) + stake:
                fit = without
        return fit

    def _cost(self, fit: Fit) -> float:
        cost = fit.loss
        for blur in fit.blurs:
            cost += _PRICES[blur.family]
            cost += _UNLIKE_SPACE * (self._settings.roles[blur.axes[0]] != "space")
        return cost

    def _blur(self, family: Family, axes: Sequence[int], start: object) -> Profile:
        half = min(self._halves[axis] for axis in axes)
        return Profile(family, tuple(axes), half, np.array(start, float).ravel())

    def _replaced(self, fit: Fit, axes: Sequence[int], new: Profile | None) -> Fit:
        return self.model.fit(_swapped(fit, axes, new), fit)

    def _other_shapes(self, fit: Fit, axis: int) -> list[Fit]:
        half = self._halves[axis]
        # A box's zeros make a local minimum at every length, so each one is tried briefly.
        boxes = [fit]
        for length in range(3, 2 * half + 2, 2):
            blurs = _swapped(fit, [axis], self._blur("box", [axis], length))
            boxes.append(self.model.fit(blurs, boxes[-1], steps=3, scene_only=True))
        box = min(boxes[1:], key=self._cost)
        bell = np.exp(-np.r_[0.5, np.ones(min(half, 7) - 1)] / 1.2)
        return [
            self.model.fit(box.blurs, box),
            self._replaced(fit, [axis], None),
            self._replaced(fit, [axis], self._blur("log-concave", [axis], bell)),
        ]

    def _rounded(self, fit: Fit) -> Fit:
        """The fit with one profile for both y and x, where that fits about as well."""
        if not all(self._halves[1:]):
            return fit
        lateral = [blur for blur in fit.blurs if blur.axes != (0,)]
        starts = [self._blur(b.family, [1, 2], b.parameters) for b in lateral if b.family != "box"]
        starts = starts or [self._blur("gaussian", [1, 2], 0.8)]
        best = min((self._replaced(fit, [1, 2], start) for start in starts), key=self._cost)
        return best if self._cost(best) < self._cost(fit) + _ROUND_BONUS * len(lateral) else fit


def _swapped(fit: Fit, axes: Sequence[int], new: Profile | None) -> list[Profile]:
    """The fit's blurs, with ``new`` in place of those on these axes."""
    others = [blur for blur in fit.blurs if not set(blur.axes) & set(axes)]
    return [*others, new] if new else others


def _curves(spectrum: Spectrum, model: np.ndarray, variance: float) -> Curves:
    """The observed and modelled power along each axis: geometric means, in the data's units."""
    observed, window = spectrum.power, spectrum.window

    def profile(power: np.ndarray, axis: int) -> list[float]:
        logs = np.log(np.maximum(np.moveaxis(power, axis, 0), 1e-3), dtype=float)
        return list((variance * np.exp(logs.mean(axis=(1, 2)))).tolist())[: window[axis] // 2 + 1]

    return [
        {
            "frequency": np.fft.rfftfreq(size).tolist(),
            "observed": profile(observed, axis),
            "model": profile(model, axis),
        }
        for axis, size in enumerate(window)
    ]
