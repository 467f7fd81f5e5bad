"""The inner loops, on one core."""

import numpy as np
from measure import Comparison, Run, best_of, sides
from scene import TAPS, Scene
from scipy import fft
from scipy.ndimage import convolve1d, correlate1d
from skimage.restoration import denoise_tv_chambolle

from bigcp.methods.alternating.blocks import image_step
from bigcp.numerics.native.plane_fft import PlaneFFT
from bigcp.numerics.operators.operator import as_rows

ALPHA, DUAL_STEPS = 0.002, 5
_PADDED_STACK = (88, 302, 302)  # the widefield stack with its PSF's margins


def transform(scene: Scene) -> Comparison:
    planes = np.random.default_rng(0).random(scene.shape if scene.small else _PADDED_STACK, "f4")
    plan, fast = PlaneFFT(planes.shape[1:]), [fft.next_fast_len(n, True) for n in planes.shape[1:]]
    spectra, back = plan.empty(len(planes)), np.empty_like(planes)

    def own() -> None:
        plan.forward(as_rows(planes), planes.shape, spectra)
        plan.adjoint(spectra, as_rows(back), planes.shape)

    def library() -> None:
        for plane in planes:  # one at a time stays in the cache
            fft.irfft2(fft.rfft2(plane, fast), fast, overwrite_x=True)

    ours, theirs = best_of(7, own, library)
    work = f"2-D FFTs of {sides(planes.shape)}, there and back"
    return Comparison(work, [Run("bigcp", ours), Run("SciPy", theirs)])


def step(scene: Scene) -> Comparison:
    observed = scene.observed.values
    sharp = np.pad(observed, TAPS.margins, "edge")
    ours, theirs = best_of(
        2,
        lambda: image_step(TAPS, ALPHA, DUAL_STEPS, sharp, observed),
        lambda: library_step(sharp, observed),
    )
    runs = [Run("bigcp", ours), Run("SciPy and scikit-image", theirs)]
    return Comparison("a step of TV deconvolution", runs)


def library_step(sharp: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Separable and in float32, like ours. scikit-image offers only isotropic TV in 3-D."""
    blurred = sharp
    for axis, factor in enumerate(TAPS.factors):
        blurred = convolve1d(blurred, factor[:, 0], axis, mode="constant")
    gradient = np.pad(TAPS.crop(blurred) - observed, TAPS.margins)
    for axis, factor in enumerate(TAPS.factors):
        gradient = correlate1d(gradient, factor[:, 0], axis, mode="constant")
    return denoise_tv_chambolle(sharp - gradient, ALPHA, eps=0, max_num_iter=DUAL_STEPS)
