"""FISTA's schedule for a kernel: its step, iterations and warm start, and how far they ring."""

import numpy as np
from scipy import fft

from bigcp.numerics.psf.cp import Taps

# FISTA proves a step of 1 and momenta n / (n + 3). On a quadratic it is stable up to 4/3, and this
# bolder pace restores real volumes as well in a quarter fewer iterations.
STEP = 1.25
MOST_MOMENTUM = 0.955  # with more, the prox's error grows, and ripples from an edge travel on
_WIDE, _SLOWEST = 4.5, 2.5  # a deviation in the plane, in samples
_OBLIQUE = 1.25  # the prior acts along the axes, so zeros that lie across them fill slowly
_RIPPLE = 2e-2  # of an impulse: what the inverse filter may still pass beyond the halo
_REBOUND = 0.02  # the most that a bell's gain rises again
_LEAST_DAMPING, _DAMPING_PER_NOISE = 0.02, 2.0  # for a blur along two axes
_WIDEST, _DIRECTIONS = 63, 24


def strongest(taps: Taps) -> float:
    """The kernel's largest gain at any frequency: its sum, unless it has negative taps."""
    if all(factor.min() >= 0 for factor in taps.factors):
        return taps.total()
    gains = [fft.fft(f, 4 * len(f) - 3, axis=0).astype(np.complex64) for f in taps.factors]
    planes = ((gains[1] * row) @ gains[2].T for row in gains[0][: len(gains[0]) // 2 + 1])
    return max(float(np.abs(plane).max()) for plane in planes)


def iterations_for(taps: Taps, sigma: float) -> int:
    """FISTA's iterations for a kernel and noise: n recover what the blur passes at about 1.5/n."""
    weakest = np.prod([np.abs(fft.rfft(taps.profile(axis), 512)).min() for axis in range(3)])
    return round(min(max(2.5 / np.sqrt(sigma), 18), 7.5 + 4.5 / max(weakest, 1e-3)))


def slowness(taps: Taps) -> float:
    """The factor on FISTA's iterations that a wide kernel needs, for the prior to fill its zeros.

    A lopsided one has hardly any.
    """
    profiles = {n: taps.profile(n).clip(0) for n in (1, 2)}
    if any(np.abs(p - p[::-1]).sum() > 0.2 * p.sum() for p in profiles.values()):
        return 1.0
    spreads = (np.cov(taps.lags(n), aweights=p, ddof=0) for n, p in profiles.items())
    return float(np.clip(np.sqrt(sum(spreads)) / _WIDE, _OBLIQUE if taps.rank > 1 else 1, _SLOWEST))


def momenta(iterations: int, skipped: int) -> list[float]:
    return [min(n / (n + 2), MOST_MOMENTUM) for n in range(skipped, skipped + iterations)]


def ringing(taps: Taps, axis: int, momenta: list[float], warm_start: Taps | None) -> int:
    """How far FISTA reaches without its prior, as a linear filter. It is furthest after a box."""
    size = fft.next_fast_len(4 * taps.shape[axis] * len(momenta), real=True)
    blur = _gain(taps, axis, size) / np.abs(taps.profile(axis)).sum()
    inverse = ahead = 1 + (_gain(warm_start, axis, size) if warm_start else 0) * (1 - blur)
    for momentum in momenta:
        last, inverse = inverse, ahead + STEP * blur.conj() * (1 - blur * ahead)
        ahead = inverse + momentum * (inverse - last)
    distance = np.minimum(np.arange(size), size - np.arange(size))
    return int(distance[np.abs(fft.irfft(inverse, size)) > _RIPPLE].max(initial=0))


def _gain(taps: Taps, axis: int, size: int) -> np.ndarray:
    line = np.zeros(size)
    line[taps.lags(axis)] = taps.profile(axis)
    return np.asarray(fft.rfft(line))


def inverse_of(taps: Taps, sigma: float) -> Taps | None:
    """A Wiener filter along each axis, which does in one step what the first iterations would.

    None unless the kernel is a bell, whose gain only falls: past a zero, the prior has to work.
    """
    if taps.rank > 1 or not 1 < max(taps.shape) <= _WIDEST:
        return None
    size = 8 * max(taps.shape)
    frequencies = fft.rfftfreq(size)
    gains = [
        np.exp(-2j * np.pi * np.outer(frequencies, taps.lags(axis))) @ taps.profile(axis)
        for axis in range(3)
    ]
    if not all(map(_only_falls, gains)):
        return None
    # The axes' gains multiply, so each may have less where there are more.
    axes = max(sum(n > 1 for n in taps.shape), 2)
    damping = max(_LEAST_DAMPING, _DAMPING_PER_NOISE * sigma) * (axes / 2) ** 2
    roughness = damping * (2 * np.sin(np.pi * frequencies)) ** 2
    whole = (fft.irfft(gain.conj() / (np.abs(gain) ** 2 + roughness), size) for gain in gains)
    return Taps.separable(list(map(_tapered, whole, taps.shape)))


def is_bell(taps: Taps) -> bool:
    """Whether the gain of a kernel in the plane only falls, in every direction."""
    turns = np.exp(1j * np.linspace(0, np.pi, _DIRECTIONS, endpoint=False))
    places = np.outer(fft.rfftfreq(8 * max(taps.shape)), turns)
    down, across = (
        np.exp(-2j * np.pi * f[..., None] * taps.lags(axis)) @ taps.factors[axis]
        for axis, f in ((1, places.imag), (2, places.real))
    )
    return _only_falls((down * across) @ taps.factors[0].sum(axis=0))


def _only_falls(gains: np.ndarray) -> bool:
    sizes = np.abs(gains)
    return bool((sizes - np.minimum.accumulate(sizes)).max() <= _REBOUND)


def taper(reach: int) -> np.ndarray:
    """A Tukey window on the lags from −reach to reach."""
    distances = np.abs(np.arange(-reach, reach + 1))
    return np.asarray(np.cos(np.pi * np.clip(distances / (reach + 1) - 0.5, 0, 1)) ** 2)


def _tapered(response: np.ndarray, reach: int) -> np.ndarray:
    kept = response[np.arange(1 - reach, reach)] * taper(reach - 1)
    return np.asarray(kept / kept.sum())
