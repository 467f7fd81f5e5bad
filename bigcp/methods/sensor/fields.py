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
    block = block[:, : (block.shape[1] - 3) // 2 * 2 + 3]
    # Each row and the next are moved, within their fields, to the place between them. Both
    # parities are treated alike, so that no motion of a progressive clip can favour one.
    upper, lower = block[:, :-3] + 3 * block[:, 2:-1], 3 * block[:, 1:-2] + block[:, 3:]

    def by_parity(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rows = np.nansum(np.square(a - b), axis=(0, 2), dtype=np.float64)
        return np.asarray(rows.reshape(-1, 2).sum(axis=0))

    down, up = by_parity(upper[:-1], lower[1:]), by_parity(lower[:-1], upper[1:])
    return np.array([by_parity(upper[1:], lower[1:]).sum(), down[1] + up[0], down[0] + up[1]])
