"""Causal blur along time: a decaying trail, or an exposure that lasts several frames."""

from collections.abc import Iterator, Sequence

import numpy as np

from bigcp.methods.finders.candidate import Candidate, stacked
from bigcp.methods.finders.clues import VolumeClues
from bigcp.numerics.estimation import trails
from bigcp.numerics.operators.convolution import Uniform

_GENTLER = 0.6  # times the decay: smooth motion passes for a part of the trail
_DECAYS, _FINER = np.arange(2, 10) / 10, np.arange(-3, 4) / 50


def longest(clues: VolumeClues) -> int:
    frames = clues.found.sample.shape[0]
    return frames // 2 if clues.settings.causal and frames >= trails.SHORTEST else 1


def propose(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """The trail and the exposure whose phases suit the frame differences best.

    In a moving scene, a blur in the plane and a trail pass for one another, so the better of the
    two is also proposed alone.
    """
    if (most := longest(clues)) < 2 or not clues.series.size:
        return
    lengths = range(2, most + 1)
    _, decay, length = _best(clues.series, [(d, n) for n in lengths for d in _DECAYS])
    near = range(max(length - 1, 2), min(length + 1, most) + 1)
    found = [
        _best(clues.series, [(decay + d, n) for n in near for d in _FINER]),
        _best(clues.series, [(1.0, n) for n in lengths]),
    ]
    for _, decay, length in found:
        yield _with(earlier[0], decay, length, 0)
    yield _with(earlier[0], _GENTLER * found[0][1], found[0][2], -2)
    if earlier[0].kind != "none":
        yield _with(Candidate.none(), *max(found)[1:], -1)


def _with(plain: Candidate, decay: float, length: int, rung: int) -> Candidate:
    kind, blur = "trail" if decay < 1 else "exposure", trails.trail(decay, length)
    words = f"{'a' if decay < 1 else 'an'} {kind} of {length} frames"
    taps = stacked(blur, 0, plain.blur.middle)
    return Candidate(kind, Uniform(taps), plain.beside(words), rung, base=plain)


def _best(series: np.ndarray, shapes: list[tuple[float, int]]) -> tuple[float, float, int]:
    scores = trails.sparsity(series, [trails.trail(*shape) for shape in shapes])
    return scores.max(), *shapes[int(scores.argmax())]
