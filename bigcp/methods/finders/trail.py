"""Causal blur along time: a decaying trail, or an exposure that lasts several frames."""

from functools import partial

import numpy as np

from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import trails

_SERIES = 1000
_DECAYS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
_FINER = np.linspace(-0.08, 0.08, 9)
_NEARLY_EXPOSURE, _DEEP_NOTCH = 0.8, 0.35  # so slow a decay must also show in the spectrum
_GROWTH = 1.4  # how much better a shape must be to outgrow the usual support
_LEAST_GAIN = 0.018  # in sparsity; scenes that are not quite reversible reach about half of it


def longest_trail(found: Survey, settings: Settings) -> int:
    frames = found.sample.shape[0]
    if not settings.causal or frames < trails.SHORTEST:
        return 1
    return frames // 2 if settings.grow[0] else min(settings.support[0], frames // 2)


def read_trail(found: Survey, settings: Settings) -> np.ndarray:
    """The taps of a video's causal trail at lags 0, 1, …; a single one where there is none."""
    longest = longest_trail(found, settings)
    if longest < 2:
        return np.ones(1)
    choose = partial(
        _choose, usual=min(settings.support[0], longest), longest=longest, sigma=found.sigma
    )
    return np.asarray(found.sample.pool(partial(trails.busiest, most=_SERIES), choose))


def _choose(parts: list[np.ndarray], usual: int, longest: int, sigma: float) -> np.ndarray:
    series = trails.strongest(np.hstack(parts), _SERIES)
    if not series.size:
        return np.ones(1)
    shapes = [(decay, n) for n in range(2, usual + 1) for decay in _DECAYS]
    gain, decay, length = _best(series, shapes)
    # The longer a shape, the more of a scene's own motion it can soak up.
    longer = [(d, n) for n in range(usual + 1, longest + 1) for d in _DECAYS[-3:]]
    if longer and (other := _best(series, longer))[0] > _GROWTH * max(gain, _LEAST_GAIN):
        gain, decay, length = other
    if decay < 1:
        most = length if length in (usual, longest) else length + 1
        lengths = range(max(length - 1, 2), most + 1)
        gain, decay, length = _best(series, [(decay + d, n) for n in lengths for d in _FINER])
    if decay > _NEARLY_EXPOSURE and trails.notch(series, length) > _DEEP_NOTCH:
        return np.ones(1)
    # One object crossing the frame can look irreversible, but it also stops dead, as no trail can.
    doubt = min(trails.echo_odds(series, decay, sigma), 1) ** 2
    return trails.trail(decay, length) if gain * doubt > _LEAST_GAIN else np.ones(1)


def _best(series: np.ndarray, shapes: list[tuple[float, int]]) -> tuple[float, float, int]:
    none, *scores = trails.sparsity(series, [np.ones(1), *(trails.trail(*s) for s in shapes)])
    best = int(np.argmax(scores))
    return scores[best] - none, *shapes[best]
