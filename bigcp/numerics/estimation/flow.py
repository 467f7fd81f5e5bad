"""Optical flow between consecutive frames, and how far it can be trusted.

OpenCV's dense inverse search (DIS) finds the large steps. A variational fit on a grid of cells then
makes them exact to a fraction of a pixel, which DIS is not where two frames differ in their blur.
The flow of a pair depends on those two frames alone.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numba import types

from bigcp import stopping
from bigcp.numerics.native import warp
from bigcp.numerics.native.compiled import kernel, reads

CELL = 8  # pixels
LEAST_SIDE = 64  # of a frame whose flow is worth finding
_HALF_CELL = CELL // 2
_ROOM = 48  # half-size pixels, for DIS's pyramid
_SMALL, _WIDE_STRIDE = 256**2, 6  # half-size pixels: a larger picture needs fewer patches
_CLIPPED = 0.005  # of the pixels at either end of the 8 bits that DIS takes
_WARPS, _SWEEPS = 2, 10
_OVER_RELAXATION = 1.7
_STIFFNESS = 6.0
_EDGE = 0.1  # a step between cells, in half-size pixels, from which the flow may tear
_LEAST_MISFIT = 0.004  # of the range
_SMOOTHING = 0.4
_LIGHTING = 6.0  # cells: a change of brightness that is smoother than this is no motion
_DOUBTFUL, _HOPELESS = 0.3, 0.7  # misfit over contrast; unrelated pictures have 1


@cache
def opencv() -> Any:
    """The module, or None if it cannot be imported."""
    try:
        return import_module("cv2")
    except ImportError:
        return None


@dataclass(frozen=True, eq=False)
class Flow:
    """Steps (x, y) in pixels, for each frame and cell, shaped (2, frames, rows, columns, 2).

    The first index is 0 towards the next frame and 1 towards the one before. ``trust`` has the same
    indices, and is 0 at a cut, at the ends, and where the frames do not match.
    """

    steps: np.ndarray
    trust: np.ndarray
    first: int = 0  # the place of its first frame in the video

    @classmethod
    def of(cls, frames: np.ndarray, first: int = 0) -> Self:
        """``frames`` are finite, and their range is about 1."""
        grid = (2, len(frames), *(-(-n // CELL) for n in frames.shape[1:]))
        steps, trust = np.zeros((*grid, 2), np.float32), np.zeros(grid, np.float32)
        for n, pair in enumerate(pairwise(map(_halved, frames))):
            stopping.check()
            step = _refined(*pair, _searched(*pair))
            if (match := _match(*pair, step)) is not None:
                steps[0, n], trust[0, n] = 2 * step, match
                steps[1, n + 1] = _inverted(steps[0, n])
                trust[1, n + 1] = carried(match, steps[1, n + 1])
        return cls(steps, trust, first)

    def scale_of(self, frames: np.ndarray) -> int:
        """How many times smaller these frames are than its own."""
        return round(self.trust.shape[3] * CELL / frames.shape[2])

    def shot(self, frame: int, reach: int) -> range:
        """The frames within ``reach`` of this one that no cut parts from it."""
        first = last = frame
        while frame - first < reach and self.trust[1, first].any():
            first -= 1
        while last - frame < reach and self.trust[0, last].any():
            last += 1
        return range(first, last + 1)

    def ways(self, start: int, frames: range) -> dict[int, np.ndarray]:
        """The steps from the cells of frame ``start`` to each of the frames around it."""
        ways = {start: np.zeros_like(self.steps[0, 0])}
        for n in range(start, frames.stop - 1):
            ways[n + 1] = ways[n] + carried(self.steps[0, n], ways[n])
        for n in range(start, frames.start, -1):
            ways[n - 1] = ways[n] + carried(self.steps[1, n], ways[n])
        return ways


def carried(field: np.ndarray, way: np.ndarray) -> np.ndarray:
    """The values that a field on the cells has where ``way`` leads."""
    cv = opencv()
    places = _places(way.shape[:2]) + way / np.float32(CELL)
    return cv.remap(field, places, None, cv.INTER_LINEAR, borderMode=cv.BORDER_REPLICATE)


def warped(picture: np.ndarray, way: np.ndarray, cell: int) -> np.ndarray:
    """The picture where ``way`` leads. ``way`` and ``cell`` are in the picture's own pixels."""
    cv = opencv()
    steps = (cv.resize(part, None, fx=cell, fy=cell) for part in cv.split(way))
    padded = cv.copyMakeBorder(picture, *warp.MARGINS[0], *warp.MARGINS[1], cv.BORDER_REPLICATE)
    return warp.resampled(padded.astype(np.float32, copy=False), *steps)


def in_view(way: np.ndarray) -> np.ndarray:
    """1 for the cells that ``way`` keeps within the frame, falling to 0 over a cell."""
    places, last = _places(way.shape[:2]) + way / np.float32(CELL), np.array(way.shape[1::-1]) - 1
    x, y = (np.minimum(places[..., n], int(last[n]) - places[..., n]) for n in (0, 1))
    return np.clip(1 + np.minimum(x, y), 0, 1)


def reduced(picture: np.ndarray, factor: int, cell: int = CELL) -> np.ndarray:
    """Means of ``factor`` × ``factor`` pixels, once the edge has been repeated to whole cells."""
    cv, (below, right) = opencv(), (-n % cell for n in picture.shape)
    if below or right:
        picture = cv.copyMakeBorder(picture, 0, below, 0, right, cv.BORDER_REPLICATE)
    size = tuple(n // factor for n in picture.shape[::-1])
    return cv.resize(picture, size, interpolation=cv.INTER_AREA)


def smoothed(picture: np.ndarray, deviation: float) -> np.ndarray:
    return opencv().GaussianBlur(picture, (0, 0), deviation)


def inpainted(picture: np.ndarray) -> np.ndarray:
    """With its NaNs filled from ever coarser means of known pixels, so that holes have no edge."""
    picture, left = _narrowed(np.ascontiguousarray(picture, np.float32))
    if left in (0, picture.size):
        return np.full_like(picture, 0.5) if left else picture
    smooth = opencv().resize(inpainted(_halved_known(picture)), None, fx=2, fy=2)
    np.copyto(picture, smooth[: len(picture), : picture.shape[1]], where=np.isnan(picture))
    return picture


@lru_cache(maxsize=4)
def _places(shape: tuple[int, ...]) -> np.ndarray:
    places = np.empty((*shape, 2), np.float32)
    places[..., 0], places[..., 1] = np.arange(shape[1]), np.arange(shape[0])[:, None]
    return places


def _halved(frame: np.ndarray) -> np.ndarray:
    return smoothed(reduced(frame, 2), _SMOOTHING)


def _searched(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """DIS's flow on the cells, in half-size pixels."""
    cv, (height, width) = opencv(), first.shape
    low, high = np.quantile([first[::8, ::8], second[::8, ::8]], (_CLIPPED, 1 - _CLIPPED))
    gain = 255 / max(high - low, _LEAST_MISFIT)
    # DIS sizes its pyramid by the longer side, too.
    least = max(_ROOM, max(first.shape) // 4)
    margins = (0, max(least - height, 0), 0, max(least - width, 0), cv.BORDER_REPLICATE)
    pair = (cv.addWeighted(p, gain, p, 0, -gain * low, dtype=cv.CV_8U) for p in (first, second))
    search = cv.DISOpticalFlow_create(cv.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    search.setFinestScale(1)
    if first.size > _SMALL:
        search.setPatchStride(_WIDE_STRIDE)
    found = search.calc(*(cv.copyMakeBorder(picture, *margins) for picture in pair), None)
    size = (width // _HALF_CELL, height // _HALF_CELL)
    return cv.resize(found[:height, :width], size, interpolation=cv.INTER_AREA)


def _refined(first: np.ndarray, second: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Gauss–Newton on the brightness, with each cell weighted by its own misfit."""
    for _ in range(_WARPS):
        sums = _cell_sums(first, second, step)
        misfit = opencv().blur(sums[5], (3, 3)) + np.float32(_LEAST_MISFIT**2)
        step = _relaxed(sums[:5] * (in_view(2 * step) / misfit), step, _STIFFNESS)
    return step


def _cell_sums(first: np.ndarray, second: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Means of x², xy, y², xe, ye and e², for the gradient (x, y) and the error e."""
    moved = warped(second, step, _HALF_CELL)
    lighting = smoothed(reduced(moved - first, _HALF_CELL, _HALF_CELL), _LIGHTING)
    return _products(first, moved, lighting)


def _match(first: np.ndarray, second: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """The trust in each cell, by the likeness of the two pictures around it. None for a cut."""
    pair = (reduced(p, _HALF_CELL, _HALF_CELL) for p in (first, warped(second, step, _HALF_CELL)))
    one, other = (cells - smoothed(cells, 2.0) for cells in pair)
    seen = in_view(2 * step)
    misfit = smoothed(seen * (one - other) ** 2, 2.0)
    contrast = smoothed(seen * (one**2 + other**2), 2.0) + np.float32(_LEAST_MISFIT**2)
    if np.average(misfit / contrast, weights=np.sqrt(contrast)) > (_DOUBTFUL + _HOPELESS) / 2:
        return None
    return np.clip((_HOPELESS - misfit / contrast) / (_HOPELESS - _DOUBTFUL), 0, 1)


def _inverted(step: np.ndarray) -> np.ndarray:
    back = -step
    for _ in range(3):
        back = -carried(step, back)
    return back


@kernel(reads(2))
def _narrowed(picture: Any) -> Any:
    """With each NaN replaced by the mean of the known pixels around it; and how many are left."""
    out, left = picture.copy(), 0
    for y in range(len(picture)):
        for x in range(picture.shape[1] if np.isnan(picture[y].sum()) else 0):
            if np.isnan(picture[y, x]):
                total, count = 0.0, 0
                for i in range(max(y - 1, 0), min(y + 2, len(picture))):
                    for j in range(max(x - 1, 0), min(x + 2, picture.shape[1])):
                        if not np.isnan(picture[i, j]):
                            total, count = total + picture[i, j], count + 1
                out[y, x], left = total / count if count else np.nan, left + (count == 0)
    return out, left


@kernel(reads(2))
def _halved_known(picture: Any) -> Any:
    """Means of the known among 2 × 2 pixels, or NaN. An odd edge is repeated."""
    height, width = picture.shape
    out = np.empty(((height + 1) // 2, (width + 1) // 2), np.float32)
    sums, counts = np.empty(width + 1, np.float32), np.empty(width + 1, np.float32)
    zero, one = np.float32(0), np.float32(1)
    for y in range(len(out)):
        upper, lower, row = picture[2 * y], picture[min(2 * y + 1, height - 1)], out[y]
        for x in range(width):
            a, b = upper[x], lower[x]
            sums[x] = (a if a == a else zero) + (b if b == b else zero)
            counts[x] = (one if a == a else zero) + (one if b == b else zero)
        sums[width], counts[width] = sums[width - 1], counts[width - 1]
        for x in range(len(row)):
            row[x] = (sums[2 * x] + sums[2 * x + 1]) / (counts[2 * x] + counts[2 * x + 1])
    return out


@kernel(reads(2), reads(2), reads(2))
def _products(first: Any, moved: Any, lighting: Any) -> Any:
    height, width = first.shape
    sums = np.zeros((6, *lighting.shape), np.float32)
    mean, columns = first + moved, np.empty((6, width), np.float32)
    light, across = np.empty(width, np.float32), np.zeros(width, np.float32)
    quarter = np.float32(0.25)
    for row in range(height // _HALF_CELL):
        columns[:] = 0
        for x in range(width):
            light[x] = lighting[row, x // _HALF_CELL]
        for y in range(row * _HALF_CELL, (row + 1) * _HALF_CELL):
            above, here, below = mean[max(y - 1, 0)], mean[y], mean[min(y + 1, height - 1)]
            for x in range(width - 2):
                across[x + 1] = quarter * (here[x + 2] - here[x])
            down, error = quarter * (below - above), moved[y] - first[y] - light
            pairs = (across, across), (across, down), (down, down)
            errors = (across, error), (down, error), (error, error)
            for n, (a, b) in enumerate(pairs + errors):
                total = columns[n]
                for x in range(width):
                    total[x] += a[x] * b[x]
        for n in range(6):
            for cell in range(width // _HALF_CELL):
                for x in range(_HALF_CELL):
                    sums[n, row, cell] += columns[n, cell * _HALF_CELL + x]
    return sums / np.float32(_HALF_CELL**2)


@kernel(reads(3), reads(3), types.float32)
def _relaxed(sums: Any, start: Any, stiffness: float) -> Any:
    """Red–black over-relaxation of the normal equations, with a prior that lets the flow tear."""
    rows, columns = start.shape[:2]
    u = np.zeros((rows + 2, columns + 2), np.float32)
    v, left, up = u.copy(), u.copy(), u.copy()  # the last two tie a cell to its neighbours
    edge, pace, one = np.float32(_EDGE**2), np.float32(_OVER_RELAXATION), np.float32(1)
    unit: Any = np.uintp(1)  # unsigned indices need no wrapping
    for y in range(1, rows + 1):
        for x in range(1, columns + 1):
            u[y, x], v[y, x] = start[y - 1, x - 1, 0], start[y - 1, x - 1, 1]
            jump = (u[y, x] - u[y, x - 1]) ** 2 + (v[y, x] - v[y, x - 1]) ** 2
            left[y, x] = stiffness / np.sqrt(one + jump / edge) if x > 1 else 0
            jump = (u[y, x] - u[y - 1, x]) ** 2 + (v[y, x] - v[y - 1, x]) ** 2
            up[y, x] = stiffness / np.sqrt(one + jump / edge) if y > 1 else 0
    for sweep in range(2 * _SWEEPS):
        for row in range(rows):
            for column in range((row + sweep) % 2, columns, 2):
                i, j = np.uintp(row), np.uintp(column)
                y, x = i + unit, j + unit
                a, b, c, d = left[y, x], left[y, x + unit], up[y, x], up[y + unit, x]
                ties = a + b + c + d + np.float32(1e-3)
                p = a * u[y, j] + b * u[y, x + unit] + c * u[i, x] + d * u[y + unit, x]
                q = a * v[y, j] + b * v[y, x + unit] + c * v[i, x] + d * v[y + unit, x]
                p -= (a + b + c + d) * start[i, j, 0] + sums[3, i, j]
                q -= (a + b + c + d) * start[i, j, 1] + sums[4, i, j]
                xx, xy, yy = sums[0, i, j] + ties, sums[1, i, j], sums[2, i, j] + ties
                inverse = one / (xx * yy - xy * xy)
                u[y, x] += pace * (start[i, j, 0] + (yy * p - xy * q) * inverse - u[y, x])
                v[y, x] += pace * (start[i, j, 1] + (xx * q - xy * p) * inverse - v[y, x])
    out = start.copy()  # filled by a loop, since slices take seconds to compile
    for y in range(rows):
        for x in range(columns):
            out[y, x, 0], out[y, x, 1] = u[y + 1, x + 1], v[y + 1, x + 1]
    return out
