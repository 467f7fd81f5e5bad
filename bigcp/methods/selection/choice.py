"""The choice of a blur, in three rounds: in the plane, along the first axis, across the volume.

In each the finders propose, the last winner among the candidates, and the score picks one.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from bigcp.methods.finders import depth, edges, optics, probes, shapes, trail, varying
from bigcp.methods.finders.candidate import Candidate, stacked
from bigcp.methods.finders.clues import Clues, VolumeClues
from bigcp.methods.pictures import SMALLEST
from bigcp.methods.selection import score
from bigcp.methods.selection.limits import limited
from bigcp.methods.selection.score import Verdict
from bigcp.methods.selection.trial import Trial
from bigcp.methods.settings import Settings
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.compress import FOUND_TOLERANCE, planar_terms

Finder = Callable[[Any, Sequence[Candidate]], Iterable[Candidate]]
Judge = Callable[[Trial, Sequence[Candidate]], Verdict]

IN_THE_PLANE: list[Finder] = [
    *(shapes.bells, shapes.boxes, shapes.discs, shapes.streaks, shapes.lags),
    *(edges.grown, shapes.paths, edges.from_the_path),
]
IN_DEPTH: list[Finder] = [depth.propose, trail.propose, optics.propose]
ACROSS_THE_VOLUME: list[Finder] = [varying.smooth, varying.by_band, varying.by_frame]
_EVEN = 0.1  # of their light: kernels that differ by less do not vary
_UPRIGHT = 0.03  # samples²
_TRIED = 10


@dataclass(frozen=True, eq=False)
class Choice:
    winner: Candidate
    verdicts: tuple[Verdict, ...] = ()  # one for each round that had rivals
    uncut: tuple[Candidate, ...] = ()  # what would have won without the user's limits

    @property
    def doubt(self) -> float:
        """The decibels by which the winner is expected to fall short, if it is a blur."""
        return sum(verdict.doubt for verdict in self.verdicts) * (self.winner.kind != "none")

    @property
    def sureness(self) -> float:
        return prod(verdict.sureness for verdict in self.verdicts)

    @property
    def second(self) -> tuple[Candidate, float] | None:
        """The closest rival of another kind in any round, and its shortfall in decibels."""
        rivals = filter(None, (verdict.second for verdict in self.verdicts))
        return min(rivals, key=lambda rival: rival[1], default=None)


def choose(
    clues: VolumeClues, judge: Judge = score.judge, finders: Sequence[Finder] = IN_THE_PLANE
) -> Choice:
    settings, choice = clues.settings, Choice(Candidate.none())
    is_closed = [
        n == 1 and not free for n, free in zip(settings.support, settings.grow, strict=True)
    ]
    if (
        all(is_closed)
        or min(clues.found.sample.shape[1:]) < SMALLEST
        or not clues.pictures.show_enough
    ):
        return choice
    if not all(is_closed[1:]):
        choice = in_the_plane(clues, settings, judge, finders)
    flat = choice.winner
    if not is_closed[0]:
        rivals = _proposed(IN_DEPTH, clues, [flat])
        if len(rivals) > 1:
            trial = Trial.along_the_first_axis(clues)
            choice = _judged(choice, trial, rivals, settings, judge)
    if not all(is_closed[1:]) and _may_vary(clues, choice.winner):
        choice = _across_the_volume(clues, choice, judge)
    return choice


def in_the_plane(
    clues: Clues,
    settings: Settings,
    judge: Judge = score.judge,
    finders: Sequence[Finder] = IN_THE_PLANE,
) -> Choice:
    rivals: list[Candidate] = []
    for candidate in _proposed(finders, clues, [Candidate.none()]):
        if clues.pictures.sensor.first_field is not None and _is_upright(candidate):
            continue  # the pictures of interlaced video were softened along y, to take out the comb
        differences = (parametric.difference(candidate.planar, other.planar) for other in rivals)
        if all(difference > FOUND_TOLERANCE for difference in differences):
            rivals.append(candidate)
    side = min(max(len(candidate.planar) for candidate in rivals), clues.pictures.widest)
    trial = Trial.in_the_plane(clues.pictures, side)
    return _judged(Choice(rivals[0]), trial, _short_list(trial, rivals), settings, judge)


def _is_upright(candidate: Candidate) -> bool:
    """Whether it is wider along y than along x."""
    down, across = np.diag(parametric.covariance(candidate.planar))
    return bool(down > across + _UPRIGHT)


def _short_list(trial: Trial, rivals: Sequence[Candidate]) -> list[Candidate]:
    """No blur, the Gaussians, and those others that suit the spectrum best. It halves the time."""
    others = [rival for rival in rivals if rival.kind not in ("none", "round")]
    if len(others) > _TRIED:
        fits = (
            model.fit(np.array(list(map(passed, others)))) for model, passed, _ in trial.spectra
        )
        ranks = np.min([fit.misfit.argsort().argsort() for fit in fits], axis=0)  # in either window
        worse = [others[n] for n in ranks.argsort(kind="stable")[_TRIED:]]
        return [rival for rival in rivals if rival not in worse]
    return list(rivals)


def _across_the_volume(clues: VolumeClues, choice: Choice, judge: Judge) -> Choice:
    """The rivals lie in the plane. A field that wins takes on the blur along the first axis."""
    one, is_asked = choice.winner, bool(clues.settings.varies)
    flat = (
        one if one.blur.is_planar else replace(one, blur=Uniform(planar_terms(one.planar, None)[0]))
    )
    rivals = [c for c in _proposed(ACROSS_THE_VOLUME, clues, [flat])[1:] if is_asked or _varies(c)]
    if not rivals:
        return choice
    trial = Trial.across_the_volume(clues)
    rivals = [replace(flat, kind="one kernel", rung=0), *rivals]
    choice = _judged(choice, trial, rivals, clues.settings, judge, first=int(is_asked))
    if not isinstance(field := choice.winner.blur, Field):
        return replace(choice, winner=one)
    along = one.blur.middle.profile(0), one.blur.middle.first[0]
    field = replace(field, kernels=tuple(stacked(*along, taps) for taps in field.kernels))
    return replace(choice, winner=replace(choice.winner, blur=field))


def _proposed(finders: Sequence[Finder], clues: Clues, found: list[Candidate]) -> list[Candidate]:
    for finder in finders:
        found += finder(clues, tuple(found))
    return found


def _judged(
    choice: Choice,
    trial: Trial,
    rivals: Sequence[Candidate],
    settings: Settings,
    judge: Judge,
    first: int = 0,
) -> Choice:
    """The winner from the ``first`` on. Limits count only if it breaks them: then all are cut."""
    verdict = judge(trial, rivals).among(first)
    if (winner := limited(verdict.winner, settings)).blur is not verdict.winner.blur:
        choice = replace(choice, uncut=(*choice.uncut, verdict.winner))
        cut = [(limited(rival, settings), rival) for rival in rivals]
        # What is left of a lens's PSF is no blur that anything has.
        verdict = judge(trial, [c for c, r in cut if c.microscope is r.microscope]).among(first)
        winner = verdict.winner
    return replace(choice, winner=winner, verdicts=(*choice.verdicts, verdict))


def _may_vary(clues: VolumeClues, winner: Candidate) -> bool:
    """A lens is the same in every plane, and the rows of two fields are no picture."""
    asked, is_large = clues.settings.varies, min(clues.found.sample.shape[1:]) >= probes.SIDE
    if asked == () or not (is_large and clues.pictures.spread):
        return False
    if winner.microscope:
        return max(asked or [0]) > 0
    return bool(asked) or clues.found.sensor.first_field is None


def _varies(candidate: Candidate) -> bool:
    kernels = [parametric.in_plane(taps) for taps in candidate.blur.extremes]
    widest, narrowest = (pick(kernels, key=np.max) for pick in (min, max))
    pairs = [(widest, narrowest)] if len(kernels) > 4 else combinations(kernels, 2)
    return any(parametric.difference(*pair) > _EVEN for pair in pairs)
