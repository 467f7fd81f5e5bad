"""Symmetric blur along the first axis, on top of the kernel in the plane: a Gaussian or a box."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bigcp.methods.finders.candidate import Candidate, stacked
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.finders.shapes import narrower
from bigcp.numerics.estimation.scene import odds_of
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf import parametric

_SHORTEST = 8  # planes: fewer show nothing of the blur along them
_NARROWEST, _DEVIATIONS = 0.5, 10


def propose(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Bands are smooth by nature, and are searched only where the user gives them a support."""
    settings, planes = clues.settings, clues.found.sample.shape[0]
    if planes < _SHORTEST or settings.causal or (settings.roles[0] == "band" and settings.grow[0]):
        return
    axial, plain = clues.axial, earlier[0]
    deviations = np.geomspace(_NARROWEST, axial.depth / 8, _DEVIATIONS)
    lengths = range(3, axial.depth // 2, 2)
    profiles = [*map(parametric.bell, deviations), *map(parametric.box, lengths)]
    passed = axial.passed_along(profiles, plain.planar)
    misfits = axial.model.fit(passed).misfit
    # Their mean, since under much noise all fit alike, and the very best may be far too wide.
    best = float(np.exp(np.log(deviations) @ odds_of(misfits[:_DEVIATIONS])))
    bells = (_with_bell(plain, narrower(best, rung), rung) for rung in (2, 0, -3, -6))
    yield from (bell for bell in bells if not bell.blur.is_planar)
    if plain.psf and plain.kind == "round":  # blur along the depth softens each plane as well
        thinner = replace(plain.psf, sizes=(narrower(plain.psf.sizes[0], -2),))
        yield _with_bell(Candidate.of(thinner), best, -1)
    if (length := misfits.argmin() - _DEVIATIONS) >= 0:
        box = parametric.box(lengths[length])
        yield replace(_with(plain, box, f"a box of {lengths[length]}"), kind="slab")


def _with_bell(plain: Candidate, deviation: float, rung: int) -> Candidate:
    profile = parametric.trimmed(parametric.softened(parametric.POINT, deviation)).sum(axis=0)
    return replace(_with(plain, profile, f"a Gaussian of {deviation:.1f}"), rung=rung)


def _with(plain: Candidate, profile: np.ndarray, words: str) -> Candidate:
    blur = Uniform(stacked(profile, -(len(profile) // 2), plain.blur.middle))
    return Candidate("depth", blur, plain.beside(f"{words} along {{0}}"), base=plain)
