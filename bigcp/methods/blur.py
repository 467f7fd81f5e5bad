"""Apply a kernel to a volume of any size."""

from functools import partial
from math import prod

import dask.array as da
import numpy as np

from bigcp.chunked import blocks
from bigcp.chunked.job import BlockJob
from bigcp.chunked.source import Source
from bigcp.numerics.operators.operator import Shape, as_block
from bigcp.numerics.parts import Blur


def blur(source: Source, kernel: Blur) -> da.Array:
    """The volume convolved with a kernel, k * u, on its own grid and mirrored at its edges.

    Missing samples stay missing, and their neighbours are blurred from what is there.
    """
    halo, peak = tuple(map(max, kernel.envelope.margins)), partial(_peak_bytes, kernel)
    job = BlockJob(partial(_blur_block, kernel), halo, peak, nanoseconds=15, placed=True)
    return blocks.lazy(source, job)


def _blur_block(kernel: Blur, block: np.ndarray, corner: Shape = (0, 0, 0)) -> np.ndarray:
    missing = np.isnan(block)
    if missing.all():
        return block
    operator = kernel.on(corner, block.shape)

    def mirrored(values: np.ndarray) -> np.ndarray:
        return operator.forward(np.pad(as_block(values), operator.margins, "symmetric"))

    # Float32 has too few digits for small changes on a large level.
    level = np.nanmin(block)
    blurred = mirrored(np.where(missing, 0, block - level))
    if missing.any():
        share = mirrored(~missing)
        # A kernel with nothing at lag 0 can see only missing samples: keep the sample's own value.
        seen = share > 1e-4
        np.divide(blurred, share, out=blurred, where=seen)
        np.copyto(blurred, block - level, where=missing | ~seen)
    return np.asarray((blurred + level) * kernel.gain)


def _peak_bytes(kernel: Blur, shape: Shape) -> int:
    sharp = tuple(n + k - 1 for n, k in zip(shape, kernel.envelope.shape, strict=True))
    return 28 * prod(sharp) + kernel.peak_bytes(sharp)
