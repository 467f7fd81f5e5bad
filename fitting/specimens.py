"""Drawn stacks: what a fluorescence microscope or a scanner looks at, before it blurs them."""

import numpy as np
from scipy import fft, ndimage, spatial

from fitting.blurs import Random, between, picked

Shape = tuple[int, ...]


def cells(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """A fluorescent specimen: fibres, vesicles, membranes and nuclei, each in its own amount."""
    drawn, squash = np.zeros(shape), _squash(random)
    for _ in range(random.integers(20 * shape[1] // 64)):
        _trace(drawn, _course(random, random.random(3) * shape, squash, 240), 1)
    count = random.integers(3, 80)
    drawn[tuple(random.integers(shape, size=(count, 3)).T)] += random.lognormal(1.5, 0.6, count)
    for _ in range(random.integers(5)):
        away = _away(random.random(3) * shape, squash, shape)
        radius, light = random.uniform(6, 22), random.uniform(0.05, 0.6)
        if random.random() < 0.5:
            drawn += light * (away < radius) * np.exp(_clouds(random, shape, squash) / 3)
        else:
            drawn += light * np.exp(-((away - radius) ** 2))
    return ndimage.gaussian_filter(drawn, random.uniform(0.4, 1) * np.sqrt(squash))


def neurons(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """Branches that grow thinner and fainter from a bright body, at times in a glowing tissue."""
    squash, body = _squash(random), random.uniform(0.1, 0.9, 3) * shape
    drawn = (_away(body, squash, shape) < random.uniform(0, 14)) * between(random, 0.2, 2)
    starts, width = [body] * int(random.integers(2, 6)), between(random, 0.8, 2.5)
    for light in random.uniform(0.4, 0.9) ** np.arange(3):
        lines, courses = np.zeros(shape), [_course(random, at, squash, 160) for at in starts]
        for course in courses:
            _trace(lines, course, light * random.lognormal(0, 0.3, len(course)))
        lines = ndimage.gaussian_filter(lines, width * light * squash)
        drawn = np.maximum(drawn, light * lines / (lines.max() + 1e-9))
        starts = [course[n] for course in courses for n in random.integers(len(course), size=2)]
    glow = between(random, 0.003, 0.15) * np.exp(_clouds(random, shape, squash) / 2)
    return _as_recorded(random, drawn + glow * (random.random() < 0.7), squash)


def tissue(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """Packed cells, whose membranes, nuclei or contents are stained."""
    squash, size = _squash(random), random.uniform(10, 30)
    room = shape / squash
    centres = random.random((int(np.prod(room / size)) + 3, 3)) * room
    grid = np.moveaxis(np.indices(shape), 0, -1) / squash
    away, which = spatial.KDTree(centres).query(grid, 2)
    own = random.lognormal(0, 0.6, len(centres)) * (random.random(len(centres)) < 0.8)
    membranes = np.exp(-np.square((away[..., 1] - away[..., 0]) / 2))
    inside = own[which[..., 0]] * (1 - membranes)
    parts = [membranes, inside * (away[..., 0] < size * random.uniform(0.25, 0.5)), inside]
    drawn = np.tensordot(random.dirichlet([0.4] * 3), parts, 1) * _outline(random, shape, squash)
    drawn *= np.exp(random.uniform(0.1, 0.5) * _clouds(random, shape, squash))
    return _as_recorded(random, drawn, squash)


def organs(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """Folded layers of a few even tissues, as MRI or CT shows them."""
    squash = _squash(random)
    depth = ndimage.gaussian_filter(_clouds(random, shape, squash), between(random, 1, 5) * squash)
    steps = np.quantile(depth, np.sort(random.random(random.integers(2, 7))))
    drawn = (random.random(len(steps) + 1) ** 2)[np.searchsorted(steps, depth)]
    drawn *= np.exp(between(random, 0.01, 0.2) * _clouds(random, shape, squash))
    drawn *= _outline(random, shape, squash)
    return ndimage.gaussian_filter(drawn, random.uniform(0.4, 0.7))


def balls(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    fine, least = np.full(2 * np.array(shape), 0.5, np.float32), random.uniform(2.5, 6)
    squash = np.array([random.uniform(0.4, 1), 1, 1])
    for radius in np.sort(least / np.sqrt(random.uniform(0.01, 1, int(8000 / least))))[::-1]:
        centre, radii = random.random(3) * fine.shape, radius * squash
        box = [
            np.arange(max(int(c - r), 0), min(int(c + r) + 2, n))
            for c, r, n in zip(centre, radii, fine.shape, strict=True)
        ]
        inside = (
            sum(((g - c) / r) ** 2 for g, c, r in zip(np.ix_(*box), centre, radii, strict=True)) < 1
        )
        fine[tuple(slice(b[0], b[-1] + 1) for b in box)][inside] = random.random()
    return fine.reshape(shape[0], 2, shape[1], 2, shape[2], 2).mean(axis=(1, 3, 5))


def restained(random: Random, values: np.ndarray) -> np.ndarray:
    """As it is, or with less dark or more."""
    look = picked(random, {"plain": 4, "imaged": 3, "dense": 3})
    if look == "dense":  # the field is lit all over, and the structure is faint
        return np.asarray(1 + random.choice([-1, 1]) * between(random, 0.15, 0.95) * values, "f4")
    return _as_imaged(random, values) if look == "imaged" else values


def _as_imaged(random: Random, values: np.ndarray) -> np.ndarray:
    """Like a published stack: long in depth, its background taken off, and at times saturated."""
    across = random.uniform(0, 1.2)
    values = ndimage.gaussian_filter(values, (random.uniform(across, 3), across, across))
    values = values * (1 + between(random, 0.01, 0.2) * random.standard_normal(values.shape))
    low, high = np.quantile(values, [random.uniform(0, 0.9), 1 - between(random, 1e-4, 0.05)])
    return np.asarray(0.01 + np.clip((values - low) / (high - low + 1e-9), 0, 1), np.float32)


def _squash(random: Random) -> np.ndarray:
    """The voxels in a unit of length, along each axis."""
    return np.array([random.uniform(0.3, 1), 1, 1])


def _away(centre: np.ndarray, squash: np.ndarray, shape: Shape) -> np.ndarray:
    lags = np.ix_(*((np.arange(n) - c) / s for n, c, s in zip(shape, centre, squash, strict=True)))
    return np.asarray(np.sqrt(sum(lag**2 for lag in lags)))


def _course(random: Random, start: np.ndarray, squash: np.ndarray, steps: int) -> np.ndarray:
    heading = random.normal(size=3) + np.cumsum(random.normal(0, 0.08, (steps, 3)), axis=0)
    heading /= np.linalg.norm(heading, axis=1)[:, None]
    return np.asarray(start + np.cumsum(heading * squash / 2, axis=0))


def _trace(drawn: np.ndarray, course: np.ndarray, light: float | np.ndarray) -> None:
    inside = ((course >= 0) & (course < drawn.shape)).all(axis=1)
    np.add.at(
        drawn, tuple(course[inside].astype(int).T), np.broadcast_to(light, len(course))[inside]
    )


def _clouds(random: Random, shape: Shape, squash: np.ndarray) -> np.ndarray:
    """A texture of unit rms, whose power falls with the frequency."""
    z, y, x = np.ix_(fft.fftfreq(shape[0]) * squash[0], *map(fft.fftfreq, shape[1:]))
    gains = (z**2 + y**2 + x**2 + between(random, 0.02, 0.15) ** 2) ** -random.uniform(0.6, 1.2)
    texture = fft.ifftn(fft.fftn(random.standard_normal(shape, np.float32)) * gains).real
    return np.asarray((texture - texture.mean()) / texture.std())


def _outline(random: Random, shape: Shape, squash: np.ndarray) -> np.ndarray:
    away = _away(random.uniform(0.3, 0.7, 3) * shape, squash, shape)
    return np.asarray(away < shape[1] * between(random, 0.3, 1.2))


def _as_recorded(random: Random, drawn: np.ndarray, squash: np.ndarray) -> np.ndarray:
    """As soft as a real specimen is, and fainter with depth."""
    fading = np.exp(-np.linspace(0, random.choice([0, 1.5]) * random.random(), len(drawn)))
    softness = random.uniform(0.4, 1.1) * np.array([random.uniform(squash[0], 1.2), 1, 1])
    return ndimage.gaussian_filter(drawn * fading[:, None, None], softness)
