"""Blurs with a name, fitted to the plane's spectrum: Gaussians, halos, discs, boxes and paths.

The spectrum cannot tell a Gaussian from the scene's own softness, so each is proposed on several
rungs of width. Nor can it tell a kernel from its mirror image, which the edges do.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product

import numpy as np
from scipy import ndimage

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import Clues
from bigcp.methods.pictures import WIDEST_NEAR, Pictures
from bigcp.numerics.estimation import phases
from bigcp.numerics.estimation.periodograms import Planar
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.parametric import Parametric

_NARROWEST = 1 / 4  # of a Gaussian, which is then a point
_RUNG = (0.07, 0.035)  # samples, and more for each sample of the deviation
_LENS = 0.6  # the deviation of a lens's softness that a search starts from
_LENS_SHARE = 0.85  # of the variance beside streaks, whose changing directions add the rest
_LEAST_LENS = 0.8  # samples²: streaks and a soft scene alone have been read as 0.6
_HALOS = ((2.5, 1 / 4), (3.5, 0.4))  # the ratio of the widths, and the share of the light
_CONSTANTS = np.geomspace(0.5, 4, 16).tolist()  # of a lag
_DIPS, _DISCS_PER_OCTAVE, _TESTED_PIXELS = 2, 9, 30_000
_PHASED, _MISFIT = 10, 0.05  # shapes whose phases are tried; and the sparsity that a misfit costs
# For each size: its step, its least, and its most as a share of the widest kernel. None: as it is.
_BELL, _LENGTH, _BEND = (1 / 8, _NARROWEST, 1 / 5), (0.5, 2, 1), (1 / 8, -2, 2)
_SIZES: dict[str, Sequence[tuple[float, float, float] | None]] = {
    "round": [_BELL],
    "oval": [_BELL, _BELL],
    "halo": [_BELL, None, None],
    "disc": [(1 / 6, 1, 0.5)],
    "box": [_LENGTH, _LENGTH],
    "scan": [_LENGTH, _BELL],
    "streak": [_LENGTH],
    "path": [_LENGTH, _BEND, _BEND, _BEND],
    "lag": [_BELL],
}


def bells(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Round and tilted Gaussians, and a Gaussian in a halo."""
    near, widest = clues.pictures.spectra[0], clues.pictures.widest
    oval = smoothest(clues.pictures)
    starts = [Parametric("round", (size,)) for size in oval.sizes]
    whole = _polished(near, _best(near, starts)[0], widest)
    yield from _rungs(whole, (1, 0, -1, -2, -4))
    yield from _rungs(oval, (0, -2))
    for ratio, share in _HALOS:
        start = Parametric("halo", (whole.sizes[0], ratio, share))
        yield from _rungs(_polished(near, start, round(widest / ratio * 2)), (0, -2))


def discs(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    for spectrum, least, most in _windows(clues.pictures):
        radii = np.geomspace(least, most, round(_DISCS_PER_OCTAVE * np.log2(most / least)) + 2) / 2
        yield from _with_lenses(spectrum, [Parametric("disc", (r,)) for r in radii], most)


def boxes(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Along the axes: a box along one, with a Gaussian or a box along the other."""
    near, _, most = next(_windows(clues.pictures))
    lengths, across = range(3, most + 1, 2), min(smoothest(clues.pictures).sizes)
    starts = [Parametric("scan", (n, across), angle) for n in lengths for angle in (0, 90)]
    starts += [Parametric("box", (n, n)) for n in lengths]
    best = _polished(near, _best(near, starts)[0], most)
    yield from _rungs(best, (0, -3)) if best.name == "scan" else [Candidate.of(best)]


def streaks(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Their evenly spaced zeros make a dip in the cepstrum. A short one has only its direction."""
    oval, found = smoothest(clues.pictures), []
    for spectrum, least, most in _windows(clues.pictures):
        echoes, lags = spectrum.cepstrum(oval.taps()), np.fft.fftfreq(spectrum.side) * spectrum.side
        lengths, angles = np.hypot(lags[:, None], lags), np.degrees(np.arctan2(lags[:, None], lags))
        dips = (echoes == ndimage.minimum_filter(echoes, 3, mode="wrap")) & (lags[:, None] >= 0)
        dips &= (lengths > least) & (lengths < most + 1)
        deepest = np.argsort(echoes[dips])[:_DIPS]
        starts = list(zip(lengths[dips][deepest], angles[dips][deepest], strict=True))
        starts += [(max(n, least), oval.angle) for n in range(3, 9)]
        psfs = [Parametric("streak", (length,), angle) for length, angle in dict.fromkeys(starts)]
        found.append(list(_with_lenses(spectrum, psfs, most)))
    # To the narrow window, a part of a long streak is a streak too.
    fits = [own[0].psf for own in found if own[0].psf]
    is_long = all(_best(spectrum, fits)[0] is fits[-1] for spectrum in clues.pictures.spectra)
    yield from found[-1] if is_long else chain(*found)


def paths(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """Bent and hastening paths, the better first: by the spectrum, and by the edges' kernel."""
    near, _, most = next(_windows(clues.pictures))
    oval = smoothest(clues.pictures)
    straight = [(np.sqrt(12) * narrower(oval.sizes[0], -1), oval.angle)]
    straight += [(c.psf.sizes[0], c.psf.angle) for c in earlier if c.psf and c.kind == "streak"][:1]
    forms = product(straight, (3 / 4, 1, 4 / 3), (-0.5, -1 / 6, 1 / 6, 0.5), (1 / 8, 3 / 8, 3 / 4))
    starts = [
        Parametric("path", (length * times, haste, bend, 0), angle, _LENS / 2)
        for (length, angle), times, haste, bend in forms
    ]
    fits = [_polished(near, start, most) for start in _best(near, starts)[:2]]
    found = [replace(_sharpest(clues.pictures, fits)[0], lens=0.0)]
    for free in (
        c.planar for c in earlier if c.kind == "edges" and len(c.planar) <= WIDEST_NEAR + 4
    ):
        found.append(replace(_polished(near, _along(free), most), lens=0.0))
    order = _best(near, [replace(psf, lens=_LENS / 2) for psf in found])
    for psf in (replace(psf, lens=0.0) for psf in order):
        yield Candidate.of(psf, rung=-found.index(psf))


def lags(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """The lag of a detector that scans along an axis."""
    pictures = clues.pictures
    constants = [c for c in _CONSTANTS if c <= max(pictures.widest / 6, 1)]
    ladder = [Parametric("lag", (c,), angle) for c in constants for angle in (0, 90)]
    for rung, lag in enumerate(_sharpest(pictures, ladder)[:2]):
        yield Candidate.of(lag, -rung)


def beside_streaks(pictures: Pictures) -> Candidate:
    """The blur that a video has besides its motion's: what it shows in every direction."""
    variance = smoothest(pictures).sizes[1] ** 2
    if variance < _LEAST_LENS:
        return Candidate.none()
    return Candidate.of(Parametric("round", (np.sqrt(_LENS_SHARE * variance),)))


def smoothest(pictures: Pictures) -> Parametric:
    """The Gaussian that suits the spectrum best, with its longer deviation first."""
    if "oval" not in pictures.fitted:
        starts = [Parametric("oval", (width, width)) for width in (0.5, 1, 2, 3)]
        starts += [Parametric("oval", (w, w / 3), a) for w in (1, 2, 4) for a in range(0, 180, 30)]
        near = pictures.spectra[0]
        oval = _polished(near, _best(near, starts)[0], pictures.widest)
        turn = 90 * (oval.sizes[0] < oval.sizes[1])
        pictures.fitted["oval"] = Parametric(
            "oval", tuple(sorted(oval.sizes)[::-1]), oval.angle + turn
        )
    return pictures.fitted["oval"]


def narrower(deviation: float, rung: float) -> float:
    return max(deviation + rung * (_RUNG[0] + _RUNG[1] * deviation), _NARROWEST)


def _rungs(psf: Parametric, rungs: Iterable[int]) -> Iterator[Candidate]:
    for rung in rungs:
        kinds = zip(psf.sizes, _SIZES[psf.name], strict=True)
        sizes = tuple(narrower(size, rung) if kind is _BELL else size for size, kind in kinds)
        yield Candidate.of(replace(psf, sizes=sizes), rung)


def _windows(pictures: Pictures) -> Iterator[tuple[Planar, float, int]]:
    """Each periodogram, with the least and the most that it is searched for, across."""
    yield pictures.spectra[0], 2.5, max(min(pictures.widest, WIDEST_NEAR), 3)
    if pictures.widest > WIDEST_NEAR and len(pictures.spectra) > 1:
        yield pictures.spectra[1], 15, pictures.widest


def _with_lenses(spectrum: Planar, starts: list[Parametric], widest: int) -> Iterator[Candidate]:
    """The best start, polished: alone, and on top of as much softness as a scene does not have."""
    start = _best(spectrum, starts + [replace(start, lens=_LENS) for start in starts[::2]])[0]
    soft = _polished(spectrum, replace(start, lens=_LENS), widest)
    yield Candidate.of(replace(soft, lens=0.0), -4)
    if soft.lens > _LENS:
        yield Candidate.of(replace(soft, lens=narrower(soft.lens, -1)), -1)


def _sharpest(pictures: Pictures, psfs: Sequence[Parametric]) -> list[Parametric]:
    """The shapes that suit the spectrum and their mirror images, by that and the edges together."""
    misfits = _misfits(pictures.spectra[0], psfs)
    tried = misfits.argsort()[:_PHASED]
    edges = phases.Edges(pictures.first(_TESTED_PIXELS), pictures.sensor.sigma, WIDEST_NEAR // 2)
    gains, leads = np.transpose([edges.sharpening(psfs[n].taps()) for n in tried])
    merits = np.array([gains, gains - leads]) - _MISFIT * misfits[tried]
    both = [replace(psfs[n], angle=psfs[n].angle + turn) for turn in (0, 180) for n in tried]
    return [both[n] for n in np.argsort(-merits, axis=None)]


def _along(taps: np.ndarray) -> Parametric:
    """The path that lies most like this kernel."""
    (short, long), angle = parametric.spreads(taps), parametric.direction(taps)
    length, side = np.sqrt(12 * (long**2 - min(short, 0.5) ** 2)) + 1e-3, len(taps)
    grids = (np.linspace(-most, most, count) for most, count in ((0.75, 5), (1, 7), (0.4, 3)))
    forms = product((3 / 4, 1), *grids)
    starts = (Parametric("path", (length * k, *form), angle, _LENS) for k, *form in forms)
    return min(starts, key=lambda psf: np.square(parametric.sized(psf.drawn(), side) - taps).sum())


def _best(spectrum: Planar, psfs: Sequence[Parametric]) -> list[Parametric]:
    return [psfs[n] for n in np.argsort(_misfits(spectrum, psfs))]


def _misfits(spectrum: Planar, psfs: Sequence[Parametric]) -> np.ndarray:
    return spectrum.model.fit(np.array([spectrum.passed(psf.drawn()) for psf in psfs])).misfit


def _polished(spectrum: Planar, start: Parametric, widest: int) -> Parametric:
    """The shape at the misfit's nearest minimum. A lens is fitted only if the start has one."""
    kinds = [*_SIZES[start.name], _BELL if start.lens else None]
    origin = np.array([*start.sizes, start.lens])
    steps, low, high = np.transpose([kind or (0, -np.inf, np.inf) for kind in kinds])
    high = np.maximum(np.where([kind is _BEND for kind in kinds], high, high * widest), low)
    turns = start.name in ("oval", "streak", "path")

    def psf(point: np.ndarray) -> Parametric:
        *sizes, lens = np.clip(point[:-1], low, high).tolist()
        return Parametric(start.name, tuple(sizes), float(point[-1]), lens)

    first = np.append(origin.clip(low, high), start.angle)
    steps = np.append(steps, turns * np.degrees(steps[0] / first[0]))
    return psf(spectrum.model.polished(lambda p: spectrum.passed(psf(p).drawn()), first, steps)[0])
