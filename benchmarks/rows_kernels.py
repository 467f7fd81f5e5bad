"""The inner loops, on one core."""

from collections.abc import Iterator

import numpy as np
from measure import Row, at_least, at_most, best_of
from scene import TAPS, Scene
from scipy.ndimage import convolve1d, correlate1d
from skimage.restoration import denoise_tv_chambolle

from bigcp.methods.alternating.blocks import image_step
from bigcp.numerics.operators.convolution import convolve

ALPHA, DUAL_STEPS = 0.002, 5


def convolution(scene: Scene) -> Iterator[Row]:
    block = scene.sharp
    ours, copy = best_of(7, lambda: convolve(block, TAPS), block.copy)
    detail = f"{ours / block.size * 1e9:.2f} against {copy / block.size * 1e9:.2f} ns a voxel"
    yield at_most(
        "rank-1 convolution against a copy of the block, one core", ours / copy, 4, detail
    )


def step(scene: Scene) -> Iterator[Row]:
    observed = scene.observed.values
    sharp = np.pad(observed, TAPS.margins, "edge")
    ours, theirs = best_of(
        2,
        lambda: image_step(TAPS, ALPHA, DUAL_STEPS, sharp, observed),
        lambda: library_step(sharp, observed),
    )
    detail = f"{ours / sharp.size * 1e9:.1f} against {theirs / sharp.size * 1e9:.0f} ns a voxel"
    what = "speed of one image step against SciPy and scikit-image, one core"
    yield at_least(what, theirs / ours, 12, detail)


def library_step(sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Separable and in float32, like ours. scikit-image offers only isotropic TV in 3-D."""
    blurred = sharp
    for axis, factor in enumerate(TAPS.factors):
        blurred = convolve1d(blurred, factor[:, 0], axis, mode="constant")
    gradient = np.pad(TAPS.crop(blurred) - observed, TAPS.margins)
    for axis, factor in enumerate(TAPS.factors):
        gradient = correlate1d(gradient, factor[:, 0], axis, mode="constant")
    return denoise_tv_chambolle(sharp - gradient, ALPHA, eps=0, max_num_iter=DUAL_STEPS)
