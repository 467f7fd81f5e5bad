"""Random blurs for the draws. They are drawn finely here, and not by the finders' own functions."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy import fft, ndimage, signal

from bigcp.numerics.psf.diffraction import Lens

Random = np.random.Generator
Beyond = Literal["symmetric", "constant"]

_FINE = 6
PLANAR = {
    **{"none": 20, "round": 20, "tilted": 8, "disc": 10, "streak": 9, "shake": 12},
    **{"lag": 4, "halo": 7, "box": 4, "smear": 3, "optical": 3},
}


def between(random: Random, least: float, most: float) -> float:
    """Evenly in the logarithm."""
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def picked(random: Random, shares: Mapping[str, float]) -> str:
    return str(random.choice(list(shares), p=np.divide([*shares.values()], sum(shares.values()))))


def planar(random: Random, kind: str, width: float) -> np.ndarray:
    """A centred square kernel, about as harmful as a Gaussian of this deviation."""
    angle, turn = random.uniform(0, np.pi), int(random.integers(4))
    angle = angle if random.random() < 0.85 else turn * np.pi / 2
    time = np.linspace(0, 1, 500)
    if kind == "round":
        taps = _gaussian(width, width)
    elif kind == "tilted":
        taps = _gaussian(width * 1.1, width * random.uniform(0.3, 0.8), angle)
    elif kind == "halo":
        core, share = width * random.uniform(0.5, 0.8), random.uniform(0.15, 0.45)
        wide = core * random.uniform(2, 4)
        taps = _sum((1 - share) * _gaussian(core, core), share * _gaussian(wide, wide))
    elif kind == "disc":
        taps = _pupil(2 * width, random.choice([1, 1, 1, random.uniform(0.7, 1.3)]))
    elif kind == "streak":
        taps = _path(5 * width * time * np.exp(1j * angle))
    elif kind == "shake":
        pull = np.cumsum(random.normal(size=(500, 2)) @ [1, 1j]) * random.choice([1, 1, 2])
        pull += 8 * np.exp(1j * angle) + random.choice([0, 0, 15]) * np.exp(
            9j * random.random() * time
        )
        way = np.cumsum(pull)
        taps = _path(2.5 * width * way / np.abs(way - way.mean()).max())
    elif kind == "lag":
        taps = _path(0.8 * width * np.log(1 - 0.98 * time) * 1j**turn)
    elif kind == "box":
        length = 2 * round(1.6 * width) + 1
        across = [*np.ones((2, 1)), np.ones(length), _gaussian(0.8, 0.8).sum(0)][random.integers(4)]
        taps = np.rot90(_sum(np.outer(across, np.ones(length))), turn)
    elif kind == "smear":
        taps = _path(np.cumsum(random.normal(size=(500, 2)) @ [1, 1j]) * width / 11)
        taps = signal.convolve(taps, _gaussian(0.5, 0.5))
    elif kind == "optical":
        taps = Lens(0.9, 1, 1, 1).psf((1, *[0.22 / width] * 2), (1, *[round(6 * width)] * 2))[
            turn % 2
        ]
    else:
        return np.ones((1, 1))
    if kind in ("disc", "streak", "shake") and random.random() < 0.15:
        taps = signal.convolve(taps, _gaussian(*[random.uniform(0.5, 1.1)] * 2))
    return taps / taps.sum()


def by_plane(random: Random, kind: str, planes: int) -> list[np.ndarray]:
    """A kernel for each plane, which changes "by plane", "by shot", as "coma" or a "tremor"."""
    time, (least, most) = np.linspace(0, 1, planes), _widths(random)
    if kind == "tremor":
        kinds = random.choice(["shake", "shake", "streak"], planes)
        return [planar(random, k, most * random.uniform(0.15, 1.3)) for k in kinds]
    if kind == "coma":
        walks = np.cumsum(random.normal(size=(2, 500, 2)) @ [1, 1j], axis=1) * most / 8
        paths = (_path((1 - t) * walks[0] + t * walks[1]) for t in time * random.uniform(0.4, 1))
        return [signal.convolve(path, _gaussian(0.6, 0.6)).clip(0) for path in paths]
    if kind == "by shot":
        shares = (time > random.uniform(0.25, 0.75)) * 1.0
    else:
        shares = np.abs(time - random.choice([0, 0, random.random()])) ** random.choice([1, 2])
    widths = (least + (most - least) * shares / shares.max())[:: random.choice([1, -1])]
    shape, seed = picked(random, {"round": 6, "disc": 2, "smear": 2}), random.integers(2**30)
    return [planar(np.random.default_rng(seed), shape, max(width, 0.2)) for width in widths]


def by_place(random: Random, sharp: np.ndarray) -> np.ndarray:
    """The scene under a Gaussian that grows towards the corners, or towards one side."""
    (down, across), angle = random.normal(0, 0.15, 2), random.uniform(0, 2 * np.pi)
    y, x = np.ix_(*(np.linspace(-1, 1, n) for n in sharp.shape[1:]))
    at = y * np.sin(angle) + x * np.cos(angle)
    at = (y - down) ** 2 + (x - across) ** 2 if random.random() < 0.6 else at
    at = 3 * (at - at.min()) / np.ptp(at)
    layers = (ndimage.gaussian_filter(sharp, (0, w, w)) for w in np.linspace(*_widths(random), 4))
    return np.sum([np.clip(1 - abs(at - n), 0, 1) * part for n, part in enumerate(layers)], axis=0)


def along_first(random: Random, kind: str) -> tuple[np.ndarray, bool]:
    """A profile along the first axis, and whether it is causal."""
    if kind == "trail":
        decay = random.uniform(0.3, 0.8) if random.random() < 0.7 else 1.0
        return decay ** np.arange(
            random.integers(2, 5) if decay == 1 else random.integers(3, 9)
        ), True
    if random.random() < 0.1:
        return np.ones(random.choice([3, 5])), False
    return _gaussian(*[between(random, 0.5, 2)] * 2).sum(axis=0), False


def microscope(random: Random, scatter: float = 0) -> tuple[str, np.ndarray, np.ndarray]:
    """A lens's kind, its two lengths in voxels, and its PSF, at times aberrated or slanted."""
    is_confocal, immersion = random.random() < 0.45, random.choice([1, 1.33, 1.515])
    is_aberrated = immersion > 1.4 and random.random() < 0.5
    na, sample = immersion * random.uniform(0.72, 0.95), 1.38 if is_aberrated else immersion
    lens = Lens(na, 1, immersion, sample, 0.93 if is_confocal else None)
    lengths = np.array([between(random, 1.8, 5), *[between(random, 2.4, 6)] * 2])
    lengths *= 2 if is_confocal else 1
    if scatter:
        lengths *= random.lognormal(0, scatter, 2)[[0, 1, 1]]
    halves = np.ceil(lengths * (1.3 if is_confocal else random.uniform(3.5, 8))).astype(int)
    halves = halves.clip(0, 48)
    depth = random.uniform(0, 15) * is_aberrated
    psf = lens.psf(lens.lengths / lengths, halves.tolist(), depth)
    slant = random.normal(0, 0.15, 2) * (random.random() < 0.25)
    planes = [ndimage.shift(p, slant * (z - len(psf) // 2), order=1) for z, p in enumerate(psf)]
    return "confocal" if is_confocal else "widefield", lengths[:2], planes / np.sum(planes)


def convolved(sharp: np.ndarray, kernel: np.ndarray, beyond: Beyond = "symmetric") -> np.ndarray:
    """On the same grid. ``beyond`` is NumPy's mode for the planes past the first axis's ends."""
    first, *others = ((n // 2, n // 2) for n in kernel.shape)
    padded = np.pad(np.pad(sharp, [(0, 0), *others], "symmetric"), [first, (0, 0), (0, 0)], beyond)
    # What wraps around lands outside the part that is kept, so no more padding is needed.
    shape = [fft.next_fast_len(n, real=True) for n in padded.shape]
    response = fft.rfftn((kernel / kernel.sum()).astype(np.float32), shape)
    kept = map(slice, np.subtract(kernel.shape, 1), padded.shape)
    return np.asarray(fft.irfftn(fft.rfftn(padded, shape) * response, shape)[*kept])


def _widths(random: Random) -> tuple[float, float]:
    return random.uniform(0, 0.9), between(random, 1.1, 2.6)


def _sum(*kernels: np.ndarray) -> np.ndarray:
    side = max(max(taps.shape) for taps in kernels)
    return np.sum([np.pad(k, [((side - n) // 2,) * 2 for n in k.shape]) for k in kernels], axis=0)


def _gaussian(long: float, short: float, angle: float = 0) -> np.ndarray:
    lags = np.arange(-np.ceil(3.2 * long), np.ceil(3.2 * long) + 1)
    places = (lags + 1j * lags[:, None]) * np.exp(-1j * angle)
    taps = np.exp(-((places.real / long) ** 2 + (places.imag / short) ** 2) / 2)
    return taps / taps.sum()


def _pupil(radius: float, rim: float) -> np.ndarray:
    """A disc whose rim is this many times as bright as its middle."""
    side = 2 * int(radius + 1) + 1
    fine = (np.arange(_FINE * side) + 0.5) / _FINE - side / 2
    away = np.hypot(fine[:, None], fine) / radius
    return ((away < 1) * (1 + (rim - 1) * away**2)).reshape(side, _FINE, side, _FINE).sum((1, 3))


def _path(places: np.ndarray) -> np.ndarray:
    """The light that each pixel gathers from a point which passes these complex places."""
    places = places - places.mean()
    half = int(np.abs(places).max()) + 1
    lags = np.arange(-half, half + 1)[:, None]
    down, across = (np.clip(1 - np.abs(lags - p), 0, 1) for p in (places.imag, places.real))
    return down @ across.T / len(places)
