"""A streak, a defocus disc or a tilted Gaussian, from the spectrum with its signs kept."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load on first use
from scipy import ndimage

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.pictures import Pictures
from bigcp.numerics.estimation.planar_model import PlanarModel
from bigcp.numerics.psf.parametric import Parametric, softened

_SHORTEST, _SMALLEST, _NARROWEST = 2.5, 1.3, 0.25  # a streak, a disc and a Gaussian
_DIPS = 2
_FIRST_LENS, _LEAST_LENS, _LENS_PRICE = 0.7, 0.5, 0.15
_EVALUATIONS = 20  # for each parameter
_TOLERANCES = {"xatol": 0.08, "fatol": 3e-3}
_SHORT, _DISC_RATIO = (3, 4, 5, 6, 7.5), 1.08
_REFUTED = 0.1
_SEPARABLE_PRICE = 0.12  # to replace the separable kernel, which costs less to undo
_TILT_STAKE, _LEAST_TILTED, _LEAST_RATIO = 0.4, 1.2, 1.3
# A sharp scene passes for a Gaussian of up to 0.8, and adds this variance to a wider one.
_REAL_LENS, _OWN_VARIANCE = 0.85, 0.22


@dataclass(frozen=True)
class Fitted:
    psf: Parametric
    misfit: float


@dataclass(frozen=True)
class _Look:
    """A search through one size of spectral window, for blurs within these sizes across."""

    window: int
    narrowest: float
    widest: int
    stake: float  # how far zeros must lower a Gaussian's misfit
    leeway: float  # how far above it a start may lie, and still be worth polishing
    largest_disc: float = np.inf

    def within(self, widest: int) -> "_Look":
        return replace(self, widest=min(self.widest, widest))

    def shows(self, psf: Parametric) -> bool:
        return psf.name != "disc" or psf.sizes[0] <= self.largest_disc


_NEAR, _FAR = _Look(48, 2.6, 21, 0.3, 0.25), _Look(144, 15, 63, 0.12, 0.1)


def propose(pictures: Pictures, separable: np.ndarray, widest: int) -> Candidate | None:
    """The best streak, disc or tilted Gaussian, if any; ``separable`` if that does as well."""
    model, near = pictures.spectrum(_NEAR.window), _NEAR.within(widest)
    smooth = _smoothest(model, near.widest)
    if widest > near.widest:
        # Of a larger disc, this window shows no main lobe but only a steep power law. That beats a
        # Gaussian on any soft scene above a codec's errors.
        near = replace(near, largest_disc=_FAR.narrowest / 2)
    best = _with_zeros(model, smooth.psf, separable, near)
    if widest > near.widest and not (best and len(best.taps) < near.widest - 4):
        wide = pictures.spectrum(_FAR.window)
        best = _with_zeros(wide, smooth.psf, separable, _FAR.within(widest)) or best
    return best or _tilted(model, smooth, widest)


def refutes(pictures: Pictures, taps: np.ndarray) -> bool:
    """Whether a Gaussian suits the spectrum clearly better than this kernel does."""
    model = pictures.spectrum(_NEAR.window * (1 + (len(taps) > _NEAR.widest)))
    misfit = min(model.misfit(softened(taps, lens)) for lens in (0, 0.5, _FIRST_LENS))
    return misfit > _smoothest(model, _NEAR.widest).misfit + _REFUTED


def _with_zeros(
    model: PlanarModel, smooth: Parametric, separable: np.ndarray, look: _Look
) -> Candidate | None:
    bar = model.misfit(smooth.taps()) + look.leeway
    starts = (_streaks(model, smooth, look), _discs(look))
    fits = [_with_lens(model, some, smooth, look.widest, bar) for some in starts if some]
    seen = [fit for fit in fits if fit and look.shows(fit.psf)]
    if not (best := min(seen, key=lambda fit: fit.misfit, default=None)):
        return None
    if (evidence := (_polished(model, smooth, look.widest).misfit - best.misfit) / look.stake) < 1:
        return None
    if _as_good(model, separable, best):
        return Candidate(separable, "", evidence)
    lens = best.psf.lens
    psf = replace(best.psf, lens=_without_scene(lens) if lens > _REAL_LENS else 0.0)
    return Candidate(psf.taps(), psf.words(), evidence)


def _as_good(model: PlanarModel, separable: np.ndarray, best: Fitted) -> bool:
    other = min(model.misfit(softened(separable, lens)) for lens in (0, best.psf.lens))
    return other < best.misfit + _SEPARABLE_PRICE


def _tilted(model: PlanarModel, smooth: Fitted, widest: int) -> Candidate | None:
    short, long = sorted(smooth.psf.sizes)
    if long < max(_LEAST_TILTED, _LEAST_RATIO * short):
        return None
    taps, lags = smooth.psf.taps(), np.arange(len(smooth.psf.taps()))
    spreads = [np.sqrt(np.cov(lags, aweights=taps.sum(axis), ddof=0)) for axis in (0, 1)]
    upright = _polished(
        model, Parametric("oval", tuple(map(float, spreads))), widest, turning=False
    )
    if (evidence := (upright.misfit - smooth.misfit) / _TILT_STAKE) < 1:
        return None
    angle = smooth.psf.angle + 90 * (smooth.psf.sizes[0] < long)
    psf = Parametric("oval", (_without_scene(long), _without_scene(short)), angle)
    # It has no zeros, so it may be the outline of a shake: the edges must still be asked.
    return Candidate(psf.taps(), psf.words(), min(evidence, 2))


def _without_scene(deviation: float) -> float:
    return float(np.sqrt(max(deviation**2 - _OWN_VARIANCE, (0.6 * deviation) ** 2)))


def _smoothest(model: PlanarModel, widest: int) -> Fitted:
    """The best Gaussian. It has no zeros, so it is what a kernel with zeros must beat."""
    starts = [Parametric("oval", (width, width)) for width in (0.4, 0.8, 1.5, 3)]
    starts += [Parametric("oval", (w, 0.5), a) for w in (1.2, 3) for a in range(0, 180, 30)]
    return _polished(model, _best(model, starts), widest)


def _streaks(model: PlanarModel, smooth: Parametric, look: _Look) -> list[Parametric]:
    """Streaks to start from. Their evenly spaced zeros make a dip in the cepstrum."""
    echoes = model.echoes(smooth.taps())
    lags = np.fft.fftfreq(model.side, 1 / model.side)
    lengths = np.hypot(lags[:, None], lags)
    dips = (echoes == ndimage.minimum_filter(echoes, 3, mode="wrap")) & (lags[:, None] >= 0)
    places = np.argwhere(dips & (lengths > look.narrowest) & (lengths < look.widest + 1))
    starts = [
        Parametric("streak", (lengths[y, x],), np.degrees(np.arctan2(lags[y], lags[x])))
        for y, x in sorted(places, key=lambda place: echoes[tuple(place)])[:_DIPS]
    ]
    # A short one has a single row of zeros, and a Gaussian of its variance shows its direction.
    angle = smooth.angle + 90 * (smooth.sizes[0] < smooth.sizes[1])
    return starts + [Parametric("streak", (n,), angle) for n in _SHORT if n > look.narrowest]


def _discs(look: _Look) -> list[Parametric]:
    steps = np.arange(np.log(look.widest / look.narrowest) / np.log(_DISC_RATIO))
    return [Parametric("disc", (radius,)) for radius in look.narrowest / 2 * _DISC_RATIO**steps]


def _polished(model: PlanarModel, start: Parametric, widest: int, turning: bool = True) -> Fitted:
    """The shape at the misfit's nearest minimum. A lens is fitted only if the start has one."""
    count, longest = len(start.sizes), max(start.sizes)
    low, high, step = {
        "streak": (_SHORTEST, widest, 0.4),
        "disc": (_SMALLEST, widest / 2, 0.15),
        "oval": (_NARROWEST, widest / 5, 0.2 * longest),
    }[start.name]
    turn = min(np.degrees(step / longest), 15) * (turning and start.name != "disc")
    origin = np.array([*start.sizes, start.angle, start.lens])
    steps = np.array([*[step] * count, turn, 0.2 * bool(start.lens)])

    def psf(moves: np.ndarray) -> Parametric:
        *sizes, angle, lens = origin + np.eye(len(steps))[:, steps > 0] @ moves * steps
        lens = np.clip(lens, _NARROWEST, widest / 8) if start.lens else 0.0
        return Parametric(start.name, tuple(np.clip(sizes, low, high).tolist()), angle, float(lens))

    free = int(np.count_nonzero(steps))
    simplex = np.vstack([np.zeros(free), np.eye(free)])
    found = scipy.optimize.minimize(
        lambda moves: model.misfit(psf(moves).taps()),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": _EVALUATIONS * free, **_TOLERANCES},
    )
    return Fitted(psf(found.x), float(found.fun))


def _with_lens(
    model: PlanarModel, starts: Sequence[Parametric], smooth: Parametric, widest: int, bar: float
) -> Fitted | None:
    """The best start, polished, with a lens's softness if that shows. None if above the bar."""
    if min(smooth.sizes) > _FIRST_LENS - 0.1:
        starts = [*starts, *(replace(start, lens=_FIRST_LENS) for start in starts)]
    start = _best(model, starts)
    if model.misfit(start.taps()) > bar:
        return None
    soft = _polished(model, replace(start, lens=_FIRST_LENS), widest)
    plain = _polished(model, replace(soft.psf if start.lens else start, lens=0.0), widest)
    shows = soft.psf.lens > _LEAST_LENS and soft.misfit < plain.misfit - _LENS_PRICE
    return soft if shows else plain


def _best(model: PlanarModel, psfs: Iterable[Parametric]) -> Parametric:
    return min(psfs, key=lambda psf: model.misfit(psf.taps()))
