"""Apply a kernel to a volume of any size."""

from functools import partial
from math import prod

import dask.array as da
import numpy as np

from bigcp.chunked import blocks
from bigcp.chunked.job import BlockJob
from bigcp.chunked.source import Source
from bigcp.numerics.operators.convolution import convolve, prefers_fft
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps


def blur(source: Source, taps: Taps, variation: Variation | None = None) -> da.Array:
    """k * u on the volume's own grid, which is mirrored at its edges.

    Missing samples stay missing, and their neighbours are blurred from what is there.
    """
    return blocks.lazy(source, block_job(taps, variation))


def block_job(taps: Taps, variation: Variation | None = None) -> BlockJob:
    taps = variation.envelope if variation else taps
    halo, peak = tuple(max(margin) for margin in taps.margins), partial(_peak_bytes, taps)
    return BlockJob(partial(_blur_block, taps, variation), halo, peak, nanoseconds=15, placed=True)


def _blur_block(
    taps: Taps, variation: Variation | None, block: np.ndarray, corner: tuple[int, ...] = (0, 0, 0)
) -> np.ndarray:
    missing = np.isnan(block)
    if missing.all():
        return block
    blend = variation and variation.on(corner, block.shape)

    def mirrored(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values.astype(np.float32, copy=False), taps.margins, "symmetric")
        return blend.forward(padded) if blend else convolve(padded, taps)

    # Float32 has too few digits for small changes on a large level.
    level = np.nanmin(block)
    blurred = mirrored(np.where(missing, 0, block - level))
    if missing.any():
        share = mirrored(~missing) / np.float32(taps.total())
        # A kernel with nothing at lag 0 can see only missing samples: keep the sample's own value.
        seen = share > 1e-4
        np.divide(blurred, share, out=blurred, where=seen)
        np.copyto(blurred, (block - level) * taps.total(), where=missing | ~seen)
    return blurred + level * taps.total()


def _peak_bytes(taps: Taps, shape: tuple[int, ...]) -> int:
    voxels = prod(n + k - 1 for n, k in zip(shape, taps.shape, strict=True))
    return voxels * (60 if prefers_fft(taps) else 32)
