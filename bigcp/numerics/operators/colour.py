"""Three channels as luma and two chroma differences, which may lie on a grid half as fine."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from bigcp.numerics.native.compiled import kernel, reads
from bigcp.numerics.operators.operator import Shape
from bigcp.numerics.parts import Part
from bigcp.numerics.psf.cp import Taps

# The rows are orthogonal and equally long, so that white noise stays white, and alike in all three.
MIX = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])
UNMIX = 3 * MIX.T


@dataclass(frozen=True, eq=False)
class LumaChroma(Part):
    """The luma and chroma basis. The luma is restored in full, and the chroma more cheaply."""

    noisier: float  # the chroma's noise over the luma's
    halved: bool
    step: float = 0.0  # between the data's values, if a codec's work should show in the luma
    grain: list[list[float]] | None = None  # the spectrum of the chroma's noise, unless it is white

    def coarse(self, picture: np.ndarray, corner: Shape) -> np.ndarray:
        """A picture on the chroma's grid."""
        return halved(picture, corner) if self.halved else picture

    def chroma_changes(
        self,
        block: np.ndarray,
        corner: Shape,
        restore: Callable[[np.ndarray], np.ndarray],
        part: slice,
    ) -> np.ndarray:
        """What ``restore`` adds to each chroma difference of a (3, n0, n1, n2) block.

        It is given all planes, and returns this ``part`` of them.
        """
        frames = (mixed(MIX[1:], self.coarse(frame, corner)) for frame in block.swapaxes(0, 1))
        chroma = np.stack(list(frames), axis=1)
        for values, changes in zip(chroma, chroma[:, part], strict=True):
            np.subtract(restore(values), changes, out=changes)
            changes[np.isnan(changes)] = 0
        return chroma[:, part]

    def changed(
        self,
        block: np.ndarray,
        luma: np.ndarray,
        chroma: np.ndarray,
        kept: np.ndarray,
        corner: Shape,
    ) -> np.ndarray:
        """The block plus these changes of its luma and chroma, but for the ``kept`` pixels."""
        restored = np.empty(block.shape, block.dtype)
        for n in range(block.shape[1]):  # a frame at a time stays in the cache
            more = mixed(UNMIX[:, 1:], chroma[:, n])
            more = doubled(more, corner, block.shape) if self.halved else more
            np.add(more, luma[n], out=restored[:, n])
            if kept[n].any():
                np.copyto(restored[:, n], 0, where=kept[n])
            restored[:, n] += block[:, n]
        return restored

    def peak_bytes(self, sharp: Shape) -> int:
        """The memory of the luma, its change and both chromas, which wait while a solver runs."""
        return 4 * prod(sharp) * (1 if self.halved else 4)


def luma(channels: np.ndarray, step: float = 0.0) -> np.ndarray:
    """The luma: the channels' mean. Rounded to the data's ``step``, it shows a codec's work too."""
    mean = channels[0] + channels[1]
    mean += channels[2]
    mean /= 3 * (step or 1)
    return np.multiply(np.rint(mean, out=mean), step, out=mean) if step else mean


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(planes.dtype), planes, 1)


def halved(picture: np.ndarray, corner: Shape) -> np.ndarray:
    """A picture at half the size: means of 2 × 2 pixels that start at even places in the volume."""
    spans = zip(corner[-2:], picture.shape[-2:], strict=True)
    ends = [(start % 2, (start + n) % 2) for start, n in spans]
    if np.any(ends):
        picture = np.pad(picture, [(0, 0)] * (picture.ndim - 2) + ends, "edge")
    rows = picture[..., ::2, :] + picture[..., 1::2, :]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def doubled(picture: np.ndarray, corner: Shape, shape: Shape) -> np.ndarray:
    """Back from ``halved`` to the pixels of a block, by linear interpolation."""
    planes = np.ascontiguousarray(picture, np.float32).reshape(-1, *picture.shape[-2:])
    wide = _doubled(planes).reshape(*picture.shape[:-2], *(2 * n for n in picture.shape[-2:]))
    top, left = corner[-2] % 2, corner[-1] % 2
    return np.asarray(wide[..., top : top + shape[-2], left : left + shape[-1]])


@kernel(reads(3))
def _doubled(planes: Any) -> Any:
    count, height, width = planes.shape
    out, line = (
        np.empty((count, 2 * height, 2 * width), np.float32),
        np.empty(width + 2, np.float32),
    )
    far = np.float32(0.25)
    near = np.float32(1) - far
    for n in range(count):
        for y in range(2 * height):
            own, other = (
                planes[n, y // 2],
                planes[n, min(max(y // 2 + y % 2 * 2 - 1, 0), height - 1)],
            )
            for x in range(width):
                line[x + 1] = near * own[x] + far * other[x]
            line[0], line[-1], row = line[1], line[-2], out[n, y]
            for x in range(width):
                row[2 * x] = near * line[x + 1] + far * line[x]
                row[2 * x + 1] = near * line[x + 1] + far * line[x + 2]
    return out


def halved_kernel(taps: Taps) -> Taps:
    """The kernel on the chroma's half-size grid. An odd lag is shared by its two neighbours."""
    factors, first = [taps.factors[0]], [taps.first[0]]
    for axis in (1, 2):
        lags = taps.lags(axis) / 2
        coarse = np.arange(np.floor(lags[0]), np.ceil(lags[-1]) + 1)
        factors.append(np.maximum(1 - np.abs(coarse[:, None] - lags), 0) @ taps.factors[axis])
        first.append(int(coarse[0]))
    return Taps(tuple(factors), tuple(first))
