"""A shaken frame's kernel from a sharp frame nearby, which shows the same scene a little moved."""

import numpy as np
from skimage import registration, transform  # their functions load on first use

from bigcp import stopping
from bigcp.methods.finders import edges
from bigcp.numerics.estimation.l0_latent import LatentImages
from bigcp.numerics.holes import local_mean
from bigcp.numerics.psf import parametric

_ALIGNMENTS, _STEPS = 3, 4
_RADIUS, _WINDOW = 10, 15  # of the flow, and of the test for a place that has changed
_CHANGED = 2.5  # times the median misfit


def kernel_of(frame: np.ndarray, sharp: np.ndarray, widest: int) -> np.ndarray | None:
    """The kernel that blurs a sharp neighbour into this frame; None if they share too little."""
    known = ~np.isnan(frame) & ~np.isnan(sharp)
    if known.mean() < 0.5:
        return None
    frame, sharp = (np.where(known, f, np.nanmean(f)).astype(np.float32) for f in (frame, sharp))
    taps = parametric.sized(parametric.softened(parametric.POINT, 1.0), widest)
    grid = np.indices(frame.shape, np.float32)
    for _ in range(_ALIGNMENTS):
        stopping.check()
        flow = registration.optical_flow_ilk(
            frame, _blurred(sharp, taps), radius=_RADIUS, num_warp=2
        )
        moved = transform.warp(sharp, grid + flow, order=3, mode="edge", clip=False)
        misfit = _misfit(frame, moved, taps)
        steady = known & (misfit < _CHANGED * np.median(misfit))
        pair = LatentImages(np.where(steady, frame, np.nan)[None], widest)
        for _ in range(_STEPS):
            taps = edges.without_strays(pair.fitted_to(moved[None], taps))
        taps = parametric.centred(taps)
    return parametric.trimmed(taps)


def _blurred(sharp: np.ndarray, taps: np.ndarray) -> np.ndarray:
    padded = np.pad(sharp, len(taps) // 2, "edge")
    whole = parametric.convolved(padded, taps.astype(np.float32))
    return whole[len(taps) - 1 : padded.shape[0], len(taps) - 1 : padded.shape[1]]


def _misfit(frame: np.ndarray, sharp: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The local energy of the residual's slopes, over that of the frame's own slopes."""

    def energy(values: np.ndarray) -> np.ndarray:
        squares = np.square(np.gradient(values)).sum(axis=0)
        return np.asarray(local_mean(squares[None], (1, _WINDOW, _WINDOW))[0])

    own = energy(frame)
    return np.asarray(energy(frame - _blurred(sharp, taps)) / (own + 0.3 * own.mean() + 1e-20))
