"""The motion of a video: whether it can be followed, and the shutter that a sample shows."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from bigcp.chunked import opencv, resources
from bigcp.chunked.regions import Shape
from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import flow, shutter
from bigcp.numerics.estimation.flow import CELL, LEAST_SIDE, Flow
from bigcp.numerics.operators import streaks
from bigcp.numerics.operators.motion import UNIT, Motion, completed
from bigcp.progress import stage

_LEAST_FRAMES = 3
_PANE_PIXELS = 2**20
_BYTES_PER_PIXEL = 600  # of a run of the sample
_RUN, _ONE_RUN = 8, 16  # frames
_FRAMES_PER_RUN, _MOST_RUNS = 48, 12
_MOST_SCREENED, _SCREENED = 64, (256, 384)  # runs, and their pixels
_SIDES = (64, 96, 128, 192)
_LENGTHS = (10, 40, 64)  # of a typical streak, from which the next side is better
_TRAVEL = 3.0  # pixels a frame
_SMOOTH = 0.5  # speed over acceleration: a burst of separate photographs has 0.3
_SHOWN = 8  # streaks along the frame's shorter side


@dataclass(frozen=True)
class _Run:
    shots: list[np.ndarray]  # the shutter's sums, for each pair of frames
    typical: float  # speeds, in pixels a frame
    fastest: float
    swerve: float  # the typical acceleration
    shown: dict[str, Any]  # velocities in the frame that moves most

    @property
    def evidence(self) -> float:
        return max(map(shutter.evidence, self.shots), default=0)


def obstacle(found: Survey, settings: Settings) -> str | None:
    """Why the motion of a video cannot be followed, if so."""
    if found.sensor.first_field is not None:
        return "the video is interlaced"
    return obstacle_in(found.source.shape)


def obstacle_in(shape: Shape) -> str | None:
    """The same, as far as it is known before the video is read."""
    frames, *sides = shape
    if frames < _LEAST_FRAMES or min(sides) < LEAST_SIDE:
        return f"that takes {_LEAST_FRAMES} frames of {LEAST_SIDE} pixels a side"
    if flow.opencv() is None:
        return 'that takes OpenCV, which is in the "video" extra'
    return None


def find(found: Survey, settings: Settings, search: bool) -> Motion:
    """With the shutter that was stated; else, if there is to be a ``search``, with those found."""
    motion = Motion(pane_for(found.source.shape))
    if not (settings.shutter or (search and settings.shutter is None)):
        return motion
    with stage("Following the motion"):
        most = min(_PANE_PIXELS, resources.available().task_bytes // _BYTES_PER_PIXEL)
        pane = pane_for(found.source.shape, most)
        spread = _spread(found.source.shape[0])
        usual = _measure(found, spread, pane)
        runs = usual if settings.shutter else usual + _between(found, spread, usual, pane)
    stated = [settings.shutter] if settings.shutter else []
    shutters = stated or _shutters(runs)
    typical, swerve = np.mean([(run.typical, run.swerve) for run in usual], axis=0)
    motion = replace(motion, travels=bool(typical > max(_TRAVEL, _SMOOTH * swerve)))
    if not shutters:
        return motion
    runs = runs if stated else [run for run in runs if run.evidence]
    widest, liveliest = max(shutters), max(runs, key=lambda run: run.typical)
    side = _SIDES[np.searchsorted(_LENGTHS, widest * np.mean([run.typical for run in runs]))]
    shown = np.round(np.multiply(liveliest.shown["streaks"], (1, 1, widest, widest)), 1)
    longest = widest * max(run.fastest for run in runs)
    motion = replace(motion, shutters=tuple(shutters), stated=bool(stated), side=side)
    return replace(motion, longest=longest, shown={**liveliest.shown, "streaks": shown.tolist()})


def pane_for(shape: Shape, most: int = _PANE_PIXELS) -> Shape:
    """The largest even part of a frame that has at most so many pixels, or the smallest of all."""
    parts, pane = [1, 1], list(shape[1:])
    while prod(pane) > most and max(pane) > LEAST_SIDE:
        axis = int(np.argmax(pane))
        parts[axis] += 1
        pane[axis] = -(-shape[1 + axis] // (parts[axis] * UNIT)) * UNIT
    return tuple(pane)


def _spread(frames: int) -> list[slice]:
    """A few runs, spread evenly over the video."""
    if frames <= _ONE_RUN:
        return [slice(0, frames)]
    count = int(np.clip(frames // _FRAMES_PER_RUN, 2, _MOST_RUNS))
    starts = ((2 * n + 1) * frames // (2 * count) - _RUN // 2 for n in range(count))
    return [slice(start, start + _RUN) for start in starts]


def _between(found: Survey, seen: list[slice], usual: list[_Run], pane: Shape) -> list[_Run]:
    """The clearest runs of streaks in the shots that those ``seen`` have missed.

    Many runs are screened in a small part of the frame. One of so many may mislead, so the best
    are measured again as the ``usual`` ones were, if they add a shutter to theirs.
    """
    frames = found.source.shape[0]
    if frames <= _ONE_RUN:
        return []
    count = min(-(-frames // _RUN), _MOST_SCREENED)
    starts = np.linspace(0, frames - _RUN, count).round().astype(int).tolist()
    spans = [span for start in starts if (span := slice(start, start + _RUN)) not in seen]
    part = tuple(map(min, pane, _SCREENED))
    runs = zip(_measure(found, spans, part, _TRAVEL), spans, strict=True)
    clear = sorted((pair for pair in runs if pair[0].evidence), key=lambda pair: -pair[0].evidence)
    if part == pane:
        return [run for run, _ in clear]
    known = len(_shutters(usual))
    new = [span for run, span in clear if len(_shutters([*usual, run])) > known]
    return _measure(found, new[: len(seen)], pane)


def _shutters(runs: list[_Run]) -> list[float]:
    return shutter.found(shot for run in runs for shot in run.shots)


def _measure(found: Survey, spans: list[slice], pane: Shape, slowest: float = 0) -> list[_Run]:
    """These runs in the middle of the frame, a few at a time: a video is best read in order."""
    source, runs, threads = found.source, [], resources.available().threads
    sides = zip(source.shape[1:], pane, strict=True)
    middle = [slice((n - p) // 2, (n + p) // 2) for n, p in sides]
    measured = partial(_measured, sensor=found.sensor, slowest=slowest)
    for start in range(0, len(spans), threads):
        sample = Sample.at(source, [(s, *middle) for s in spans[start:][:threads]], keep=False)
        runs += sample.placed(measured, keep=False).collect(_itself)
    return runs


def _itself(run: _Run) -> _Run:
    return run


def _measured(block: np.ndarray, corner: Corner, sensor: Sensor, slowest: float) -> _Run:
    """A run whose places are all slower than ``slowest`` is not searched for streaks."""
    reading = sensor.read(block, corner)
    frames = completed(reading.values, reading.at_least)
    with opencv.serial():
        found = Flow.of(frames)
        moving = streaks.motion(found)
        speeds = np.hypot(moving[..., 0], moving[..., 1])
        fastest = streaks.fastest(moving)
        pairs = partial(shutter.sums, frames, found, moving, shutters=shutter.SHUTTERS)
        shots = dict.fromkeys(found.shot(n, len(frames)) for n in range(len(frames)))
        sums = [np.array(list(map(pairs, shot[:-1]))) for shot in shots if fastest >= slowest]
    n = int(speeds.mean(axis=(1, 2)).argmax())
    step = max(min(speeds.shape[1:]) // _SHOWN, 1)
    y, x = np.indices(speeds.shape[1:])[:, step // 2 :: step, step // 2 :: step].reshape(2, -1)
    places = np.column_stack([corner[2] + CELL * (x + 0.5), corner[1] + CELL * (y + 0.5)])
    shown = {"frame": corner[0] + n, "streaks": np.hstack([places, moving[n, y, x, :2]])}
    swerve = float(np.hypot(moving[..., 2], moving[..., 3]).mean())
    return _Run(sums, float(speeds.mean()), fastest, swerve, shown)
