"""The shutter: the share of the frame period for which a frame was exposed.

Three regressions on the log-spectra of tiles tell of it. Each compares the data with the streaks
that the flow predicts for a trial shutter.

- *The pair.* A tile and its match in the next frame show one scene, so the ratio of their spectra
  is that of their streaks, whatever the scene. This needs motion that changes.
- *The ripple.* A streak has evenly spaced zeros, which a scene has not. This needs long streaks.
- *The fall* of the spectrum along the motion. A scene can mimic it, as waves do, so it is never
  evidence for a shutter. But where it is missing, there are no streaks.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from bigcp.numerics.estimation.flow import CELL, Flow, opencv, reduced

SHUTTERS = tuple(n / 20 for n in range(1, 21))
_PAIR, _RIPPLE, _FALL = range(3)
_SIDE, _TILES = 96, 12
_BAND = 0.015, 0.25  # cycles a pixel
_FLOOR = 2e-5  # the power of noise, for a range of 1
_SHRUNK = 1.08  # the errors of the flow make streaks seem longer by their ripple
_CLEAR = 0.07  # of the evidence: sharp clips and water stay below 0.05
_LEAST_PAIR = 0.015  # a lens's zeros can pass for a ripple, but not for a change between frames
_ALIKE = 0.2  # shots whose shutters differ by less share one
_SHORTEST = 2  # pairs in a shot
_WINDOW = 3  # frames on either side that decide whether one has streaks
_ABSENT, _PRESENT = 0.1, 0.3  # of the blur that is predicted
_FAINT = 0.005  # streaks that predict less than this are not worth undoing
_DECISIVE = 0.02  # a difference in score between two shutters


def sums(
    frames: np.ndarray, flow: Flow, moving: np.ndarray, n: int, shutters: Sequence[float]
) -> np.ndarray:
    """For frames n and n + 1: data · model, model² and data², by regression and shutter.

    ``moving`` is ``streaks.motion``. Sums of several pairs add up.
    """
    side = min(_SIDE, *(length // CELL * CELL for length in frames.shape[1:]))
    corners = _matches(frames[n], flow, n, side)
    if not len(corners[0]):
        return np.zeros((3, 3, len(shutters)))
    bins = _bins(side)
    logs = np.stack([_log_powers(frames[n + k], corners[k], side) for k in (0, 1)])
    speeds = np.stack([_velocities(moving[n + k], corners[k], side) for k in (0, 1)])
    phases = np.multiply.outer(np.array(shutters, np.float32), np.abs(speeds @ bins.frequencies))
    falls, ripples = _falls(phases), _ripples(phases * np.float32(_SHRUNK))
    regressions = (
        (logs[:1] - logs[1:], falls[:, :1] - falls[:, 1:], bins.smooth[:, :1]),
        (logs, ripples, bins.smooth),
        (logs, falls, bins.smooth[:, :3]),
    )
    return np.array([_regression(a, b, c, bins.weights) for a, b, c in regressions])


def evidence(shot: np.ndarray) -> float:
    """How clearly the ``sums`` of a shot's pairs show a shutter; 0 unless that is clear."""
    if len(shot) < _SHORTEST:
        return 0.0
    pair, ripple = _scores(shot.sum(axis=0))
    best = np.argmax(pair + ripple)
    score = float(2 * pair[best] + ripple[best])
    return score if pair[best] > _LEAST_PAIR and score > _CLEAR else 0.0


def found(shots: Iterable[np.ndarray]) -> list[float]:
    """The shutters for which there is clear evidence, in the pairs' ``sums`` of each shot."""
    totals = [shot.sum(axis=0) for shot in shots if evidence(shot)]
    groups: list[np.ndarray] = []
    for total in sorted(totals, key=_best):
        if groups and _best(total) - _best(groups[-1]) < _ALIKE:
            total = total + groups.pop()
        groups.append(total)
    return [_best(total) for total in groups]


def followed(
    frames: np.ndarray, flow: Flow, moving: np.ndarray, shutters: Sequence[float], wanted: range
) -> list[float]:
    """Each wanted frame's shutter: the one that its part of its shot favours, or 0 without streaks.

    It changes smoothly within a shot.
    """
    pair = cache(lambda n: sums(frames, flow, moving, n, shutters))

    def at(n: int) -> float:
        if not (near := flow.shot(n, _WINDOW)[:-1]):
            return 0.0
        total = np.average(list(map(pair, near)), 0, _nearness(near, n))
        score = np.add(*_scores(total))
        shares = np.exp((score - score.max()) / _DECISIVE)
        return float(np.average(_presence(total) * shutters, weights=shares))

    return list(map(at, wanted))


def _nearness(pairs: range, frame: int) -> np.ndarray:
    return _WINDOW + 0.5 - np.abs(np.array(pairs) + 0.5 - frame)


def _presence(total: np.ndarray) -> np.ndarray:
    seen, predicted, _ = total[_PAIR] + total[_FALL]
    share = seen / (predicted + _FAINT)
    return np.clip((share - _ABSENT) / (_PRESENT - _ABSENT), 0, 1)


def _scores(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the pair's ratio that is explained, and the correlation with the ripple."""
    product, model, data = total[_PAIR]
    slope = np.clip(product / (model + 1e-9), 0, 1)  # errors of the flow lower it
    pair = slope * (2 * product - slope * model) / (data + 1e-9)
    product, model, data = total[_RIPPLE]
    return pair, product / np.sqrt((model + 2e-3 * data) * data + 1e-18)


def _best(total: np.ndarray) -> float:
    return SHUTTERS[int(np.add(*_scores(total)).argmax())]


def _regression(
    data: np.ndarray, models: np.ndarray, nuisance: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The three sums for each model, without what the orthonormal ``nuisance`` explains."""
    data, models = data * weights, models * weights
    data -= data @ nuisance @ nuisance.T
    square = np.square(models).sum(axis=-1) - np.square(models @ nuisance).sum(axis=-1)
    parts = (models * data).sum(axis=-1), square, np.square(data).sum(axis=-1)
    return np.stack(np.broadcast_arrays(*parts)).mean(axis=(2, 3))


def _falls(phases: np.ndarray) -> np.ndarray:
    """The log-power of a streak: sinc² near its peak, and the mean of its lobes far from it."""
    square, near, far = np.square(phases), np.pi**2 / 3, 2 * np.pi**2
    return -np.log1p(square * (near + far * square) / (1 + square))


def _ripples(phases: np.ndarray) -> np.ndarray:
    """What its first few zeros add to that."""
    square = np.square(phases)
    return -np.cos(2 * np.pi * phases) * np.exp(-square / 4) * square**2 / (square**2 + 0.06)


def _matches(frame: np.ndarray, flow: Flow, n: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners (x, y) of the tiles of frame n with the most detail, and of their matches."""
    cv, last, span = opencv(), np.array(frame.shape[::-1]) - side, (side // CELL,) * 2
    grid = np.meshgrid(*(np.arange(0, end + 1, side // 2) for end in last))
    here = np.stack(grid, axis=-1).reshape(-1, 2)
    x, y = ((here + side // 2) // CELL).T
    step = np.rint(cv.blur(flow.steps[0, n], span)[y, x]).astype(int)
    # Near an edge, both move inwards.
    here += np.clip(here + step, 0, last) - (here + step)
    detail = np.sqrt(np.abs(cv.Laplacian(reduced(frame, CELL), -1)))
    worth = cv.blur(detail * flow.trust[0, n], span)[y, x]
    worth *= ((here >= 0) & (here <= last)).all(axis=1)
    best = np.argsort(-worth, kind="stable")[: min(_TILES, np.count_nonzero(worth > 0))]
    return here[best], (here + step)[best]


def _velocities(moving: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    x, y = ((corners + side // 2) // CELL).T
    return opencv().blur(moving[..., :2], (side // CELL // 2 + 1,) * 2)[y, x]


def _log_powers(frame: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    tiles = np.stack([frame[y : y + side, x : x + side] for x, y in corners])
    line = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side)
    tiles = (tiles - tiles.mean(axis=(1, 2), keepdims=True)) * np.outer(line, line)
    power = np.square(np.abs(fft.rfft2(tiles)[:, _bins(side).band])) / np.float32(side**2 / 4)
    return np.log(power + np.float32(_FLOOR))


class _Bins(NamedTuple):
    band: np.ndarray  # which of a tile's frequencies are used
    frequencies: np.ndarray  # (x, y)
    weights: np.ndarray  # whose squares favour no octave much
    smooth: np.ndarray  # what a scene's log-spectrum may be: a constant, round terms, the others


@cache
def _bins(side: int) -> _Bins:
    x, y = np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side))
    band = (np.hypot(x, y) > _BAND[0]) & (np.hypot(x, y) < _BAND[1])
    radius, angle = np.hypot(x, y)[band], np.arctan2(y, x)[band]
    weights = np.sqrt(1 / radius / np.sum(1 / radius))
    turns = (1, np.cos(2 * angle), np.sin(2 * angle))
    terms = [turn * term for turn in turns for term in (radius**0, np.log(radius), radius)]
    terms += [np.cos(4 * angle), np.sin(4 * angle)]
    smooth = np.linalg.qr((np.array(terms) * weights).T)[0]
    return _Bins(band, *(np.array(a, np.float32) for a in ([x[band], y[band]], weights, smooth)))
