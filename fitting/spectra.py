"""Draws for the network that reads the noise's spectrum, and its fit."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.sensor import levels, spectrum
from bigcp.methods.sensor.learn import step_of
from bigcp.methods.sensor.spectrum import Evidence, Network, forward
from bigcp.numerics.estimation import calm, noise
from bigcp.numerics.holes import without_flats
from bigcp.numerics.layers import Weights
from fitting import blurs, draws, noises
from fitting.blurs import between, picked
from fitting.descent import regressed

KINDS: dict[str, dict[str, float]] = {
    "time": {"white": 6, "grain": 7, "photons": 1, "camera": 3, "codec": 2, "clean": 2},
    "band": {"white": 6, "grain": 5, "photons": 2, "clean": 1},
    "z": {"white": 6, "grain": 8, "photons": 1, "magnitude": 1, "clean": 1},
}
_EACH = 8  # recordings of one scene
_PATCHES = 5000
_UNSEEN = 0.0015  # of the range: fainter noise does not matter


class Habit(NamedTuple):
    """How a network is fitted."""

    too_much: float  # to read too high a level costs this many times as much as the reverse
    decay: float
    jitter: float  # the noise on its inputs, over their spread


NOISE = Habit(1.5, 0.1, 0)


class Example(NamedTuple):
    scene: str
    words: str
    evidence: Evidence
    noise: np.ndarray  # the true power in each ring


def examples(seed: int, library: draws.Library) -> list[Example]:
    random = np.random.default_rng([seed, 3])
    first_dim = picked(random, {"time": 55, "band": 15, "z": 30})
    name, side = (
        draws.scene_for(random, library, first_dim, "planar"),
        int(between(random, 64, 220)),
    )
    planes = int(random.choice({"band": [4, 8, 16, 30]}.get(first_dim, [1, 1, 2, 3, 8, 8, 12, 16])))
    side = min(side, 96) if first_dim == "band" else side * (1 + (planes == 1))
    truth = draws.varied(random, library[name][0](random, first_dim, (planes, side, side)))
    truth = truth[:, : truth.shape[1] // 2 * 2, : truth.shape[2] // 2 * 2]
    blur = picked(random, blurs.PLANAR)
    kernel = blurs.planar(random, blur, between(random, 0.5, 2.6))[None]
    blurred, found = blurs.convolved(truth, kernel / kernel.sum()), []
    for n in range(_EACH):
        kind, clean = picked(random, KINDS[first_dim]), blurred if n % 2 else truth
        observed = noises.recorded(random, clean, kind).astype(np.float32)
        if seen := _evidence(observed, first_dim == "band"):
            power = np.square(calm.windows(observed - clean, _PATCHES // 10)).mean(axis=(0, 1))
            words = f"{first_dim} {len(truth)} {blur if n % 2 else 'none'} {kind}"
            found.append(Example(name, words, seen, calm.by_ring(power)))
    return found


def white_level(observed: np.ndarray) -> float:
    shape = noise.patch_shape(observed.shape)
    rows = noise.patches(without_flats(observed), shape, _PATCHES)
    return float(np.sqrt(noise.level(rows, shape) or 0))


def _evidence(observed: np.ndarray, is_cube: bool) -> Evidence | None:
    sample = Sample.at(Source(observed), [tuple(map(partial(slice, 0), observed.shape))])
    white = white_level(observed)
    if is_cube and (by_band := levels.band_levels(sample)) is not None:
        white = levels.with_bands(white, float(np.sqrt(np.mean(by_band**2))), len(observed))
    found = spectrum.calm_windows(sample, is_cube)
    return Evidence.of(found, white, step_of(observed[:2]), is_cube) if found else None


def fitted(
    found: Sequence[Example], fits: int = 3, epochs: int = 50, habit: Habit = NOISE
) -> Network:
    parts = zip(*(example.evidence for example in found), strict=True)
    inputs, *levels = (np.array(part, np.float32) for part in parts)
    true = np.array([example.noise for example in found], np.float32)
    loss, schedule = partial(_loss, habit.too_much), (fits, epochs, habit.decay, habit.jitter)
    weights = regressed(loss, inputs, (*levels, true), 2 * true.shape[1], *schedule)
    return Network(weights=weights, scenes=sorted({e.scene for e in found}), draws=len(found))


def ratio(network: Network, example: Example) -> float:
    """The rms that the network reads, over the true one."""
    counts = calm.RINGS.sum(axis=(1, 2))
    both = np.average([network.predict(example.evidence), example.noise], 1, counts) + _UNSEEN**2
    return float(np.sqrt(both[0] / both[1]))


def _loss(too_much: float, weights: Weights, batch: tuple[np.ndarray, ...]) -> float:
    seen, true = Evidence(*batch[:-1]), batch[-1]
    unseen = true.mean(axis=1, keepdims=True) / 50 + _UNSEEN**2
    misses = anp.log((anp.exp(forward(weights, seen, anp)) + unseen) / (true + unseen))
    return anp.mean((anp.sqrt(misses**2 + 0.01) - 0.1) * anp.where(misses > 0, too_much, 1))
