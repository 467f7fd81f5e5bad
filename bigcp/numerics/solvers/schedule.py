"""How many iterations a kernel needs, and how far they carry the effect of a block's edge."""

from math import ceil

import numpy as np
from scipy import fft

from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import STEP, Solver, momenta

_TV_SPEED = 0.68  # samples an iteration: how fast the prox and the momentum spread a change
_WIDE, _SLOWEST = 4.5, 2.5  # a deviation in the plane, in samples
_OBLIQUE = 1.25  # the prior acts along the axes, so zeros that lie across them fill slowly
_RIPPLE = 2e-2  # of an impulse: what the inverse filter may still pass beyond the halo


def strongest(taps: Taps) -> float:
    """The kernel's largest gain at any frequency: its sum, unless it has negative taps."""
    if all(factor.min() >= 0 for factor in taps.factors):
        return taps.total()
    gains = [fft.fft(f, 4 * len(f) - 3, axis=0).astype(np.complex64) for f in taps.factors]
    planes = ((gains[1] * row) @ gains[2].T for row in gains[0][: len(gains[0]) // 2 + 1])
    return max(float(np.abs(plane).max()) for plane in planes)


def iterations_for(taps: Taps, sigma: float) -> int:
    """n steps recover what the blur passes at about 1.5/n; the rest is lost in noise."""
    weakest = np.prod([np.abs(fft.rfft(taps.profile(axis), 512)).min() for axis in range(3)])
    return round(min(max(2.5 / np.sqrt(sigma), 18), 7.5 + 4.5 / max(weakest, 1e-3)))


def slowness(taps: Taps) -> float:
    """How many times as many steps a wide kernel needs, for the prior to fill in its zeros.

    A lopsided one has hardly any.
    """
    profiles = {n: taps.profile(n).clip(0) for n in (1, 2)}
    if any(np.abs(p - p[::-1]).sum() > 0.2 * p.sum() for p in profiles.values()):
        return 1.0
    spreads = (np.cov(taps.lags(n), aweights=p, ddof=0) for n, p in profiles.items())
    return float(np.clip(np.sqrt(sum(spreads)) / _WIDE, _OBLIQUE if taps.rank > 1 else 1, _SLOWEST))


def halo_for(solver: Solver) -> tuple[int, ...]:
    return tuple(_reach(solver, axis) for axis in range(3))


def _reach(solver: Solver, axis: int) -> int:
    """Without its prior the solver is a linear filter, which rings longest after a box blur."""
    profile, iterations = solver.taps.profile(axis), solver.iterations
    size = fft.next_fast_len(4 * len(profile) * iterations, real=True)
    blur = _gain(solver.taps, axis, size) / np.abs(profile).sum()
    leap = _gain(solver.inverse, axis, size) if solver.inverse else 0
    inverse = ahead = 1 + leap * (1 - blur)
    for momentum in momenta(iterations, solver.skipped):
        last, inverse = inverse, ahead + STEP * blur.conj() * (1 - blur * ahead)
        ahead = inverse + momentum * (inverse - last)
    distance = np.minimum(np.arange(size), size - np.arange(size))
    ringing = distance[np.abs(fft.irfft(inverse, size)) > _RIPPLE].max(initial=0)
    spreading = ceil(_TV_SPEED * (iterations + solver.skipped / 2))
    return max(int(ringing) + len(profile) // 2, spreading + len(profile) // 4)


def _gain(taps: Taps, axis: int, size: int) -> np.ndarray:
    line = np.zeros(size)
    line[taps.lags(axis)] = taps.profile(axis)
    return np.asarray(fft.rfft(line))
