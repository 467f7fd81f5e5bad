"""Local means, and the voxels that say nothing: missing ones, and flat or clipped areas."""

from collections.abc import Sequence
from math import prod

import numpy as np

from bigcp.numerics.operators.separable import Separable
from bigcp.numerics.psf.cp import Taps

FLAT_SIDE = 5
FEW_WHOLE = 0.1  # of the samples: if fewer are free of holes, they are too few to learn from alone


class LocalMeans:
    """The mean over an odd window around each voxel of ``values``, which the caller fills."""

    def __init__(self, shape: tuple[int, ...], window: Sequence[int]) -> None:
        self._taps = Taps.separable([np.full(n, 1 / n) for n in window])
        self.padded = np.empty(np.add(shape, window) - 1, np.float32)
        self.values = self._taps.crop(self.padded)

    def write(self, out: np.ndarray) -> None:
        for axis, (reach, _) in enumerate(self._taps.margins):
            layers = np.moveaxis(self.padded, axis, 0)
            mirror = reach + np.pad(np.arange(self.values.shape[axis]), reach, "symmetric")
            for n in (*range(reach), *range(-reach, 0)):
                layers[n] = layers[mirror[n]]
        Separable(self._taps, self.values.shape).forward(self.padded, out)


def local_mean(values: np.ndarray, window: Sequence[int]) -> np.ndarray:
    means, out = LocalMeans(values.shape, window), np.empty(values.shape, np.float32)
    means.values[...] = values
    means.write(out)
    return out


def mean_of_known(values: np.ndarray, window: Sequence[int]) -> np.ndarray:
    """The local mean over a window, without the NaNs; NaN where it holds nothing else."""
    missing = np.isnan(values)
    if not missing.any():
        return local_mean(values, window)
    share, mean = local_mean(~missing, window), local_mean(np.where(missing, 0, values), window)
    share[share == 0] = np.nan
    return np.asarray(np.divide(mean, share, out=mean))


def known_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean along axes without the NaNs, as ``nanmean``, but silent where nothing is known."""
    return np.asarray(np.ma.masked_invalid(values).mean(axis).filled(np.nan))


def filled(values: np.ndarray, window: Sequence[int], rounds: int) -> np.ndarray:
    """Grow the known values into the NaNs, half a window each round. Deep holes stay NaN."""
    for _ in range(rounds):
        missing = np.isnan(values)
        if not missing.any():
            break
        if np.count_nonzero(missing) * prod(window) > values.size // 2:
            values = np.where(missing, mean_of_known(values, window), values)
        else:
            values = _few_filled(values, np.flatnonzero(missing), window)
    return values


def _few_filled(values: np.ndarray, holes: np.ndarray, window: Sequence[int]) -> np.ndarray:
    """The values with a few holes filled by local means, worked out for the holes alone."""
    places = np.unravel_index(holes, values.shape)
    z, y, x = (
        np.pad(np.arange(n), side // 2, "symmetric")[at[:, None] + np.arange(side)]
        for at, n, side in zip(places, values.shape, window, strict=True)
    )
    around = values[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
    around, result = around.reshape(len(holes), -1), values.copy()
    counts = np.count_nonzero(~np.isnan(around), axis=1)
    result[places] = np.nansum(around, axis=1) / np.where(counts, counts, np.nan)
    return result


def grown(mask: np.ndarray, by: int = 1, diagonally: bool = True) -> np.ndarray:
    """The mask, dilated by so many samples within each plane."""
    for _ in range(by):
        start, mask = mask, mask.copy()
        mask[:, 1:] |= start[:, :-1]
        mask[:, :-1] |= start[:, 1:]
        start = mask.copy() if diagonally else start
        mask[:, :, 1:] |= start[:, :, :-1]
        mask[:, :, :-1] |= start[:, :, 1:]
    return mask


def squares(mask: np.ndarray, side: int) -> np.ndarray:
    """The part of a mask that squares of this odd side can cover. They may overhang the block."""
    if min(mask.shape[1:]) < side or not mask.any():
        return np.zeros_like(mask)
    return grown(~grown(~mask, side // 2), side // 2)


def flat(values: np.ndarray) -> np.ndarray:
    """The mask of voxels in a square of equal values, which holds no noise."""
    centres = np.zeros(values.shape, bool)
    if min(values.shape[1:]) < FLAT_SIDE:
        return centres
    middle, inner = values[:, 1:-1, 1:-1], centres[:, 1:-1, 1:-1]
    np.equal(middle, values[:, 1:-1, 2:], out=inner)
    if not inner.any():
        return centres
    for others in (values[:, 1:-1, :-2], values[:, 2:, 1:-1], values[:, :-2, 1:-1]):
        inner &= middle == others
    return grown(~grown(~centres, FLAT_SIDE // 2 - 1), FLAT_SIDE // 2)


def without_flats(values: np.ndarray) -> np.ndarray:
    return np.where(flat(values), np.nan, values)
