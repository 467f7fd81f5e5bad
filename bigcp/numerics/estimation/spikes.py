"""Single voxels that no optics could have made: spikes and hot pixels.

A voxel's height is what its eight neighbours in the plane cannot predict. Light that came through
optics raises those neighbours too, so a spike is a voxel whose removal leaves them calm. It is also
either alone along the first axis, or, on a camera, there in every frame. A glint that lasts a few
frames, a moving point and a rare material in a cube are neither.
"""

from typing import Any

import numpy as np
from numba import types

from bigcp.numerics.native.compiled import called, kernel, reads, writes
from bigcp.numerics.operators.operator import as_block

REACH = 4  # planes on either side in which a hot pixel must show
_LEAK = 0.02  # of its height
_TOWERING = 5.0  # times the range of its neighbours
_CALM = 8.0  # a spike's height over the rms of those that it leaves around it
_ALONE, _LASTING = 0.5, 0.3  # of its height, in the other planes
_OTHERS = 4  # of the samples around it may belong to another spike


def heights_of(block: np.ndarray) -> np.ndarray:
    """Each voxel's height: what its eight neighbours in the plane cannot predict; 0 by a hole."""
    heights = np.empty(block.shape, np.float32)
    _heights(as_block(block), heights)
    return heights


def find_spikes(block: np.ndarray, passing: float, lasting: float | None) -> np.ndarray:
    """The mask of spikes at least ``passing`` high, and of hot pixels at least ``lasting`` high."""
    found, lasting = np.zeros(block.shape, bool), np.inf if lasting is None else lasting
    _find(as_block(block), heights_of(block), passing, lasting, found)
    return found


def without_shared(found: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Clear, in place, the spikes that the next band shows too, each against its own contrast.

    Bands differ in gain, so a small bright object may be far taller in one than in the next.
    """
    if len(block) == 1 or not found.any():
        return found
    places = np.nonzero(found)
    z, y, x = (
        np.pad(np.arange(n), side // 2, "reflect")[at[:, None] + np.arange(side)]
        for at, n, side in zip(places, block.shape, (3, 5, 5), strict=True)
    )
    around = block[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
    around = np.nan_to_num(around - around[:, :, 2:3, 2:3])
    bend = np.array([0, -1, 2, -1, 0]) / 2
    heights, around = around @ bend @ bend, around.reshape(len(z), 3, -1)
    contrast = np.median(np.abs(around - np.median(around, axis=2, keepdims=True)), axis=2)
    heights *= np.sign(heights[:, 1:2])
    # Without a division, since a band may be flat; it is then no witness.
    shown = heights * contrast[:, 1:2] > _ALONE * heights[:, 1:2] * contrast
    found[places] = ~(shown & (contrast > 0))[:, ::2].any(axis=1)
    return found


@called
def _mirrored(index: int, size: int) -> int:
    return max(min(abs(index), 2 * size - 2 - abs(index)), 0)


@kernel(reads(3), writes(3))
def _heights(block: Any, heights: Any) -> None:
    """Write the voxels' heights: the filter (−½, 1, −½) along y and x, with the edges mirrored."""
    n0, n1, n2 = block.shape
    bent, half, zero = np.empty(n2 + 2, np.float32), np.float32(0.5), np.float32(0)
    inner = bent[1:]
    for i in range(n0):
        for j in range(n1):
            above, below = block[i, _mirrored(j - 1, n1)], block[i, _mirrored(j + 1, n1)]
            row, out = block[i, j], heights[i, j]
            for k in range(n2):
                inner[k] = row[k] - half * (above[k] + below[k])
            bent[0], inner[n2] = inner[_mirrored(-1, n2)], inner[_mirrored(n2, n2)]
            for k in range(n2):
                height = bent[k + 1] - half * (bent[k] + bent[k + 2])
                out[k] = zero if np.isnan(height) else height


@called
def _gather(around: Any, values: Any, i: int, j: int, k: int, weight: float) -> None:
    n0, n1, n2 = values.shape
    plane = values[_mirrored(i, n0)]
    for y in range(5):
        for x in range(5):
            around[y, x] += weight * plane[_mirrored(j + y - 2, n1), _mirrored(k + x - 2, n2)]


@called
def _echo(out: Any, place: int, size: int) -> None:
    """Along one axis, the heights around a unit spike. The edge of the block mirrors it."""
    for n in range(5):
        at = _mirrored(place + n - 2, size)
        beside = int(_mirrored(at - 1, size) == place) + int(_mirrored(at + 1, size) == place)
        out[n] = int(at == place) - 0.5 * beside


@called
def _leaks(left: Any, height: float, least: float) -> bool:
    """Whether the heights left around a voxel show a point that has lit its neighbours a little."""
    total = 0.0
    for y in range(1, 4):
        for x in range(1, 4):
            part = left[y, x] * np.sign(height) * (1 if (y + x) % 2 else -1)
            if part <= 0 and not y == x == 2:
                return False
            total += part / 8
    return total > max(_LEAK * abs(height), least / 8)


@called
def _is_calm(left: Any, height: float) -> bool:
    """Whether the heights ``left`` around a removed spike are small beside it. It spoils them."""
    inner = outer = 0.0
    for y in range(5):
        for x in range(5):
            left[y, x] = left[y, x] ** 2
            if 0 < y < 4 and 0 < x < 4:
                inner, left[y, x] = inner + left[y, x] / 8, 0
            outer += left[y, x]
    if 2 * height**2 <= _CALM**2 * inner:
        return False
    for _ in range(_OTHERS):
        outer -= _take_largest(left)
    return 2 * height**2 > _CALM**2 * (inner + 2 * outer / (16 - _OTHERS))


@called
def _take_largest(values: Any) -> float:
    row = column = 0
    for y in range(5):
        for x in range(5):
            if values[y, x] > values[row, column]:
                row, column = y, x
    largest, values[row, column] = values[row, column], -np.inf
    return float(largest)


@called
def _towers(around: Any, block: Any, i: int, j: int, k: int, sign: float, least: float) -> bool:
    """Whether a voxel is far beyond all but a few of its neighbours, which may be defects too."""
    ends = [0.0, 0.0]
    for end in range(2):
        around[:] = 0
        _gather(around, block, i, j, k, sign * (1 - 2 * end))
        for _ in range(_OTHERS + 1):
            ends[end] = _take_largest(around)
    excess = sign * block[i, j, k] - ends[0]
    return bool(excess > least and excess > _TOWERING * (ends[0] + ends[1]))


@called
def _is_spike(around: Any, echo: Any, least: float) -> int:
    """A verdict on a voxel: 1 for a spike, −1 for a point source, else 0. It spoils ``around``."""
    height = around[2, 2]
    for y in range(5):
        for x in range(5):
            around[y, x] -= height * echo[0, y] * echo[1, x]
    if _leaks(around, height, least):
        return -1
    return int(abs(height) > least and _is_calm(around, height))


@kernel(reads(3), reads(3), types.float32, types.float32, writes(3, types.boolean))
def _find(block: Any, heights: Any, passing: float, lasting: float, found: Any) -> None:
    n0, n1, n2 = heights.shape
    around, echo = np.empty((5, 5), np.float32), np.empty((2, 5), np.float32)
    for i in range(n0):
        before, after = heights[_mirrored(i - 1, n0)], heights[_mirrored(i + 1, n0)]
        for j in range(n1):
            for k in range(n2):
                height = heights[i, j, k]
                if abs(height) <= min(passing, lasting) / 2:
                    continue
                alone = n0 == 1 or max(before[j, k] / height, after[j, k] / height) < _ALONE
                lasts = not alone and abs(height) > lasting / 2
                for shift in range(-REACH, REACH + 1):
                    lasts = lasts and heights[_mirrored(i + shift, n0), j, k] / height > _LASTING
                if not (alone or lasts):
                    continue
                _echo(echo[0], j, n1)
                _echo(echo[1], k, n2)
                least, reach = (passing, 0) if alone else (lasting, REACH)
                # At the edge of the block a slope has a height too.
                least *= (1 + (j == 0 or j == n1 - 1)) * (1 + (k == 0 or k == n2 - 1))
                around[:] = 0
                for shift in range(-reach, reach + 1):
                    _gather(around, heights, i + shift, j, k, 1 / (2 * reach + 1))
                verdict = _is_spike(around, echo, least)
                if verdict == 0 and alone and n0 > 1:
                    # What the next planes show too is scene, so it is tried without that.
                    around[:] = 0
                    for shift in range(-1, 2):
                        _gather(around, heights, i + shift, j, k, -0.5 if shift else 1.0)
                    verdict = _is_spike(around, echo, least)
                if verdict == 0:
                    verdict = _towers(around, block, i, j, k, float(np.sign(height)), least)
                found[i, j, k] = verdict > 0
