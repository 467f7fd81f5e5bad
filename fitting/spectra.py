"""Draws for the network that reads the noise's spectrum, and its fit."""

from collections.abc import Iterator, Sequence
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
from fitting.blurs import Random, between, picked
from fitting.descent import descended

KINDS: dict[str, dict[str, float]] = {
    "time": {"white": 6, "grain": 7, "photons": 1, "camera": 3, "codec": 2, "clean": 2},
    "band": {"white": 6, "grain": 5, "photons": 2, "clean": 1},
    "z": {"white": 6, "grain": 8, "photons": 1, "magnitude": 1, "clean": 1},
}
_EACH = 8  # recordings of one scene
_PATCHES = 5000
_WIDTHS, _BATCH, _DECAY = (64, 48), 128, 0.1
_UNSEEN = 0.0015  # of the range: fainter noise does not matter
_TOO_MUCH = 1.5  # to take texture for noise costs this many times as much as the reverse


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
        if evidence := _evidence(observed, first_dim == "band"):
            power = np.square(calm.windows(observed - clean, _PATCHES // 10)).mean(axis=(0, 1))
            words = f"{first_dim} {len(truth)} {blur if n % 2 else 'none'} {kind}"
            found.append(Example(name, words, evidence, calm.by_ring(power)))
    return found


def _evidence(observed: np.ndarray, is_cube: bool) -> Evidence | None:
    sample = Sample.at(Source(observed), [tuple(map(partial(slice, 0), observed.shape))])
    shape = noise.patch_shape(observed.shape)
    white = np.sqrt(
        noise.level(noise.patches(without_flats(observed), shape, _PATCHES), shape) or 0
    )
    if is_cube and (by_band := levels.band_levels(sample)) is not None:
        white = levels.with_bands(white, float(np.sqrt(np.mean(by_band**2))), len(observed))
    found = spectrum.calm_windows(sample, is_cube)
    return Evidence.of(found, white, step_of(observed[:2]), is_cube) if found else None


def fitted(found: Sequence[Example], fits: int = 3, epochs: int = 50) -> Network:
    parts = zip(*(example.evidence for example in found), strict=True)
    evidence = Evidence(*(np.array(part, np.float32) for part in parts))
    true = np.array([example.noise for example in found], np.float32)

    def batches(random: Random) -> Iterator[tuple[Evidence, np.ndarray]]:
        for some in np.array_split(random.permutation(len(true)), max(len(true) // _BATCH, 1)):
            yield Evidence(*(part[some] for part in evidence)), true[some]

    wide, narrow = _WIDTHS
    shapes = {"first": (evidence.inputs.shape[1], wide), "second": (wide, narrow)}
    shapes["last"] = narrow, 2 * true.shape[1]
    weights = descended(_loss, shapes, batches, fits, epochs, _DECAY)
    return Network(weights, sorted({example.scene for example in found}), len(found))


def ratio(network: Network, example: Example) -> float:
    """The rms that the network reads, over the true one."""
    counts = calm.RINGS.sum(axis=(1, 2))
    both = np.average([network.predict(example.evidence), example.noise], 1, counts) + _UNSEEN**2
    return float(np.sqrt(both[0] / both[1]))


def _loss(weights: Weights, batch: tuple[Evidence, np.ndarray]) -> float:
    evidence, true = batch
    unseen = true.mean(axis=1, keepdims=True) / 50 + _UNSEEN**2
    misses = anp.log((anp.exp(forward(weights, evidence, anp)) + unseen) / (true + unseen))
    return anp.mean((anp.sqrt(misses**2 + 0.01) - 0.1) * anp.where(misses > 0, _TOO_MUCH, 1))
