"""A colour camera's raw mosaic, whose neighbouring pixels see different colours."""

from itertools import combinations

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.errors import InputError
from bigcp.numerics.holes import local_mean

_APART = 4  # times the mean square between the two greens
_PAIRS = list(combinations(range(4), 2))  # of the four sites, row by row
_GREENS = ((0, 3), (1, 2))


def refuse(raw: Sample) -> None:
    """Two sites on a diagonal agree, and no others do: no scene or fault of a sensor does that."""
    if min(raw.shape[1:]) < 32:
        return
    anywhere, where_lit = raw.placed(_mismatches, keep=False).sum(np.asarray)
    greens = min(map(_PAIRS.index, _GREENS), key=where_lit.__getitem__)
    if np.delete(anywhere, greens).min() > _APART * where_lit[greens] > 0:
        raise InputError(
            "this is a colour camera's raw Bayer mosaic, whose neighbouring pixels see different "
            "colours; demosaic it first, or stack the four sites of its 2 x 2 pattern along a "
            "channel dimension"
        )


def _mismatches(block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """The square of the usual difference between each two sites, whatever a few defects do.

    It is given for all places, and for those with any light: all sites agree on a black sky.
    """
    block = block[:: -(-len(block) // 4), corner[1] % 2 :, corner[2] % 2 :].astype(np.float64)
    block = block[:, : block.shape[1] // 2 * 2, : block.shape[2] // 2 * 2]

    def centred(y: int, x: int) -> np.ndarray:
        """A site's values, moved to the middle of its square."""
        site = block[:, y::2, x::2]
        site = 3 * site[:, 1:-1] + (site[:, :-2] if y else site[:, 2:])
        return np.asarray(3 * site[..., 1:-1] + (site[..., :-2] if x else site[..., 2:]))

    sites = [centred(y, x) for y in (0, 1) for x in (0, 1)]
    with np.errstate(over="ignore", invalid="ignore"):  # a fill may be beyond float32
        means = (local_mean(sites[a] - sites[b], (1, 7, 7)) for a, b in _PAIRS)
        known = [np.abs(mean[np.isfinite(mean)]) for mean in means]
    both = known, [some[some > 0] for some in known]
    return np.square([[np.median(x) if x.size else 0 for x in row] for row in both], dtype=float)
