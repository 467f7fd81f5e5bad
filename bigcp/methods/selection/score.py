"""The one score: what each candidate of a round should gain, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.selection.evidence import Bench
from bigcp.methods.selection.network import DEEP, PLANAR, Network
from bigcp.methods.selection.trial import Trial
from bigcp.numerics.native import thread_pool

_AS_GOOD = 1  # dB


@dataclass(frozen=True, eq=False)
class Verdict:
    candidates: Sequence[Candidate]
    gains: np.ndarray  # in decibels, up to a constant
    odds: np.ndarray  # that each is the best
    losses: np.ndarray  # the decibels by which each falls short, if each other is the best

    @classmethod
    def certain(cls, candidates: Sequence[Candidate], gains: np.ndarray) -> Self:
        return cls(candidates, gains, np.ones(len(gains)) / len(gains), np.zeros(gains.shape * 2))

    @property
    def winner(self) -> Candidate:
        return self.candidates[int(self.gains.argmax())]

    @property
    def doubt(self) -> float:
        """The decibels by which the winner is expected to fall short of the best."""
        return float(self.losses[self.gains.argmax()] @ self.odds)

    @property
    def sureness(self) -> float:
        """The chance that the winner is as good as the best."""
        return float((self.losses[self.gains.argmax()] < _AS_GOOD) @ self.odds)

    @property
    def second(self) -> tuple[Candidate, float] | None:
        """The best candidate of another kind, and the decibels that it should gain less."""
        order, kind = np.argsort(-self.gains), self.winner.kind
        rivals = ((self.candidates[n], float(self.gains.max() - self.gains[n])) for n in order)
        return next((rival for rival in rivals if rival[0].kind != kind), None)

    def among(self, first: int) -> Self:
        """Given that no candidate before this one is the best."""
        odds, losses = self.odds[first:] / self.odds[first:].sum(), self.losses[first:, first:]
        gains = (self.gains + self.losses @ self.odds)[first:] - losses @ odds
        return type(self)(self.candidates[first:], gains, odds, losses)


def judge(trial: Trial, candidates: Sequence[Candidate]) -> Verdict:
    bench, network = Bench(trial), Network.load(DEEP if trial.is_deep else PLANAR)
    evidence = thread_pool.each(bench.evidence, candidates)
    distances = bench.distances(evidence)
    inputs = network.inputs(bench.context, [some.numbers for some in evidence], distances)
    gains, log_odds, losses = network.predict(inputs, distances, trial.aversion)
    return Verdict(candidates, gains, np.exp(log_odds, dtype=float), losses)
