"""The mean profile of a picture's slopes around its edges, from their higher moments.

Blur that is left in makes a slope go on beyond an edge. Too much sharpening makes it turn back,
and a lopsided blur makes the two sides differ.
"""

from collections.abc import Sequence

import numpy as np

IN_PLANE = ((0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1))
ALONG_FIRST = ((1, 0, 0),)
NAMES = (
    *("size", "mean", "peak", "lean"),
    *("next", "second", "third", "glow"),
    *("next of many", "second of many", "next of all"),
)
_REACH = 6


def profiles(values: np.ndarray, directions: Sequence[Sequence[int]]) -> np.ndarray:
    """For each direction, a row of the numbers in ``NAMES``. NaNs are left out."""
    padded = np.pad(values, [(0, 1), (0, _REACH), (0, _REACH)], constant_values=np.nan)
    strides = np.array(padded.strides) // padded.itemsize
    return np.array([_profile(padded.ravel(), int(strides @ way)) for way in directions])


def _profile(line: np.ndarray, stride: int) -> list[float]:
    slopes = line[stride:] - line[:-stride]
    known = ~np.isnan(slopes)
    slopes, count = np.where(known, slopes, np.float32(0)), max(np.count_nonzero(known), 1)
    if not (size := float(np.sqrt(slopes @ slopes / count))):
        return [0.0] * len(NAMES)
    slopes /= np.float32(size)
    sizes = np.abs(slopes)
    squares = slopes * sizes
    cubes = squares * sizes

    def around(weights: np.ndarray, lags: range) -> np.ndarray:
        """The weighted slope so far behind and ahead, over that at the place itself."""
        steps = (lag * stride for lag in lags)
        sums = [(weights[n:] @ slopes[:-n], weights[:-n] @ slopes[n:]) for n in steps]
        return np.array(sums) / (weights @ slopes)

    strongest, many = around(cubes, range(1, _REACH + 1)), around(squares, range(1, 3))
    near = strongest.mean(axis=1)
    return [
        *np.log([size, sizes.sum() / count, cubes @ slopes / count]),
        abs(np.diff(strongest[:3].sum(axis=0))[0]),
        *near[:3],
        near[3:].sum(),
        *many.mean(axis=1),
        around(slopes, range(1, 2)).mean(),
    ]
