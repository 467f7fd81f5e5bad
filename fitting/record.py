"""Run a draw through the choice, and record each candidate's evidence and its true gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigcp.chunked.source import Source
from bigcp.methods.finders import shapes
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.pictures import Patch
from bigcp.methods.selection import choice, score
from bigcp.methods.selection.evidence import Bench, Numbers
from bigcp.methods.selection.trial import ALONG_THE_FIRST_AXIS, Trial
from bigcp.methods.survey import survey
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.compress import planar_terms
from fitting.draws import Draw, Library, drawn

_SEARCHED = 0.6  # of the true kernels' gain: the search by frame does better than its quick look
_SLIP = 0.5  # dB: the truth picks the winner that later rounds build on, with so much error


@dataclass
class Round:
    scene: str
    words: str
    context: Numbers
    numbers: list[Numbers]
    distances: np.ndarray  # mean squares between the restorations, over the noise's variance
    gains: np.ndarray  # in dB over the observation
    names: list[str]

    @property
    def stage(self) -> str:
        return next(iter(self.context))

    @property
    def is_deep(self) -> bool:
        return self.stage == ALONG_THE_FIRST_AXIS


def planar_rounds(number: int, library: Library) -> list[Round]:
    """Those in the plane and across the volume. Every second draw is aimed at the latter."""
    seed, is_aimed = divmod(number, 2)
    draw = drawn(seed, library, aim="varying" if is_aimed else "any")
    if all(len(kernel) == 1 for kernel in draw.kernels):  # it saves a round that is not kept
        support, grow = (1, *draw.settings.support[1:]), (False, *draw.settings.grow[1:])
        draw = replace(draw, settings=replace(draw.settings, support=support, grow=grow))
    return [r for r in rounds_of(draw, seed) if not r.is_deep]


def deep_rounds(number: int, library: Library) -> list[Round]:
    """In every second draw the score picks the planar kernel, so its mistakes are met too."""
    rounds = rounds_of(drawn(number, library, aim="deep"), number, by_score=bool(number % 2))
    return [r for r in rounds if r.is_deep]


def rounds_of(draw: Draw, seed: int, by_score: bool = False) -> list[Round]:
    found, rounds = survey(Source(draw.observed), draw.settings), []
    truth, random = found.sensor.scaled(draw.truth), np.random.default_rng(seed)

    def judge(trial: Trial, candidates: Sequence[Candidate]) -> score.Verdict:
        if by_score and not trial.is_deep:
            return score.judge(trial, candidates)
        bench = Bench(trial)
        evidence = [bench.evidence(candidate) for candidate in candidates]
        true = bench.laid_out([_same_part(truth, patch) for patch in trial.patches])
        true += np.ma.masked_invalid(bench.observed - true).mean(axis=(1, 2), keepdims=True).filled(
            0
        ) * (bench.context["mixed"] > 0)
        restored = [some.restored for some in evidence]
        known = ~np.isnan(bench.observed)
        errors = np.array([np.square(r - true)[known].mean() for r in (bench.observed, *restored)])
        errors += bench.level**2 / 25  # no harm can be seen below this
        gains = 10 * np.log10(errors[0] / errors[1:])
        for n, candidate in enumerate(candidates):
            if candidate.kind == "shaken" and len(draw.kernels) > 1 and "tremor" in draw.words:
                best = bench.evidence(_true_frames(draw)).restored
                error = np.square(best - true)[known].mean() + bench.level**2 / 25
                gains[n] = max(gains[n], _SEARCHED * 10 * np.log10(errors[0] / error))
        numbers, distances = [e.numbers for e in evidence], bench.distances(evidence)
        names = [candidate.words for candidate in candidates]
        rounds.append(
            Round(draw.scene, draw.words, bench.context, numbers, distances, gains, names)
        )
        return score.Verdict.certain(candidates, gains + random.normal(0, _SLIP, len(gains)))

    finders = [shapes.bells] if draw.brief else choice.IN_THE_PLANE
    choice.choose(VolumeClues(found, draw.settings), judge, finders)
    return [r for r in rounds if not (draw.brief and r.stage == "in the plane")]


def _true_frames(draw: Draw) -> Candidate:
    kernels = [planar_terms(taps[0], None)[0] for taps in draw.kernels]
    return Candidate(
        "shaken", Field.along_first(kernels, range(len(kernels)), draw.truth.shape), ""
    )


def _same_part(truth: np.ndarray, patch: Patch) -> np.ndarray:
    shape = (patch.mix.shape[1], *patch.values.shape[1:])
    part = truth[tuple(slice(a, a + n) for a, n in zip(patch.corner, shape, strict=True))]
    return np.tensordot(patch.mix, part, 1)
