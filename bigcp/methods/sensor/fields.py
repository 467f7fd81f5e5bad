"""Interlaced video: a frame's even and odd rows were taken at different times."""

import numpy as np
from scipy import ndimage

from bigcp.chunked.sample import Sample

_CHANCE = 3  # times the noise: a smaller change may be none
_LOPSIDED = 0.7  # progressive video gives about 1, whatever its motion


def first_field(sample: Sample) -> int | None:
    """The parity of the rows that were taken first; None for progressive video.

    The later field of a frame is as near to the next frame's first field as to its own.
    """
    if sample.shape[0] < 3 or sample.shape[1] < 16:
        return None
    same, odd_later, even_later = sample.placed(_mismatches).sum(np.asarray)
    near, far = sorted((odd_later, even_later))
    if not (near < _LOPSIDED * far and same > _LOPSIDED * near):
        return None
    return int(odd_later > even_later)


def uncombed(frames: np.ndarray, first: int, sigma: float) -> np.ndarray:
    """The frames at the time of their first field, whose rows start at ``first``.

    A row of the other moves towards the value between its neighbours, by as much as the place has
    changed since the frame before. So what stands still keeps all its detail.
    """
    if len(frames) < 2 or frames.shape[1] < 4:
        return frames
    rows = np.pad(frames, [(0, 0), (3, 3), (0, 0)], "reflect")
    between = (9 * (rows[:, 2:-4] + rows[:, 4:-2]) - rows[:, :-6] - rows[:, 6:]) / 16
    change = np.abs(frames - np.concatenate([frames[1:2], frames[:-1]]))
    change = (np.nan_to_num(change) - _CHANCE * sigma).clip(0)
    change = 2 * ndimage.maximum_filter(change, (1, 3, 5))
    moved = frames + np.nan_to_num(between - frames).clip(-change, change)
    moved[:, first::2] = frames[:, first::2]
    return np.asarray(moved)


def _mismatches(block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """Squared differences of fields: in a frame, odd to the next even, even to the next odd."""
    block = block[:, corner[1] % 2 :]
    block = block[:, : (block.shape[1] - 3) // 2 * 2 + 3]
    # Each row and the next are moved, within their fields, to the place between them. Both
    # parities are treated alike, so that no motion of a progressive clip can favour one.
    upper, lower = block[:, :-3] + 3 * block[:, 2:-1], 3 * block[:, 1:-2] + block[:, 3:]

    def by_parity(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rows = np.nansum(np.square(a - b), axis=(0, 2), dtype=np.float64)
        return np.asarray(rows.reshape(-1, 2).sum(axis=0))

    down, up = by_parity(upper[:-1], lower[1:]), by_parity(lower[:-1], upper[1:])
    return np.array([by_parity(upper[1:], lower[1:]).sum(), down[1] + up[0], down[0] + up[1]])
