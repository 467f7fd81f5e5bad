"""From three channels to brightness and colour differences, and back."""

import numpy as np

from bigcp.numerics.psf.cp import Taps

# The rows are orthogonal and equally long, so that white noise stays white, and alike in all three.
MIX = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])
UNMIX = 3 * MIX.T


def brightness(channels: np.ndarray, step: float = 0.0) -> np.ndarray:
    """Their mean. Rounded to the data's ``step``, it shows a codec's work as a channel does."""
    mean = channels[0] + channels[1]
    mean += channels[2]
    mean /= 3 * (step or 1)
    return np.multiply(np.rint(mean, out=mean), step, out=mean) if step else mean


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(planes.dtype), planes, 1)


def halved(picture: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """Means of 2 × 2 pixels that start at even places in the volume, whatever the block."""
    spans = zip(corner[-2:], picture.shape[-2:], strict=True)
    ends = [(start % 2, (start + n) % 2) for start, n in spans]
    if np.any(ends):
        picture = np.pad(picture, [(0, 0)] * (picture.ndim - 2) + ends, "edge")
    rows = picture[..., ::2, :] + picture[..., 1::2, :]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def doubled(picture: np.ndarray, corner: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Back from ``halved`` to the pixels of a block, by linear interpolation."""
    wide = _between(_between(picture, -1), -2)
    top, left = corner[-2] % 2, corner[-1] % 2
    return wide[..., top : top + shape[-2], left : left + shape[-1]]


def _between(values: np.ndarray, axis: int) -> np.ndarray:
    shape = list(values.shape)
    shape[axis] *= 2
    out = np.empty(shape, values.dtype)
    source, target = np.moveaxis(values, axis, 0), np.moveaxis(out, axis, 0)
    rise = (source[1:] - source[:-1]) / 4
    np.add(source[:-1], rise, out=target[1:-1:2])
    np.subtract(source[1:], rise, out=target[2::2])
    target[0], target[-1] = source[0], source[-1]
    return out


def halved_kernel(taps: Taps) -> Taps:
    """A tap at an odd lag is shared by its neighbours. That is the blur which ``doubled`` adds."""
    factors, first = [taps.factors[0]], [taps.first[0]]
    for axis in (1, 2):
        lags = taps.lags(axis) / 2
        coarse = np.arange(np.floor(lags[0]), np.ceil(lags[-1]) + 1)
        factors.append(np.maximum(1 - np.abs(coarse[:, None] - lags), 0) @ taps.factors[axis])
        first.append(int(coarse[0]))
    return Taps(tuple(factors), tuple(first))
