"""Undo motion blur by merging each frame with its neighbours, in overlapping Fourier tiles.

The neighbours, warped along the flow, show the same scene under other streaks. With G a frame's
spectrum in a tile and K the transfer function of its streak there, the Wiener estimate is

    U = Σ E[K] G / v  over  1 + Σ E[K]² / v,        v = Var[K] + noise / scene.

Where a streak is unsure, v is large and the frequency is left out, so it cannot ring. Where a
neighbour shows something else, that counts as noise as well, and the frame stands in for it.
The frame also stays as it is wherever the estimate has no more detail than it has.
"""

from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numba import types

from bigcp.numerics.estimation.flow import (
    CELL,
    Flow,
    carried,
    in_view,
    opencv,
    reduced,
    smoothed,
    warped,
)
from bigcp.numerics.native.compiled import kernel, reads, writes
from bigcp.numerics.native.plane_fft import PlaneFFT
from bigcp.numerics.native.simd import FLOATS, MEDIUM, NARROW, address, load, medium, narrow, store
from bigcp.numerics.operators import streaks
from bigcp.numerics.operators.streaks import DOUBT_STEPS, PHASE_STEPS

REACH = 3  # frames
_SMALL_SIDE = 64  # the streaks in such tiles are short, and gain nothing from the furthest frames
_ROUGHNESS, _FARTHER = 0.2, 0.013  # noise / scene, for each frequency² and each frame away
_COARSE = 4  # a neighbour is compared at this many times less resolution
_SOFTER, _SHARPER = 0.7, 1.6  # the power of the result's detail over the frame's
_FAINT, _AROUND = 1e-6, 2.0  # a power that does not count; and cells over which it is compared
_UNLIKE, _LIKE = 0.3, 0.1  # of the range


class View(NamedTuple):
    """A frame as it is seen from the one that is being restored."""

    frame: int
    way: np.ndarray  # on the cells
    hidden: np.ndarray  # on the cells: 1 where it shows something else
    # For each tile: the streak (x, y), its covariance (xx, xy, yy), the flat part of noise / scene,
    # and the lag (x, y).
    terms: np.ndarray


def views(
    frames: np.ndarray, flow: Flow, moving: np.ndarray, shutters: dict[int, float], side: int
) -> dict[int, list[View]]:
    """For each frame with an open shutter: of itself, and then of its neighbours.

    ``moving`` is ``streaks.motion``.
    """
    coarse = lru_cache(2 * REACH + 1)(lambda n: reduced(frames[n], _COARSE))
    opened = {n: shutter for n, shutter in shutters.items() if shutter > 0}
    return {n: _views(frames[n], coarse, flow, moving, n, opened[n], side) for n in opened}


def _views(
    frame: np.ndarray,
    coarse: Callable[[int], np.ndarray],
    flow: Flow,
    moving: np.ndarray,
    n: int,
    shutter: float,
    side: int,
) -> list[View]:
    means, own = partial(_tile_means, side=side), reduced(frame, CELL)
    lag = means(streaks.lag(moving[n], shutter))

    def view(other: int, way: np.ndarray) -> View:
        gap, cell = abs(other - n), CELL // _COARSE
        seen = warped(coarse(other), way / np.float32(_COARSE), cell)
        change = reduced(seen, cell, cell) - own
        hidden = smoothed(np.maximum(_unlike(change), 1 - in_view(way)), 0.5)
        found = means(streaks.streaks(_carried(moving[other], way), shutter))
        noise = _FARTHER * gap + means(hidden) + 1e-6
        terms = np.dstack([found, noise, lag]).astype(np.float32, "C")
        return View(other, way, hidden, terms)

    around = flow.shot(n, REACH - (side <= _SMALL_SIDE))
    return [view(*pair) for pair in flow.ways(n, around).items()]


def merged(frames: np.ndarray, seen_from: list[View], side: int, scale: int = 1) -> np.ndarray:
    """The frame of these views, without its streaks.

    The frames, and the ``side`` of their tiles, are ``scale`` times smaller than the views'.
    """
    first, *others = seen_from
    if scale > 1:  # chroma holds too little detail to be worth more
        others = [view for view in others if abs(view.frame - first.frame) == 1]
    own = np.ascontiguousarray(frames[first.frame])

    def seen(view: View) -> np.ndarray:
        picture = warped(frames[view.frame], view.way / np.float32(scale), CELL // scale)
        _stand_in(picture, own, view.hidden, CELL // scale)
        return picture

    pictures = chain([own], map(seen, others))
    result = _estimate(pictures, [view.terms for view in (first, *others)], side, scale)
    result = np.ascontiguousarray(result[: len(own), : own.shape[1]])
    _stand_in(result, own, _no_sharper(result, own, CELL // scale), CELL // scale)
    return result


def _no_sharper(result: np.ndarray, own: np.ndarray, cell: int) -> np.ndarray:
    """1 for the cells that the merge has softened: their streak was shorter than it seemed."""
    details = (opencv().Laplacian(smoothed(picture, 0.7), -1) for picture in (result, own))
    after, before = (smoothed(reduced(np.square(d), cell, cell), _AROUND) for d in details)
    ratio = (after + _SHARPER * _FAINT) / (before + _FAINT)
    return np.clip((_SHARPER - ratio) / (_SHARPER - _SOFTER), 0, 1)


def _carried(field: np.ndarray, way: np.ndarray) -> np.ndarray:
    return np.dstack([carried(field[..., :4], way), carried(field[..., 4], way)])


def _unlike(change: np.ndarray) -> np.ndarray:
    return np.clip((np.abs(change) - _LIKE) / (_UNLIKE - _LIKE), 0, 1)


def _stand_in(picture: np.ndarray, own: np.ndarray, hidden: np.ndarray, cell: int) -> None:
    _blend(picture, own, opencv().resize(hidden, None, fx=cell, fy=cell))


def _tile_means(field: np.ndarray, side: int) -> np.ndarray:
    """Of a field on the cells, under each tile's window²."""
    down, across = (_averaging(n, side // CELL) for n in field.shape[:2])
    rows = np.tensordot(down, field, 1)
    return np.moveaxis(np.tensordot(across, rows, (1, 1)), 0, 1)


@cache
def _averaging(length: int, side: int) -> np.ndarray:
    centres = np.arange(_count(length, side))[:, None] * (side // 2)
    away = (np.arange(length) + 0.5 - centres) / side
    weights = np.where(np.abs(away) < 0.5, np.cos(np.pi * away) ** 2, 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _count(length: int, side: int) -> int:
    """Tiles are centred on every multiple of half their side, up to the first beyond the end."""
    return -(-length // (side // 2)) + 1


def _estimate(
    pictures: Iterable[np.ndarray], terms: list[np.ndarray], side: int, scale: int
) -> np.ndarray:
    """The first picture's Wiener estimate, a row of tiles at a time, which stays in the cache."""
    (rows, columns), half = terms[0].shape[:2], side // 2
    fft, window, shape = PlaneFFT((side, side)), _window(side), (columns, side, side)
    frequencies, table = _frequencies(side) / np.float32(scale), _table()
    padded = [_padded(picture, (rows, columns), half) for picture in pictures]
    tiles, spectra = np.empty((columns, side * side), np.float32), fft.empty(columns)
    above, below = fft.empty(columns), np.empty((columns, fft.count * NARROW), np.float32)
    out = np.zeros(padded[0].shape, np.float32)
    for row in range(rows):
        strip, means = slice(row * half, row * half + side), []
        above[...], below[...] = 0, 1
        for picture, own in zip(padded, terms, strict=True):
            means.append(_cut(picture[strip], window, tiles))
            fft.forward(tiles, shape, spectra)
            _add(spectra, own[row], frequencies, table, above, below)
        _divide(above, below, terms[0][row], frequencies)
        fft.adjoint(above, tiles, shape)
        _paste(tiles, means[0], window, out[strip])
    return out[half:, half:]


def _padded(picture: np.ndarray, grid: tuple[int, int], half: int) -> np.ndarray:
    below, right = (count * half - n for count, n in zip(grid, picture.shape, strict=True))
    return opencv().copyMakeBorder(picture, half, below, half, right, opencv().BORDER_REFLECT)


def _table() -> np.ndarray:
    """The streaks' transfer table, with each mean and variance as one word, for a single load."""
    return streaks.transfer_table().view(np.uint64)[..., 0]


@cache
def _window(side: int) -> np.ndarray:
    line = np.sin(np.pi * (np.arange(side) + 0.5) / side)
    return np.outer(line, line).astype(np.float32)


@cache
def _frequencies(side: int) -> np.ndarray:
    """Along x and y, in the order of a ``PlaneFFT``: read off the spectra of shifted points."""
    transform, points = PlaneFFT((side, side)), np.zeros((2, side * side), np.float32)
    points[0, 1] = points[1, side] = 1
    spectra = transform.empty(2)
    transform.forward(points, (2, side, side), spectra)
    turns = np.arctan2(spectra[:, :-1, NARROW:], spectra[:, :-1, :NARROW]) / np.float32(-2 * np.pi)
    return turns.reshape(2, -1)


@kernel(writes(2), reads(2), reads(2))
def _blend(picture: Any, other: Any, shares: Any) -> None:
    for y in range(len(picture)):
        row, others, share = picture[y], other[y], shares[y]
        for x in range(len(row)):
            row[x] += share[x] * (others[x] - row[x])


@kernel(reads(2), reads(2), writes(2))
def _cut(strip: Any, window: Any, tiles: Any) -> Any:
    """Windowed tiles without their means, which are returned. MEDIUM divides their side."""
    (side, width), means = strip.shape, np.empty(len(tiles), np.float32)
    source, weights, target = address(strip), address(window), address(tiles)
    lanes = np.empty(MEDIUM, np.float32)
    for n in range(len(tiles)):
        total, left = medium(), n * side // 2
        for y in range(side):
            line = medium()
            for x in range(0, side, MEDIUM):
                weight = load(weights, y * side + x, line)
                line = line + load(source, y * width + left + x, line) * weight * weight
            total = total + line
        store(address(lanes), 0, total)
        mean = means[n] = lanes.sum() / np.float32(side * side / 4)
        for y in range(side):
            for x in range(0, side, MEDIUM):
                value = load(source, y * width + left + x, total) + -mean
                store(target, (n * side + y) * side + x, value * load(weights, y * side + x, total))
    return means


@kernel(reads(2), reads(1), reads(2), writes(2))
def _paste(tiles: Any, means: Any, window: Any, strip: Any) -> None:
    side = len(window)
    for n in range(len(tiles)):
        mean = means[n]
        for y in range(side):
            out, weights, row = strip[y, n * side // 2 :], window[y], tiles[n, y * side :]
            for x in range(side):
                out[x] += (row[x] + mean * weights[x]) * weights[x]


@kernel(reads(3), reads(2), reads(2), reads(2, types.uint64), writes(3), writes(2))
def _add(spectra: Any, terms: Any, frequencies: Any, table: Any, above: Any, below: Any) -> None:
    fx, fy, count = frequencies[0], frequencies[1], frequencies.shape[1]
    index, found = np.empty(count, np.uint32), np.empty(count, np.uint64)
    pairs, entries = found.view(np.float32), table.ravel()
    weights = np.empty(count, np.float32)
    phases, doubts = np.float32(table.shape[0] - 1), np.float32(table.shape[1] - 1)
    half, pitch = np.float32(0.5), np.int32(table.shape[1])
    for n in range(len(spectra)):
        x, y = terms[n, 0] * np.float32(PHASE_STEPS), terms[n, 1] * np.float32(PHASE_STEPS)
        unit = np.float32((np.pi * DOUBT_STEPS) ** 2)
        xx, xy, yy = terms[n, 2] * unit, np.float32(2) * terms[n, 3] * unit, terms[n, 4] * unit
        noise, roughness = terms[n, 5], np.float32(_ROUGHNESS)
        for k in range(count):
            phase = abs(fx[k] * x + fy[k] * y) + half
            doubt = np.sqrt(abs(fx[k] * (xx * fx[k] + xy * fy[k]) + yy * fy[k] * fy[k])) + half
            phase, doubt = phase if phase < phases else phases, doubt if doubt < doubts else doubts
            index[k] = np.int32(phase) * pitch + np.int32(doubt)
        for k in range(count):
            found[k] = entries[index[k]]
        total = below[n]
        for k in range(count):
            square, mean = fx[k] * fx[k] + fy[k] * fy[k], pairs[2 * k]
            variance = pairs[2 * k + 1] + noise + roughness * square
            weights[k] = mean / variance
            total[k] += mean * weights[k]
        source, target, factors = address(spectra), address(above), address(weights)
        for k in range(count // NARROW):
            weight, at = load(factors, k * NARROW, narrow()), (n * spectra.shape[1] + k) * FLOATS
            for part in (at, at + NARROW):
                store(
                    target, part, load(target, part, weight) + load(source, part, weight) * weight
                )


@kernel(writes(3), reads(2), reads(2), reads(2))
def _divide(above: Any, below: Any, terms: Any, frequencies: Any) -> None:
    """Leaves the conjugate spectra, scaled for the way back, and 1 where there is no streak."""
    fx, fy, count = frequencies[0], frequencies[1], frequencies.shape[1]
    real, imaginary, one = np.empty(count, np.float32), np.empty(count, np.float32), np.float32(1)
    for n in range(len(above)):
        x, y = terms[n, 6] * np.float32(np.pi), terms[n, 7] * np.float32(np.pi)
        noise, roughness, total = terms[n, 5], np.float32(_ROUGHNESS), below[n]
        for k in range(count):
            plain = one + noise + roughness * (fx[k] * fx[k] + fy[k] * fy[k])
            tangent = fx[k] * x + fy[k] * y  # of half the turn, which is small
            gain = plain / (total[k] * np.float32(count) * (one + tangent * tangent))
            real[k], imaginary[k] = gain * (one - tangent * tangent), gain * (tangent + tangent)
        for k in range(count // NARROW):
            for j in range(NARROW):
                a, b = above[n, k, j], above[n, k, NARROW + j]
                c, d = real[k * NARROW + j], imaginary[k * NARROW + j]
                above[n, k, j], above[n, k, NARROW + j] = a * c - b * d, -(a * d + b * c)
