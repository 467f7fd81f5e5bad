"""Cubic resampling along smooth steps.

Neighbouring pixels mostly move by the same whole number of samples, so a run of them is read with
plain vector loads. Only their fractions differ.
"""

from typing import Any

import numpy as np

from bigcp.numerics.native.compiled import inlined, kernel, reads, writes
from bigcp.numerics.native.simd import MEDIUM, address, load, medium, store

MARGINS = (2, 3), (2, 3 + MEDIUM)  # that the picture must have, of its repeated edge
_TOP, _LEFT = MARGINS[0][0], MARGINS[1][0]
_BEND = -0.75  # Keys's parameter, as OpenCV has it


def resampled(padded: np.ndarray, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """A picture with its ``MARGINS``, at each pixel plus its steps. These may cover more pixels."""
    out = np.empty(np.subtract(padded.shape, np.sum(MARGINS, axis=1)), np.float32)
    if np.less([across.shape, down.shape], out.shape).any():
        raise ValueError(f"the steps must cover the picture, {out.shape}")
    _resample(padded, across, down, out, np.empty((3, out.shape[1] + MEDIUM), np.float32))
    return out


@inlined
def _weights(t: Any) -> Any:
    one, bend = np.float32(1), np.float32(_BEND)
    rest = t * -one + one
    outer, cubic, square = t * rest * bend, np.float32(_BEND + 2), np.float32(-_BEND - 3)
    near, far = (t * cubic + square) * t * t + one, (rest * cubic + square) * rest * rest + one
    return outer * rest, near, far, outer * t


@kernel(reads(2), reads(2), reads(2), writes(2), writes(2))
def _resample(padded: Any, across: Any, down: Any, out: Any, lines: Any) -> None:
    (height, width), pitch, source = out.shape, padded.shape[1], address(padded)
    lines[:] = 0
    right, below, line = lines[0], lines[1], lines[2]
    fractions, target = (address(right), address(below)), address(line)
    starts, low = np.empty(width, np.int32), np.float32(-1)
    for y in range(height):
        steps, drops, row = across[y], down[y], out[y]
        for x in range(width):
            u, v = np.float32(x) + steps[x], np.float32(y) + drops[x]
            u, v = u if u > low else low, v if v > low else low  # a NaN too
            u, v = min(u, np.float32(width)), min(v, np.float32(height))
            i, j = np.floor(v), np.floor(u)
            right[x], below[x] = u - j, v - i
            starts[x] = (np.int32(i) + _TOP - 1) * pitch + np.int32(j) + _LEFT - 1 - x
        x = 0
        while x < width:
            start, total = starts[np.uintp(x)], medium()
            a, b, c, d = _weights(load(fractions[0], x, total))
            at = start + x
            for weight in _weights(load(fractions[1], x, total)):
                first = load(source, at, total) * a + load(source, at + 1, total) * b
                last = load(source, at + 2, total) * c + load(source, at + 3, total) * d
                total, at = total + (first + last) * weight, at + pitch
            store(target, x, total)
            stop = min(x + MEDIUM, width)
            x += 1
            while x < stop and starts[np.uintp(x)] == start:
                x += 1
        for x in range(width):
            row[x] = line[x]
