"""A colour camera's raw mosaic, whose neighbouring pixels see different colours."""

from itertools import combinations

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.errors import InputError
from bigcp.numerics.holes import local_mean

_APART = 4  # times the mean square between the two greens
_GREENS = ((0, 3), (1, 2))  # of the four sites, row by row


def refuse(raw: Sample) -> None:
    """Two sites on a diagonal agree, and no others do: no scene or fault of a sensor does that."""
    if min(raw.shape[1:]) < 32:
        return
    sums = raw.placed(_mismatches, keep=False).sum(np.asarray)
    between = dict(zip(combinations(range(4), 2), sums, strict=True))
    greens = between.pop(min(_GREENS, key=between.__getitem__))
    if min(between.values()) > _APART * greens > 0:
        raise InputError(
            "this is a colour camera's raw Bayer mosaic, whose neighbouring pixels see different "
            "colours; demosaic it first, or stack the four sites of its 2 x 2 pattern along a "
            "channel dimension"
        )


def _mismatches(block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """The square of the usual difference between each two sites, whatever a few defects do."""
    block = block[:: -(-len(block) // 4), corner[1] % 2 :, corner[2] % 2 :].astype(np.float64)
    block = block[:, : block.shape[1] // 2 * 2, : block.shape[2] // 2 * 2]

    def centred(y: int, x: int) -> np.ndarray:
        """A site's values, moved to the middle of its square."""
        site = block[:, y::2, x::2]
        site = 3 * site[:, 1:-1] + (site[:, :-2] if y else site[:, 2:])
        return np.asarray(3 * site[..., 1:-1] + (site[..., :-2] if x else site[..., 2:]))

    sites = [centred(y, x) for y in (0, 1) for x in (0, 1)]
    with np.errstate(over="ignore", invalid="ignore"):  # a fill may be beyond float32
        means = (local_mean(a - b, (1, 7, 7)) for a, b in combinations(sites, 2))
        known = [mean[np.isfinite(mean) & (mean != 0)] for mean in means]  # 0: no photon there
    return np.square([np.median(np.abs(some)) if some.size else 0 for some in known], dtype=float)
