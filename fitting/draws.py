"""A seed's draw: a scene, a blur and a kind of noise, with the truth."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from bigcp.methods.settings import Settings
from fitting import blurs, noises, scenes, specimens
from fitting.blurs import Random, between, picked

Aim = Literal["any", "varying", "deep"]

# What the blur does beyond one kernel in the plane.
GROUPS: dict[str, dict[str, float]] = {
    "time": {"planar": 68, "trail": 12, "by plane": 3, "by shot": 4, "by place": 7, "tremor": 6},
    "band": {"planar": 68, "depth": 4, "by plane": 22, "by place": 6},
    "z": {"planar": 45, "depth": 22, "microscope": 23, "by plane": 6, "by place": 4},
}
# For each aim of a draw: the share of each first dimension, and the shares of its groups.
_AIMS: dict[Aim, dict[str, tuple[float, dict[str, float]]]] = {
    "any": {"time": (45, GROUPS["time"]), "band": (25, GROUPS["band"]), "z": (30, GROUPS["z"])},
    "varying": {
        "time": (45, GROUPS["time"] | {"planar": 14, "trail": 0, "wide": 20}),
        "band": (25, {"planar": 5, "by plane": 12, "coma": 5, "by place": 3}),
        "z": (30, {"planar": 12, "by plane": 6, "by place": 4}),
    },
    "deep": {
        "time": (42, {"planar": 60, "trail": 34, "by shot": 2, "tremor": 4}),
        "band": (2, {"planar": 1, "depth": 2}),
        "z": (56, {"planar": 40, "depth": 22, "microscope": 35, "by plane": 3}),
    },
}
_SERIES = {"any": 0.1, "varying": 0.1, "deep": 0.2}  # of the films with one kernel
_WIDE = {"streak": 7, "disc": 2, "shake": 1, "round": 1, "none": 1}
_BELLS = {"none": 5, "round": 4, "tilted": 1, "halo": 1}
Library = dict[str, tuple[scenes.Scene, str | None]]


@dataclass(frozen=True)
class Draw:
    scene: str
    words: str
    first_dim: str
    observed: np.ndarray
    truth: np.ndarray
    settings: Settings
    brief: bool
    kernels: list[np.ndarray]  # centred: one, one for each plane, or none if it varies by place


def drawn(seed: int, library: Library, group: str | None = None, aim: Aim = "any") -> Draw:
    """``group`` fixes what the blur does beyond one kernel in the plane.

    A draw that has an ``aim`` is for a later round. It is mostly brief: a bell in the plane.
    """
    random, dims = np.random.default_rng([seed, 1 + list(_AIMS).index(aim)]), _AIMS[aim]
    first_dim = picked(random, {d: n for d, (n, own) in dims.items() if not group or group in own})
    group = group or picked(random, dims[first_dim][1])
    brief = aim == "varying" or (aim == "deep" and random.random() < 0.88)
    # A series of dates changes smoothly, as bands do.
    is_series = (first_dim, group) == ("time", "planar") and random.random() < _SERIES[aim]
    like = "band" if is_series else first_dim
    is_specimen = group == "depth" and first_dim == "z" and random.random() < 0.25
    name = scene_for(random, library, like, "microscope" if is_specimen else group)
    truth = library[name][0](random, like, _shape(random, first_dim, group, aim))
    truth = varied(random, truth[:, : truth.shape[1] // 2 * 2, : truth.shape[2] // 2 * 2])
    truth = specimens.restained(random, truth) if (aim, first_dim) == ("deep", "z") else truth
    kind, width = picked(random, _BELLS if brief else blurs.PLANAR), between(random, 0.6, 2.6)
    if is_wide := group == "wide":
        kind, width, group, brief = picked(random, _WIDE), between(random, 2.5, 9), "planar", False
        truth = scenes.isolated(random, truth) if seed % 2 else truth
    elif min(truth.shape[1:]) >= 176 and random.random() < 0.5:
        width *= between(random, 1.5, min(truth.shape[1:]) / 70)
    noise = picked(
        random, noises.KINDS[first_dim] | ({"clean": 3, "codec": 4} if width > 4 else {})
    )
    noise = picked(random, {"dim": 2, "few photons": 2, noise: 1}) if is_specimen else noise
    noise = "photograph" if is_wide and seed % 4 == 1 else noise
    kernel = blurs.planar(random, kind, width)[None]
    if group == "microscope":
        kind, kernel, noise = "", blurs.microscope(random)[2], "few photons" if seed % 8 else "dim"
    elif group in ("depth", "trail"):
        kind = picked(random, {"round": 6, "none": 6 if group == "trail" else 1, kind: 2})
        profile, is_causal = blurs.along_first(random, group)
        profile = np.pad(profile, ((len(profile) - 1) * is_causal, 0))
        kernel = profile[:, None, None] * blurs.planar(random, kind, width)
    kernels = [kernel / kernel.sum()]
    if group in ("planar", "microscope", "depth", "trail"):
        is_alone = group == "microscope" and random.random() < 0.7
        gamma = random.uniform(1, 2.2) if noise == "photograph" else 1  # light blurs, not its code
        clean = blurs.convolved(truth**gamma, kernel, "constant" if is_alone else "symmetric")
        clean = clean.clip(0) ** (1 / gamma)
    elif group == "by place":
        kind, kernels, clean = "", [], blurs.by_place(random, truth)
    else:
        kind, kernels = "", [k[None] / k.sum() for k in blurs.by_plane(random, group, len(truth))]
        clean = np.concatenate(list(map(blurs.convolved, truth[:, None], kernels)))
    if group == "planar" and first_dim == "time" and len(truth) >= 8 and random.random() < 0.07:
        truth, clean, kind = truth[::2], _woven(clean), f"{kind} interlaced"
    offset = np.float32(random.uniform(0, 0.06) * (noise == "few photons"))
    observed = (noises.recorded(random, clean, noise) + offset).astype("f4")
    if group == "planar" and random.random() < (0.12 if first_dim == "band" else 0.015):
        (observed, truth), kind = _mapped(random, np.array([observed, truth])), f"{kind} mapped"
    words, settings = f"{group} {kind} {width:.1f}, {noise}", _settings(random, first_dim, group)
    settings = replace(settings, varies=()) if aim == "deep" else settings
    brief = brief and group not in ("tremor", "coma")  # their rival is one shake for all planes
    return Draw(name, words, first_dim, observed, truth + offset, settings, brief, kernels)


def _woven(fields: np.ndarray) -> np.ndarray:
    frames = fields[::2].copy()
    frames[: len(fields) // 2, 1::2] = fields[1::2, 1::2]
    return frames


def _mapped(random: Random, volumes: np.ndarray) -> np.ndarray:
    """Turned onto another grid, which may be finer, by nearest neighbour."""
    turn = np.exp(1j * random.uniform(0, np.pi / 2) * (random.random() < 0.85))
    zoom, sides = random.choice([1, 1, random.uniform(1, 2)]), volumes.shape[2:]
    y, x = np.ix_(*(np.arange(n) - n / 2 for n in sides))
    places = (x + 1j * y) * turn / zoom + complex(*sides[::-1]) / 2
    rows, columns = np.rint([places.imag, places.real]).astype(int)
    inside = (rows >= 0) & (rows < sides[0]) & (columns >= 0) & (columns < sides[1])
    return np.where(inside, volumes[..., rows * inside, columns * inside], np.nan)


def scene_for(random: Random, library: Library, first_dim: str, group: str) -> str:
    """Recorded volumes are drawn more often than those that are made of one picture."""
    shares = {
        name: 3.0 if dim else 0.8 if first_dim == "time" else 0.5 * (first_dim == "band")
        for name, (_, dim) in library.items()
        if dim in (None, first_dim)
    }
    for name in ("drawn flat field", "drawn spots", "drawn leaves", "drawn text"):
        if name in shares and (first_dim != "z" or name in ("drawn flat field", "drawn spots")):
            shares[name] = sum(shares.values()) / 45
    if group == "wide":  # only photographs are large enough
        shares = {name: share for name, share in shares.items() if library[name][1] is None}
    if group == "microscope":
        stained = {f"drawn {draw.__name__}" for draw in scenes.FLUORESCENT} & set(shares)
        shares |= dict.fromkeys(stained, sum(shares.values()) / 2)
    return picked(random, shares)


def _shape(random: Random, first_dim: str, group: str, aim: Aim) -> tuple[int, ...]:
    if group == "microscope" or aim == "deep":
        side = random.choice([64, 112, 128] if first_dim == "z" else [96, 128, 160])
        return int(random.choice([16, 24, 32])), int(side), int(side)
    if group == "wide":
        return 1, 300, 300
    if (first_dim, group) == ("time", "planar") and random.random() < 0.12:
        return int(random.choice([1, 3])), 300, 300
    side = int(
        random.choice([56, 96, 112, 128, 144, 160, 208], p=np.divide([1, 3, 4, 3, 3, 4, 2], 20))
    )
    planes = {"time": [1, 4, 8, 16, 16, 20], "band": [12, 24, 30], "z": [6, 16, 20, 24]}[first_dim]
    least = {"planar": 1, "by place": 1, "trail": 16}.get(group, 8)
    return int(random.choice([n for n in planes if n >= least])), side, side


def varied(random: Random, values: np.ndarray) -> np.ndarray:
    """Turned, mirrored, and at times with another tone curve or a little more softness."""
    values = np.rot90(values[..., :: random.choice([1, -1])], int(random.integers(4)), (1, 2))
    values = (values / (values.max() + 1e-9)) ** random.choice([1, 1, between(random, 0.6, 1.8)])
    softness = random.uniform(0.3, 0.45) * (random.random() < 0.1)
    return (0.01 + ndimage.gaussian_filter(values, (0, softness, softness))).astype(np.float32)


def _settings(random: Random, first_dim: str, group: str) -> Settings:
    role = "space" if first_dim == "z" else first_dim
    settings = Settings((role, "space", "space"), causal=role == "time", is_video=role == "time")
    if (role, group) == ("band", "depth") or (role == "band" and random.random() < 0.03):
        return replace(settings, support=(9, 11, 11), grow=(False, True, True))
    option = picked(random, {"": 96, "rank": 2, "support": 2})
    if option == "support":
        return replace(settings, support=(7, 7, 7), grow=(True, False, False))
    return replace(settings, rank=1) if option else settings
