"""Shrinkage along the flow: a video is sparse in the spectra of tiles that follow their scene.

A tile is tracked through a group of frames. Along y and x its transform is the modulated complex
lapped transform, whose sine window and waves are placed to an eighth of a pixel, so that no frame
is resampled. Along time it is a cosine transform. Each coefficient is shrunk by its own power, or
by that of a pilot, and the tiles are averaged back into their frames. A tile that loses its scene,
at a cut or behind an object, only has more coefficients above the noise: it leaves no ghost.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numba import types
from scipy import fft

from bigcp import stopping
from bigcp.numerics.estimation.flow import CELL, Flow, opencv
from bigcp.numerics.holes import local_mean
from bigcp.numerics.native.compiled import inlined, kernel, reads, writes
from bigcp.numerics.native.simd import (
    address,
    complex_empty,
    load,
    medium,
    narrow,
    prefetch,
    store,
    wide,
)
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Prior
from bigcp.numerics.psf.cp import Taps

SIDE = 16
_HALF, _AREA = SIDE // 2, SIDE * SIDE
_PHASES = 8
_THRESHOLD = 4.0  # times the noise's power: without a pilot, half of such a coefficient is kept
_HALVED_NOISE = 0.7  # a mean of four pixels has half their noise, or more of a codec's
_MARGIN = SIDE
_AHEAD = 2 * SIDE  # pixels: the CPU does not foresee reads from so many rows


class Shrinkage(Prior):
    """``alpha`` is in the units of TV's weight: it stands for the noise that it would suit."""

    def for_chroma(self, luma: Taps, chroma: Taps, noisier: float, halved: bool) -> Self:
        share = noisier * chroma.norm() / luma.norm() * (_HALVED_NOISE if halved else 1)
        return replace(self, alpha=share * self.alpha)


@dataclass(frozen=True)
class Groups:
    """``length`` frames each, which start at every ``step``-th frame of the video."""

    length: int
    step: int
    stride: int  # pixels between tiles

    def meeting(self, frames: range, first: int) -> range:
        """Where those start that meet these frames. Frame 0 is the video's ``first``."""
        latest = frames.start - (first + frames.start) % self.step
        return range(latest + self.step - self.length, frames.stop, self.step)


@dataclass(frozen=True)
class Still:
    """In place of a flow: the tiles stay where they are, on a grid that the whole volume shares."""

    corner: Shape

    @property
    def first(self) -> int:
        return self.corner[0]


def noise_powers(covariance: np.ndarray) -> np.ndarray:
    """The noise in each of a tile's coefficients, from its covariance with lag 0 at [0, 0]."""
    lags = np.arange(1 - SIDE, SIDE)
    window = _windows()[_PHASES // 2]
    waves = np.exp(2j * np.pi * np.outer(np.arange(_HALF) + 0.5, lags) / SIDE)
    waves *= np.correlate(window, window, "full") / SIDE
    near = covariance[np.ix_(lags, lags)]
    both = np.stack([waves @ near @ waves.T, waves.conj() @ near @ waves.T]).real
    return np.maximum(both, 1e-14).astype(np.float32)


def shrink(
    noisy: np.ndarray,
    pilot: Iterable[np.ndarray] | None,
    noise: np.ndarray,
    flow: Flow | Still,
    groups: Groups,
    spread: np.ndarray | None = None,
    wanted: range | None = None,
) -> None:
    """Take noise of these ``noise_powers`` out of the frames, in place.

    ``spread`` multiplies the noise's deviation at each pixel. The frames may be half as large as
    those of the flow. The ``pilot`` may be lazy: each of its frames is taken before the noisy one
    is read. Only the ``wanted`` frames need come out right.
    """
    first, shape, wanted = flow.first, noisy.shape[1:], wanted or range(len(noisy))
    padded = (min(groups.length, len(noisy)), *(n + 2 * _MARGIN for n in shape))
    seen, total, weight = (np.zeros(padded, np.float32) for _ in range(3))
    guide, guides = (seen, None) if pilot is None else (np.empty_like(seen), iter(pilot))
    ready = 0  # frame n is in slot n % length of each
    for start in groups.meeting(wanted, first):
        stopping.check()
        frames = range(max(start, 0), min(start + groups.length, len(noisy)))
        for n in range(ready, frames.stop):
            if guides:
                _pad(next(guides), guide[n % groups.length])
            _pad(noisy[n], seen[n % groups.length])
        ready = frames.stop
        tracks = _tracks(flow, frames, noisy, groups.stride, (first + start) // groups.step)
        fade = np.sin(np.pi * (np.array(frames) - start + 0.5) / groups.length) ** 0.5
        _shrink_tiles(
            (seen, guide, total, weight),
            np.array(frames) % groups.length,
            tracks,
            _loudness(spread, frames, tracks),
            noise,
            (*_bases(), fft.dct(np.eye(len(frames), dtype="f4"), norm="ortho", axis=0)),
            fade.astype(np.float32),
            complex_empty(4, len(frames) * SIDE).reshape(4, -1),
            0.0 if pilot is not None else _THRESHOLD,
        )
        for n in range(frames.start, min(start + groups.step, len(noisy))):
            slot = n % groups.length
            _finish(total[slot], weight[slot], guide[slot], noisy[n])


def _pad(frame: np.ndarray, padded: np.ndarray) -> None:
    rows, columns = (np.pad(np.arange(n), _MARGIN, "symmetric") for n in frame.shape)
    inner, ends = slice(_MARGIN, -_MARGIN), np.r_[:_MARGIN, -_MARGIN:0]
    padded[inner, inner], padded[inner, ends] = frame, frame[:, columns[ends]]
    padded[ends] = padded[rows[ends] + _MARGIN]


def _tracks(flow: Flow | Still, frames: range, video: np.ndarray, stride: int, turn: int) -> Any:
    """The corners (x, y) of tiles in each padded frame, in eighths of a pixel.

    They form a grid in the middle frame, which moves with ``turn`` so that no seam stays.
    """
    shape, offsets = video.shape[1:], np.array([(0, 0), (1, 1), (0, 1), (1, 0)][turn % 4])
    offsets *= stride // 2
    if isinstance(flow, Still):
        offsets = (offsets + flow.corner[:0:-1]) % stride
    axes = (np.arange(-o, n + _HALF, stride) for o, n in zip(offsets, shape[::-1], strict=True))
    centres = np.stack(np.meshgrid(*axes), axis=-1).astype(np.float32)
    steps = np.zeros((len(frames), 1, 1, 1), np.float32)
    if isinstance(flow, Flow):
        steps = _steps(flow, frames, centres, flow.scale_of(video))
    corners = (centres + steps + (_MARGIN - _HALF)).reshape(len(frames), -1, 2)
    corners = np.clip(corners, 0, np.array(shape[::-1], np.float32) + (2 * _MARGIN - SIDE))
    return np.rint(corners * _PHASES).astype(np.int32)


def _steps(flow: Flow, frames: range, centres: np.ndarray, scale: int) -> np.ndarray:
    """How far these places of the middle frame have moved in each frame."""
    cv, ways = opencv(), flow.ways(frames[len(frames) // 2], frames)
    cells = centres * np.float32(scale / CELL) - 0.5
    steps = [
        cv.remap(ways[n], cells, None, cv.INTER_LINEAR, borderMode=cv.BORDER_REPLICATE)
        for n in frames
    ]
    return np.array(steps) / scale


def _loudness(spread: np.ndarray | None, frames: range, tracks: np.ndarray) -> np.ndarray:
    """The noise's variance in each track, over its mean."""
    if spread is None:
        return np.ones(tracks.shape[1], np.float32)
    middle = len(frames) // 2
    variance = local_mean(np.square(spread[frames[middle], None]), (1, _HALF + 1, _HALF + 1))[0]
    x, y = np.moveaxis(tracks // _PHASES - (_MARGIN - _HALF), -1, 0)
    y, x = y.clip(0, len(variance) - 1), x.clip(0, variance.shape[1] - 1)
    # At a cut, up to half of the frames may be far noisier than the middle one.
    loudest = np.square(spread[np.array(frames)[:, None], y, x]).max(axis=0)
    return np.asarray(np.maximum(variance[y[middle], x[middle]], loudest / 2), np.float32)


def _positions() -> np.ndarray:
    """Of a tile's pixels from its centre, for each phase."""
    return np.arange(SIDE) - (SIDE - 1) / 2 - (np.arange(_PHASES)[:, None] / _PHASES - 0.5)


def _windows() -> np.ndarray:
    return np.cos(np.pi * _positions() / SIDE)


@cache
def _bases() -> tuple[np.ndarray, ...]:
    """For each phase: windowed cosines and then sines as rows, their transpose, and the window²."""
    angles = 2 * np.pi / SIDE * (np.arange(_HALF) + 0.5)[:, None] * _positions()[:, None]
    rows = np.hstack([np.cos(angles), np.sin(angles)]) * _windows()[:, None] / np.sqrt(_HALF)
    parts = rows, rows.swapaxes(1, 2), _windows() ** 2
    return tuple(map(_aligned, parts))


def _aligned(values: np.ndarray) -> np.ndarray:
    out = complex_empty(*values.shape[:-1])
    out[...] = values
    return out


@inlined
def _product(left: Any, at: int, pitch: int, right: Any, start: int, out: Any, to: int) -> None:
    """Of two 16 × 16 matrices. The rows of the left one are ``pitch`` apart."""
    for row in range(0, SIDE, 4):
        a = b = c = d = medium()
        for k in range(SIDE):
            lanes, first = load(right, start + k * SIDE, a), at + row * pitch + k
            a, b = a + lanes * left[first], b + lanes * left[first + pitch]
            c, d = c + lanes * left[first + 2 * pitch], d + lanes * left[first + 3 * pitch]
        for n, lanes in enumerate((a, b, c, d)):
            store(out, to + (row + n) * SIDE, lanes)


@inlined
def _mix(matrix: Any, row_pitch: int, pitch: int, count: int, tiles: Any, out: Any) -> None:
    """A matrix along time, on ``count`` tiles."""
    for n in range(count):
        for at in range(0, _AREA, 64):
            total = wide()
            for k in range(count):
                total = (
                    total + load(tiles, k * _AREA + at, wide()) * matrix[n * row_pitch + k * pitch]
                )
            store(out, n * _AREA + at, total)


@inlined
def _shrink(values: Any, guide: Any, noise: Any, level: Any, threshold: Any, count: int) -> Any:
    """Shrink the waves that run along each diagonal, in place. Returns the noise that is left."""
    left, unit, half, quarter = narrow(), np.float32(1), np.float32(0.5), np.float32(0.25)
    for n in range(count):
        for row in range(_HALF):
            at, below = n * _AREA + row * SIDE, n * _AREA + (row + _HALF) * SIDE
            a, b, c, d = _diagonals(guide, at, below)
            one = load(noise, row * _HALF, left) * level
            other = load(noise, (row + _HALF) * _HALF, left) * level
            first, second = (a * a + b * b) * quarter, (c * c + d * d) * quarter
            if threshold > 0:
                first, second = first / (one * threshold), second / (other * threshold)
                first, second = first * first * first, second * second * second
                first, second = first / (first + unit), second / (second + unit)
            else:
                first, second = first / (first + one), second / (second + other)
            left = left + first * first * one + second * second * other
            a, b, c, d = _diagonals(values, at, below)
            first, second = first * half, second * half
            a, b, c, d = a * first, b * first, c * second, d * second
            store(values, at, a + c)
            store(values, at + _HALF, b + d)
            store(values, below, b - d)
            store(values, below + _HALF, c - a)
    return left


@inlined
def _diagonals(tile: Any, at: int, below: int) -> Any:
    """From products of cosines and sines to two complex numbers."""
    cc, cs = load(tile, at, narrow()), load(tile, at + _HALF, narrow())
    sc, ss = load(tile, below, narrow()), load(tile, below + _HALF, narrow())
    return cc - ss, cs + sc, cc + ss, cs - sc


@kernel(
    types.UniTuple(writes(3), 4),
    reads(1, types.intp),
    reads(3, types.int32),
    reads(1),
    reads(3),
    types.Tuple((reads(3), reads(3), reads(2), reads(2))),
    reads(1),
    writes(2),
    types.float32,
)
def _shrink_tiles(
    frames: Any,
    slots: Any,
    tracks: Any,
    loudness: Any,
    noise: Any,
    bases: Any,
    fade: Any,
    memory: Any,
    threshold: float,
) -> None:
    """Add each track's shrunk tiles and their weights to the last two of ``frames``."""
    count, (height, width) = len(slots), frames[0].shape[1:]
    rows, columns, windows = address(bases[0]), address(bases[1]), address(bases[2])
    cosines, total, weight = address(bases[3]), address(frames[2]), address(frames[3])
    values, tiles, spare = address(memory[0]), address(memory[2]), address(memory[3])
    guide = values if threshold > 0 else address(memory[1])
    places, usual = np.empty((count, 3), np.intp), noise.mean()
    for track in range(tracks.shape[1]):
        for n in range(count):
            x, y = tracks[n, track, 0] + _PHASES // 2, tracks[n, track, 1] + _PHASES // 2
            places[n, 0] = (slots[n] * height + y // _PHASES) * width + x // _PHASES
            places[n, 1], places[n, 2] = x % _PHASES, y % _PHASES
        for which in range(1 if threshold > 0 else 2):
            source = address(frames[which])
            for n in range(count):
                for row in range(SIDE):
                    prefetch(source, places[n, 0] + row * width + _AHEAD)
                _product(source, places[n, 0], width, columns, places[n, 1] * _AREA, spare, 0)
                _product(rows, places[n, 2] * _AREA, SIDE, spare, 0, tiles, n * _AREA)
            _mix(cosines, count, 1, count, tiles, guide if which else values)
        level = max(loudness[track], np.float32(1e-4))
        # The tile's mean is in this one coefficient. The result must not depend on it.
        mean, values[0], guide[0] = values[0], 0, 0
        store(spare, 0, _shrink(values, guide, address(noise), level, threshold, count))
        values[0] = mean
        share = np.float32(1) / (memory[3, :_HALF].sum() / usual + level)
        _mix(cosines, 1, count, count, values, tiles)
        for n in range(count):
            _product(tiles, n * _AREA, SIDE, rows, places[n, 1] * _AREA, spare, 0)
            _product(columns, places[n, 2] * _AREA, SIDE, spare, 0, values, 0)
            factor = np.float32(share * fade[n])  # older Numbas take the mean in float64
            window = load(windows, places[n, 1] * SIDE, medium()) * factor
            first, down = places[n, 0], places[n, 2] * SIDE
            for row in range(SIDE):
                at, tile = first + row * width, load(values, row * SIDE, window)
                prefetch(total, at + _AHEAD)
                prefetch(weight, at + _AHEAD)
                store(total, at, load(total, at, window) + tile * factor)
                store(weight, at, load(weight, at, window) + window * windows[down + row])


@kernel(writes(2), writes(2), reads(2), types.Array(types.float32, 2, "A"))
def _finish(total: Any, weight: Any, fallback: Any, out: Any) -> None:
    """From sums to means, or to ``fallback`` where no tile came by. Clears the sums and weights."""
    least, means = np.float32(1e-6), np.empty(out.shape[1], np.float32)
    for y in range(len(total)):
        sums, weights, others = total[y, _MARGIN:], weight[y, _MARGIN:], fallback[y, _MARGIN:]
        if _MARGIN <= y < _MARGIN + len(out):
            for x in range(len(means)):
                means[x] = (sums[x] + least * others[x]) / (weights[x] + least)
            row = out[y - _MARGIN]
            for x in range(len(means)):
                row[x] = means[x]
        total[y], weight[y] = 0, 0
