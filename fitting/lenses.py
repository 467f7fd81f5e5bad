"""Draws for the network that reads a microscope's lens, and its fit."""

from collections.abc import Sequence
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.finders import lenses
from bigcp.methods.pictures import deep_window
from bigcp.numerics.estimation.spectra import signed_sums
from bigcp.numerics.layers import Fitted, Weights, perceptron
from fitting import blurs, draws, noises, specimens
from fitting.blurs import between, picked
from fitting.descent import regressed

_EACH = 6  # blurs of one scene
_SCATTER = 0.25  # of the lengths' logarithms, beyond the usual samplings
_NOISES = {"few photons": 6, "dim": 2, "white": 1}
_EPOCHS, _DECAY, _JITTER = 60, 0.3, 0.2


class Example(NamedTuple):
    scene: str
    kind: str  # widefield, confocal or other
    inputs: np.ndarray
    lengths: np.ndarray


def examples(seed: int, library: draws.Library) -> list[Example]:
    random = np.random.default_rng([seed, 5])
    name = draws.scene_for(random, library, "z", "microscope")
    side = int(random.choice([32, 64, 64, 80, 96, 112]))
    shape = int(random.choice([12, 16, 20, 24, 32, 32])), side, side
    truth, found = draws.varied(random, library[name][0](random, "z", shape)), []
    truth = specimens.restained(random, truth)
    for n in range(_EACH):
        if n or seed % 2:
            kind, lengths, kernel = blurs.microscope(random, _SCATTER)
        else:
            kind, lengths, profile = "other", np.ones(2), blurs.along_first(random, "depth")[0]
            planar = blurs.planar(random, picked(random, blurs.PLANAR), between(random, 0.6, 2.6))
            kernel = planar * (profile[:, None, None] if seed % 4 else np.ones((1, 1, 1)))
        is_alone = kind != "other" and random.random() < 0.7
        clean = blurs.convolved(truth, kernel, "constant" if is_alone else "symmetric").clip(0)
        observed = noises.recorded(random, clean, picked(random, _NOISES)).astype(np.float32)
        power = signed_sums(observed, deep_window(observed.shape))[0]
        sample = Sample.at(Source(observed), [tuple(slice(0, n) for n in observed.shape)])
        found.append(Example(name, kind, lenses.evidence(sample, power), lengths))
    return found


def fitted(found: Sequence[Example], fits: int = 3) -> Fitted:
    inputs = np.array([example.inputs for example in found])
    kinds = np.array([[e.kind == "widefield", e.kind == "confocal"] for e in found], np.float32)
    logs = np.log([example.lengths for example in found], dtype=np.float32)
    weights = regressed(_loss, inputs, (kinds, logs), 5, fits, _EPOCHS, _DECAY, _JITTER)
    return Fitted(weights=weights, scenes=sorted({e.scene for e in found}), draws=len(found))


def report(network: Fitted, found: Sequence[Example]) -> None:
    for kind in ("widefield", "confocal", "other"):
        pairs = [(lenses.read(e.inputs, network), e.lengths) for e in found if e.kind == kind]
        words = f"{kind}: {np.mean([read.haze > 0 for read, _ in pairs]):.0%} are read as hazy"
        if kind != "other" and pairs:
            misses = np.abs(np.log([getattr(read, kind) / true for read, true in pairs]))
            words += f"; the lengths are off by {np.expm1(np.median(misses)):.0%} in the median"
        print(words)


def _loss(weights: Weights, batch: tuple[np.ndarray, ...]) -> float:
    """The surprise at the haze, and the miss of the true lens's lengths."""
    inputs, kinds, logs = batch
    read = perceptron(weights, inputs, anp)
    misses = anp.reshape(read[:, 1:], (-1, 2, 2)) - logs[:, None]
    surprise = anp.logaddexp(0, read[:, 0] * (1 - 2 * kinds[:, 0]))
    return anp.mean(surprise) / 4 + anp.mean(kinds[..., None] * anp.sqrt(misses**2 + 0.01)) * 2
