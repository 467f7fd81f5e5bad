"""A streak, a defocus disc or a tilted Gaussian, from the spectrum with its signs kept."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.pictures import Pictures
from bigcp.numerics.figures import Figure, softened
from bigcp.numerics.planar_model import PlanarModel

_SHORTEST, _SMALLEST, _NARROWEST = 2.5, 1.3, 0.25  # a streak, a disc and a Gaussian
_DIPS = 2
_FIRST_LENS, _LEAST_LENS, _LENS_PRICE = 0.7, 0.5, 0.15
_EVALUATIONS = 20  # for each parameter
_TOLERANCES = {"xatol": 0.08, "fatol": 3e-3}
# A window, the widest blur that it is asked about, and how far zeros must lower its misfit.
_NEAR, _FAR = (48, 21, 0.3), (144, 63, 0.12)
_SEPARABLE_PRICE = 0.12  # to replace the separable kernel, which costs less to undo
_TILT_STAKE, _LEAST_TILTED, _LEAST_RATIO = 0.4, 1.2, 1.3
# A sharp scene passes for a Gaussian of up to 0.8, and adds this variance to a wider one.
_REAL_LENS, _OWN_VARIANCE = 0.85, 0.22


@dataclass(frozen=True)
class Fitted:
    figure: Figure
    misfit: float


def propose(pictures: Pictures, separable: np.ndarray, widest: int) -> Candidate | None:
    """The best shape, if it beats any Gaussian. It is ``separable`` itself if that does as well."""
    side, limit, stake = _NEAR
    model = pictures.spectrum(side)
    smooth = smoothest(model, min(widest, limit))
    best = _with_zeros(model, smooth, separable, min(widest, limit), stake)
    if widest > limit and not (best and len(best.taps) < limit - 4):
        wide = pictures.spectrum(_FAR[0])
        baseline = polished(wide, smooth.figure, widest)
        far = _with_zeros(wide, baseline, separable, widest, _FAR[2], least=limit / 3)
        best = far if far and len(far.taps) > limit / 1.5 else best
    return best or _tilted(model, smooth, widest)


def _with_zeros(
    model: PlanarModel,
    smooth: Fitted,
    separable: np.ndarray,
    widest: int,
    stake: float,
    least: float = _SMALLEST,
) -> Candidate | None:
    fits = (streak(model, smooth.figure, widest), disc(model, smooth.figure, widest, least))
    best = min(fits, key=lambda fit: fit.misfit)
    evidence = (smooth.misfit - best.misfit) / stake
    if evidence < 1:
        return None
    if _as_good(model, separable, best):
        return Candidate(separable, "", evidence)
    lens = best.figure.lens
    figure = replace(best.figure, lens=_without_scene(lens) if lens > _REAL_LENS else 0.0)
    return Candidate(figure.taps(), figure.words(), evidence)


def _as_good(model: PlanarModel, separable: np.ndarray, best: Fitted) -> bool:
    rival = min(model.misfit(softened(separable, lens)) for lens in (0, best.figure.lens))
    return rival < best.misfit + _SEPARABLE_PRICE


def _tilted(model: PlanarModel, smooth: Fitted, widest: int) -> Candidate | None:
    short, long = sorted(smooth.figure.sizes)
    if long < max(_LEAST_TILTED, _LEAST_RATIO * short):
        return None
    taps, lags = smooth.figure.taps(), np.arange(len(smooth.figure.taps()))
    spreads = [np.sqrt(np.cov(lags, aweights=taps.sum(axis), ddof=0)) for axis in (0, 1)]
    upright = polished(model, Figure("oval", tuple(map(float, spreads))), widest, turning=False)
    if (evidence := (upright.misfit - smooth.misfit) / _TILT_STAKE) < 1:
        return None
    angle = smooth.figure.angle + 90 * (smooth.figure.sizes[0] < long)
    figure = Figure("oval", (_without_scene(long), _without_scene(short)), angle)
    # It has no zeros, so it may be the outline of a shake: the edges must still be asked.
    return Candidate(figure.taps(), figure.words(), min(evidence, 2))


def _without_scene(deviation: float) -> float:
    return float(np.sqrt(max(deviation**2 - _OWN_VARIANCE, (0.6 * deviation) ** 2)))


def smoothest(model: PlanarModel, widest: int) -> Fitted:
    """The best Gaussian. It has no zeros, so it is what a kernel with zeros must beat."""
    starts = [Figure("oval", (width, width)) for width in (0.4, 0.8, 1.5, 3)]
    starts += [Figure("oval", (w, 0.5), a) for w in (1.2, 3) for a in range(0, 180, 30)]
    return polished(model, _best(model, starts), widest)


def streak(model: PlanarModel, smooth: Figure, widest: int) -> Fitted:
    """Its zeros lie evenly spaced along its direction, which makes a dip in the cepstrum."""
    echoes = model.echoes(smooth.taps())
    lags = np.fft.fftfreq(model.side, 1 / model.side)
    lengths = np.hypot(lags[:, None], lags)
    dips = (echoes == ndimage.minimum_filter(echoes, 3, mode="wrap")) & (lags[:, None] >= 0)
    places = np.argwhere(dips & (lengths > _SHORTEST) & (lengths < widest + 1))
    starts = [
        Figure("streak", (lengths[y, x],), np.degrees(np.arctan2(lags[y], lags[x])))
        for y, x in sorted(places, key=lambda place: echoes[tuple(place)])[:_DIPS]
    ]
    # A short one has a single row of zeros, and a Gaussian of its variance shows its direction.
    angle = smooth.angle + 90 * (smooth.sizes[0] < smooth.sizes[1])
    starts += [Figure("streak", (length,), angle) for length in (3, 4, 5, 6, 7.5)]
    return _with_lens(model, starts, smooth, widest)


def disc(model: PlanarModel, smooth: Figure, widest: int, least: float = _SMALLEST) -> Fitted:
    radii = least * 1.09 ** np.arange(max(np.log(widest / 2 / least) / np.log(1.09), 1))
    return _with_lens(model, [Figure("disc", (radius,)) for radius in radii], smooth, widest)


def polished(model: PlanarModel, start: Figure, widest: int, turning: bool = True) -> Fitted:
    """The nearest minimum. A lens is fitted only if the start has one."""
    count, longest = len(start.sizes), max(start.sizes)
    low, high, step = {
        "streak": (_SHORTEST, widest, 0.4),
        "disc": (_SMALLEST, widest / 2, 0.15),
        "oval": (_NARROWEST, widest / 5, 0.2 * longest),
    }[start.name]
    turn = min(np.degrees(step / longest), 15) * (turning and start.name != "disc")
    origin = np.array([*start.sizes, start.angle, start.lens])
    steps = np.array([*[step] * count, turn, 0.2 * bool(start.lens)])

    def figure(moves: np.ndarray) -> Figure:
        *sizes, angle, lens = origin + np.eye(len(steps))[:, steps > 0] @ moves * steps
        lens = np.clip(lens, _NARROWEST, widest / 8) if start.lens else 0.0
        return Figure(start.name, tuple(np.clip(sizes, low, high).tolist()), angle, float(lens))

    free = int(np.count_nonzero(steps))
    simplex = np.vstack([np.zeros(free), np.eye(free)])
    found = optimize.minimize(
        lambda moves: model.misfit(figure(moves).taps()),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": _EVALUATIONS * free, **_TOLERANCES},
    )
    return Fitted(figure(found.x), float(found.fun))


def _with_lens(model: PlanarModel, starts: Sequence[Figure], smooth: Figure, widest: int) -> Fitted:
    """The best of them, on top of a lens's softness where that shows clearly."""
    start = _best(model, starts)
    if min(smooth.sizes) > _FIRST_LENS:
        start = _best(model, [start, *(replace(s, lens=_FIRST_LENS) for s in starts)])
    soft = polished(model, replace(start, lens=_FIRST_LENS), widest)
    plain = polished(model, replace(soft.figure if start.lens else start, lens=0.0), widest)
    shows = soft.figure.lens > _LEAST_LENS and soft.misfit < plain.misfit - _LENS_PRICE
    return soft if shows else plain


def _best(model: PlanarModel, figures: Iterable[Figure]) -> Figure:
    return min(figures, key=lambda figure: model.misfit(figure.taps()))
