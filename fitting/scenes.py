"""Sharp scenes for the draws: drawn ones, scikit-image's photographs, and a folder of volumes."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from fitting.specimens import balls, cells, neurons, organs, tissue

Random = np.random.Generator
Shape = tuple[int, ...]
# From a generator, a first dimension and a shape to values from 0 to 1, of that shape or smaller.
Scene = Callable[[Random, str, Shape], np.ndarray]

FLUORESCENT = cells, neurons, tissue
PHOTOGRAPHS = (
    *("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "page", "retina", "rocket", "text"),
)


def library(folder: Path | None) -> dict[str, tuple[Scene, str | None]]:
    """Each scene by name, with its first dimension, or None if it can have any.

    A file is a .npz of "values" (first dimension, y, x), and of "first_dim": time, band or z.
    """
    scenes: dict[str, tuple[Scene, str | None]] = {
        name: (partial(_from_picture, picture=partial(_photograph, name)), None)
        for name in PHOTOGRAPHS
    }
    for draw in (_leaves, _text):
        scenes[f"drawn {draw.__name__[1:]}"] = partial(_from_picture, picture=draw), None
    scenes |= {"drawn flat field": (_flat, None), "drawn spots": (_spots, None)}
    scenes |= {f"drawn {draw.__name__}": (draw, "z") for draw in (balls, organs, *FLUORESCENT)}
    for file in sorted(folder.glob("*.npz")) if folder else []:
        values, first_dim = _stored(file)
        if len(values) == 1:
            scenes[file.stem] = partial(_from_picture, picture=partial(_first, file)), None
        else:
            scenes[file.stem] = partial(_from_volume, file=file), first_dim
    return scenes


def isolated(random: Random, values: np.ndarray) -> np.ndarray:
    """A round part of the scene as one object, on a plain and slightly shaded ground."""
    y, x = np.ix_(*(np.linspace(-1, 1, n) + random.normal(0, 0.1) for n in values.shape[1:]))
    inside = np.clip(150 * (random.uniform(0.25, 0.6) - np.hypot(y, x)), 0, 1)
    ground = random.uniform(0.2, 0.7) * _flat(random, "time", values.shape)
    contrast = random.uniform(0.3, 1)
    return np.asarray(ground + inside * (contrast * values + (1 - contrast) * 0.9 - ground), "f4")


@cache
def _stored(file: Path) -> tuple[np.ndarray, str]:
    stored = np.load(file)
    values = stored["values"].astype(np.float32)
    return (values.mean(axis=3) if values.ndim == 4 else values).clip(0), str(stored["first_dim"])


def _first(file: Path, _: Random) -> np.ndarray:
    return _stored(file)[0][0, ..., None]


@cache
def _loaded(name: str) -> np.ndarray:
    return np.atleast_3d(getattr(data, name)()).astype(np.float32)


def _photograph(name: str, _: Random) -> np.ndarray:
    picture = _loaded(name)
    return picture[::2, ::2] if len(picture) > 1000 else picture


def _resized(random: Random, planes: np.ndarray, factor: float) -> np.ndarray:
    """Smaller by this factor, as one of the usual filters would make them."""
    how = Image.Resampling[random.choice(["LANCZOS", "LANCZOS", "BOX", "BICUBIC"])]
    size = [round(n / factor) for n in planes.shape[:0:-1]]
    return np.array([Image.fromarray(plane).resize(size, how) for plane in planes]).clip(0)


def _cropped(random: Random, values: np.ndarray, shape: Shape) -> np.ndarray:
    starts = random.integers(np.maximum(np.subtract(values.shape, shape), 0) + 1)
    return values[tuple(slice(a, a + n) for a, n in zip(starts, shape, strict=True))]


def _from_volume(random: Random, first_dim: str, shape: Shape, file: Path) -> np.ndarray:
    values = _stored(file)[0]
    if first_dim == "band" and len(values) >= 2 * shape[0] and random.random() < 0.5:
        values = values[:: len(values) // shape[0]]
    values = values[:: random.choice([1, -1])]
    if (room := min(values.shape[1:]) / 90) > 1.2 and random.random() < 0.25:
        values = _cropped(random, values, (shape[0], 2 * shape[1], 2 * shape[2]))
        values = _resized(random, np.ascontiguousarray(values), random.uniform(1.2, min(room, 2)))
    return _cropped(random, values, shape)


def _from_picture(
    random: Random, first_dim: str, shape: Shape, picture: Callable[[Random], np.ndarray]
) -> np.ndarray:
    """A cube that mixes its colours, or a film of it in which the camera and some cards move."""
    colours = np.moveaxis(picture(random), 2, 0)
    room = min(colours.shape[1:]) / (shape[1] + 10)
    factor = min(random.choice([1, 1.5, 2, 2, 3]), max(room, 1))
    if first_dim == "band":
        colours = _cropped(random, _resized(random, colours.copy(), factor), (3, *shape[1:]))
        parts = np.concatenate([colours, colours[:1] ** 2 / (colours.max() + 1e-9)])
        spectra = ndimage.gaussian_filter1d(random.random((shape[0], len(parts))) ** 3, 3, axis=0)
        return np.tensordot(spectra, parts, 1)
    grey, side = colours.mean(axis=0), [round(n * factor) for n in shape[1:]]
    side, time = np.minimum(side, grey.shape), np.arange(shape[0])[:, None]
    spare, pace = grey.shape - side, random.choice([0, 0.5, 2]) * factor
    pan = np.cumsum(pace * (random.normal(size=2) + random.normal(0, 0.5, (shape[0], 2))), axis=0)
    corners = np.rint(random.random(2) * spare + pan).clip(0, spare).astype(int)
    frames = np.array([grey[y : y + side[0], x : x + side[1]] for y, x in corners])
    for _ in range(random.integers(6)):
        card = _cropped(random, grey, tuple(random.integers(8, min(side) // 3 + 9, 2)))
        way = random.random(2) * side + time * random.normal(0, 1.5 * factor, 2)
        for frame, (y, x) in zip(frames, way.astype(int), strict=True):
            rows, columns = (y + np.arange(len(card))) % side[0], (x + np.arange(card.shape[1]))
            frame[np.ix_(rows, columns % side[1])] = card
    return _resized(random, frames, factor)


def _leaves(random: Random) -> np.ndarray:
    """Dead leaves: shapes of all sizes that cover one another, on a faint texture."""
    page = Image.new("RGB", (900, 900))
    pen, least = ImageDraw.Draw(page), random.uniform(3, 12)
    is_built = random.random() < 0.4
    for radius in np.sort(least / np.sqrt(random.uniform(1e-3, 1, int(1e5 / least**2))))[::-1]:
        (x, y), tall = random.uniform(0, 900, 2), radius * random.uniform(0.3, 1)
        tone = (random.uniform(20, 200) + random.uniform(0, 50, 3)).astype(int)
        shape = pen.rectangle if is_built else pen.ellipse
        shape((x - radius, y - tall, x + radius, y + tall), tuple(tone))
    texture = ndimage.gaussian_filter(random.normal(size=(450, 450, 1)), (1, 1, 0))
    return (np.asarray(page.reduce(2)) * (1 + random.uniform(0, 0.2) * texture)).astype("f4")


def _text(random: Random) -> np.ndarray:
    size, paper = int(random.integers(10, 30)), int(random.choice([20, 240]))
    page, font = Image.new("L", (400, 400), paper), ImageFont.load_default(size)
    for top in range(0, 400, round(size * random.uniform(1.1, 1.8))):
        letters = random.choice(list("eeettaaooiinnsshrdlcumwfgypbvk012ABT,.      "), 80)
        ImageDraw.Draw(page).text((4, top), "".join(letters), 255 - paper, font)
    return np.asarray(page, np.float32)[..., None]


def _flat(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """A reference that shows nothing, or only a slow shading."""
    shading = ndimage.gaussian_filter(random.normal(size=shape[1:]), random.uniform(10, 30))
    level = 1 + random.choice([0, 0, 0.1, 0.3]) * shading / np.abs(shading).max()
    return (
        np.linspace(1, random.uniform(0.3, 1) if first_dim == "band" else 1, shape[0])[
            :, None, None
        ]
        * level
    )


def _spots(random: Random, first_dim: str, shape: Shape) -> np.ndarray:
    """A few beads, or a field of stars."""
    count, drawn = int(np.exp(random.uniform(1, 6))), np.zeros(shape)
    depth, *places = random.integers(shape, size=(count, 3)).T
    drawn[depth if first_dim == "z" else np.s_[:], *places] = random.lognormal(0, 0.7, count)
    return ndimage.gaussian_filter(drawn, random.uniform(0.3, 0.6))
