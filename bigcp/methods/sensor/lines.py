"""Sums along the rows and the columns of the whole picture, and the lines that hold no scene.

The sample's blocks see only some columns, so strips that span the picture are read as well. Their
number is bounded, and only their sums reach the client.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import constants, ndimage

from bigcp.chunked.regions import Region
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor.blanks import Marks

SHORTEST = 24  # lines shorter than this, or fewer, tell nothing
_LONGEST = 8192  # no detector is wider: a longer axis is the direction of flight, or a mosaic
_MOST_ELEMENTS = 2**20  # bands times lines
_STRIP_VOXELS, _THICKEST = 2**20, 32
_PLANES = 8
_BAR_CONTRAST = 0.1  # of the picture's: a codec leaves ripples in a bar
_BAR_STEP = 0.6  # of the step from a bar to the picture is made within two lines
_MOST_DEAD, _DEAD_STEPS = 0.2, 6


def strips(source: Source, axis: int, is_cube: bool, most: int, keep: bool = True) -> Sample | None:
    """Strips that span ``axis``, spread over the other axes. None if there can be no lines."""
    *batch, depth = source.shape[:-2]
    length, across = source.shape[axis - 3], source.shape[-axis]
    planes = depth if is_cube else min(depth, _PLANES)
    if min(length, across) < SHORTEST or length > _LONGEST or planes * length > _MOST_ELEMENTS:
        return None
    thickness = int(np.clip(_STRIP_VOXELS // (planes * length), 2, min(_THICKEST, across // 4)))
    count = min(most, across // thickness)
    regions: list[Region] = []
    for n, start in enumerate(np.linspace(0, across - thickness, count).astype(int).tolist()):
        place = (0.5 + n / constants.golden) % 1
        lead = [slice(i, i + 1) for i in (int(place * size) for size in batch)]
        first = int(place * (depth - planes + 1))
        spans = (slice(0, length), slice(start, start + thickness))
        regions.append((*lead, slice(first, first + planes), *spans[:: 1 if axis == 1 else -1]))
    return Sample.at(source, regions, keep)


def along_last(strip: np.ndarray, axis: int) -> np.ndarray:
    """A strip with its lines along the last axis: (planes, the strip's thickness, lines)."""
    return strip if axis == 2 else strip.swapaxes(1, 2)


@dataclass(frozen=True)
class Lines:
    """The lines along one axis of the picture that hold no scene: bars and dead elements."""

    axis: int
    picture: tuple[int, int]  # the lines between the bars
    dead: tuple[tuple[int, int], ...] = ()  # (band, line); the band is -1 for every plane

    @classmethod
    def learn(cls, sample: Sample, axis: int, marks: Marks, role: str, step: float) -> Self | None:
        """The bars and dead lines of an axis, or None. ``step`` is the data's quantisation."""
        is_cube = role == "band"
        each = partial(_extremes, axis=axis, is_cube=is_cube, marks=marks)
        ends, moments = sample.pool(each, _pooled)
        length = moments.shape[-1]
        picture = (0, length)
        if role == "time":
            picture = (_bar(moments, step), length - _bar(moments[:, ::-1], step))
        low, high, count = ends
        constant = (low == high) & (count >= SHORTEST)
        # Among a few photons, a line may have caught none.
        beside = [ndimage.grey_dilation(end, (1, 3)) for end in (-low, high)]
        constant &= beside[0] + beside[1] > _DEAD_STEPS * step
        # A constant band, or many constant lines, is a drawing and no detector's fault.
        constant[constant.mean(axis=1) > _MOST_DEAD] = False
        # At the rim they are a scanner's padding.
        lively = np.flatnonzero(~constant.all(axis=0)).tolist()
        picture = (max(picture[0], lively[0]), min(picture[1], lively[-1] + 1))
        constant[:, : picture[0]] = constant[:, picture[1] :] = False
        dead = tuple((b if is_cube else -1, n) for b, n in np.argwhere(constant).tolist())
        return cls(axis, picture, dead) if dead or picture != (0, length) else None

    def mark(self, blank: np.ndarray, dead: np.ndarray, corner: tuple[int, ...]) -> None:
        """Add the bars and the dead lines to these masks of a block."""
        first, blank, dead = corner[self.axis], *(along_last(m, self.axis) for m in (blank, dead))
        lines = first + np.arange(blank.shape[2])
        blank[:, :, (lines < self.picture[0]) | (lines >= self.picture[1])] = True
        for band, line in self.dead:
            if lines[0] <= line <= lines[-1]:
                dead[slice(None) if band < 0 else band, :, line - first] = True


def _extremes(
    strip: np.ndarray, axis: int, is_cube: bool, marks: Marks
) -> tuple[np.ndarray, np.ndarray]:
    """Each line's lowest and highest value and count, without blanks; and its moments, with."""
    over = (1,) if is_cube else (0, 1)
    whole = along_last(strip, axis).astype(np.float64)
    known = ~np.isnan(whole)
    usable = known & ~along_last(marks.blanks(strip), axis)
    ends = [
        whole.min(over, where=usable, initial=np.inf),
        whole.max(over, where=usable, initial=-np.inf),
        usable.sum(over),
    ]
    count = np.maximum(known.sum((0, 1)), 1)
    mean = whole.sum((0, 1), where=known) / count
    scatter = np.square(whole - mean).sum((0, 1), where=known) / count
    return np.array(ends).reshape(3, -1, whole.shape[2]), np.array([mean, scatter])


def _pooled(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each line's extremes and count over all the strips; and its mean and standard deviation."""
    ends, moments = (np.array(part) for part in zip(*parts, strict=True))
    deviation = np.sqrt(moments[:, 1].mean(axis=0) + moments[:, 0].var(axis=0))
    pooled = [ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), ends[:, 2].sum(axis=0)]
    return np.array(pooled), np.array([moments[:, 0].mean(axis=0), deviation])


def _bar(moments: np.ndarray, step: float) -> int:
    """The width of a bar: the first lines, nearly of one value, before a sudden picture."""
    mean, deviation = moments
    distance = np.hypot(mean - mean[0], deviation)
    width = int(np.argmax(distance > _BAR_CONTRAST * np.quantile(distance, 0.7)))
    if not 0 < 2 * width < len(mean):
        return 0
    # A dark background, or noise around an object, leads into it gradually.
    sudden = distance[width + 1] > _BAR_STEP * np.quantile(distance[width : width + 12], 0.9)
    if not (sudden and np.median(distance[:width]) < step):
        return 0
    # A line that is part bar and part picture counts as bar.
    return width + int(distance[width] < 0.8 * distance[width + 1])
