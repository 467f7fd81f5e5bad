"""Interlaced video: a frame's even and odd rows were taken at different times."""

import numpy as np

from bigcp.chunked.sample import Sample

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


def _mismatches(block: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """Squared differences of fields: in a frame, odd to the next even, even to the next odd."""
    block = block[:, corner[1] % 2 :]
    count = (block.shape[1] - 2) // 2
    even, odd = block[:, 0::2][:, : count + 1], block[:, 1::2][:, : count + 1]
    # Both are moved to the same rows, by the same amount.
    even, odd = 0.25 * even[:, :-1] + 0.75 * even[:, 1:], 0.75 * odd[:, :-1] + 0.25 * odd[:, 1:]
    pairs = ((odd[1:], even[1:]), (odd[:-1], even[1:]), (odd[1:], even[:-1]))
    return np.array([np.nansum(np.square(a - b), dtype=np.float64) for a, b in pairs])
