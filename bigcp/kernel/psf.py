"""From a measured PSF to a blur: no background, no noise, on the volume's grid, centred."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy  # its parts load on first use
from scipy import ndimage

from bigcp.errors import InputError

_TAIL = 1e-4  # the share of the light that may be cut off at each end of an axis
_FEWEST_SPECKS = 5
_CENTRED_WITHIN = 1e-3  # samples


def without_background(psf: np.ndarray) -> tuple[np.ndarray, float]:
    """The PSF without its camera offset and the noise around it, and that offset."""
    known = np.isfinite(psf)
    if not known.any():
        raise InputError("the PSF holds no finite value; check the file and its no-data value")
    if not known.all():  # each missing sample takes the nearest known value
        psf = psf[tuple(ndimage.distance_transform_edt(~known, return_indices=True)[1])]
    smooth = ndimage.gaussian_filter(psf, 1)
    outer, inner = _shells(smooth)
    offset = _plateau(psf, outer, inner)
    clipped = _is_clipped_noise(psf, outer)
    if not clipped and 0 <= np.quantile(smooth, 0.02) < offset / 2:
        offset = 0.0  # parts are far darker than that: the plateau is light that is out of focus
    psf, smooth = psf - offset, smooth - offset
    if not smooth.max() > max(-2 * smooth.min(), 0):
        raise InputError(
            "the PSF has no peak above its background; pass a bright bead on a dark ground"
        )
    if clipped or psf.min() < 0:
        psf = np.where(_above_noise(smooth, outer, clipped), np.maximum(psf, 0), 0)
    return psf / psf.sum(), offset


def _shells(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples farthest from the peak, and the ring within them."""
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    squares = [((np.arange(n) - p) / n) ** 2 for p, n in zip(peak, smooth.shape, strict=True)]
    distance = reduce(np.add.outer, squares)
    outer = distance >= np.quantile(distance, 0.85, method="higher")
    if outer.all():
        return outer, outer
    return outer, ~outer & (distance >= np.quantile(distance[~outer], 0.75, method="higher"))


def _plateau(psf: np.ndarray, outer: np.ndarray, inner: np.ndarray) -> float:
    """The level far from the peak if it is flat there: a box or a cropped bell has none."""
    level = _robust_mean(psf[outer])
    rise, height = _robust_mean(psf[inner]) - level, psf.max() - level
    return level if height > 0 and rise <= min(0.25 * abs(level), 0.05 * height) else 0.0


def _is_clipped_noise(psf: np.ndarray, outer: np.ndarray) -> bool:
    """Whether specks lie on a ground of zeros far from the peak. Light would vary smoothly."""
    far, steps = psf[outer], np.diff(psf, append=psf[..., -1:])[outer]
    specks = np.count_nonzero(far > 0)
    if psf.min() != 0 or not _FEWEST_SPECKS <= specks <= 0.8 * far.size:
        return False
    return bool(far.max() < psf.max() / 4 and np.mean(steps**2) > far.var())


def _robust_mean(values: np.ndarray) -> float:
    # The median of integer counts is off by up to half a count, which adds up over a stack.
    return float(np.clip(values, *np.quantile(values, [0.01, 0.99])).mean())


def _above_noise(smooth: np.ndarray, outer: np.ndarray, clipped: bool) -> np.ndarray:
    """Where there is light. Clipping noise at zero everywhere would leave a pedestal."""
    spread = np.subtract(*np.quantile(smooth[outer], [0.84, 0.16])) / 2
    if clipped:  # rare specks leave the quantiles at 0
        spread = smooth[outer].std()
    patches, count = ndimage.label(smooth > min(3 * spread, smooth.max() / 2))
    # Only the bead's own patch: a hot pixel, a bright column or a second bead moves the centroid.
    power = ndimage.sum_labels((smooth / smooth.max()) ** 2, patches, np.arange(1, count + 1))
    return patches == 1 + power.argmax()


def rebinned(values: np.ndarray, axis: int, centres: np.ndarray, step: float) -> np.ndarray:
    """The light in bins of width ``step`` at ``centres``, both in samples of ``values``.

    Interpolating the running sum keeps the total and, being monotone, adds no negative lobes.
    """
    length = values.shape[axis]
    running = np.insert(np.cumsum(values, axis), 0, 0, axis)
    edges = np.clip(np.append(centres - step / 2, centres[-1] + step / 2), -0.5, length - 0.5)
    with np.errstate(over="ignore"):  # slopes in the far tails underflow, harmlessly
        curve = scipy.interpolate.PchipInterpolator(np.arange(length + 1) - 0.5, running, axis=axis)
    return np.diff(curve(edges), axis=axis)


def centred(psf: np.ndarray, steps: Sequence[float], longest: Sequence[int]) -> np.ndarray:
    """Odd sides of at most ``longest``, with the centroid on the middle sample and a sum of 1.

    ``steps`` is the volume's voxel size over the PSF's.
    """
    for axis in range(psf.ndim):
        psf = _centred_along(psf, axis, steps[axis], (longest[axis] - 1) // 2)
        if not psf.sum() > 0:
            raise InputError("the PSF has no light near its centroid; crop it to a single bead")
    return psf / psf.sum()


def _centred_along(psf: np.ndarray, axis: int, step: float, max_reach: int) -> np.ndarray:
    # Every plane of a widefield PSF holds the same light, so along z its centroid is the middle
    # of the stack, wherever the focus is. There, aim at the bright core and keep both sides equal.
    spreads = _spreads_past_the_ends(psf, axis)
    power = 2 if spreads else 1
    centre = float(_profile(psf**power, axis) @ np.arange(psf.shape[axis]))
    low, high = np.searchsorted(np.cumsum(_profile(psf, axis)), [_TAIL, 1 - _TAIL])
    reach = ((min if spreads else max)(centre - low, high - centre) + 0.5) / step - 0.5
    half = min(max(int(np.ceil(reach - _CENTRED_WITHIN)), 0), max_reach)
    lags = np.arange(-half, half + 1)
    # Cropping and rebinning move the centroid a little, so aim again.
    for _ in range(20):
        moved = np.maximum(rebinned(psf, axis, centre + lags * step, step), 0)
        miss = float(_profile(moved**power, axis) @ lags)
        if abs(miss) < _CENTRED_WITHIN:
            break
        centre += miss * step
    return moved


def _spreads_past_the_ends(psf: np.ndarray, axis: int) -> bool:
    """Whether an end plane holds much light, but thinly spread."""
    light = _profile(psf, axis)
    peaks = np.moveaxis(psf, axis, 0).reshape(len(light), -1).max(axis=1)
    share, height = light[[0, -1]] / light.max(), peaks[[0, -1]] / peaks.max()
    return bool(np.any((share > 0.2) & (height < share / 4)))


def _profile(psf: np.ndarray, axis: int) -> np.ndarray:
    profile = psf.sum(axis=tuple(a for a in range(psf.ndim) if a != axis))
    return profile / (profile.sum() or 1)
