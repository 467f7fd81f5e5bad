"""A kernel of no known shape, such as a hand's shake, from the pictures' edges: coarse to fine."""

from collections.abc import Callable
from functools import partial
from math import ceil, isqrt, log, prod

import numpy as np
from scipy import fft, ndimage

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.pictures import Pictures
from bigcp.numerics.estimation import phases
from bigcp.numerics.estimation.l0_latent import LatentImages
from bigcp.numerics.holes import filled
from bigcp.numerics.psf import parametric
from bigcp.numerics.psf.parametric import Parametric

_RATIO = 2**-0.5  # between one scale and the next
_COARSEST = 5  # the kernel's side there
_COARSE_PIXELS, _FINE_PIXELS = 30_000, 90_000
# From only the strongest edges to many, at each coarse scale and then at the finest.
_COARSE, _FINE = np.geomspace(3, 1, 7), np.geomspace(1, 0.15, 18)
_MOMENTUM = 0.6  # of each step, taken again: the alternation creeps
_FAINT, _STRAY = 0.05, 0.03  # of the peak, and of the sum
_MARGIN = 3
_PLAIN = 0.15
SHARPER, _LOPSIDED = 0.012, 0.03  # in sparsity; sharp scenes give up to 0.003 and 0.013
_ALIKE = 0.3  # the share of their light that two kernels may differ in
_CONSTANTS = np.geomspace(0.6, 5, 18).tolist()
_TESTED_PIXELS, _ENOUGH_PIXELS = 250_000, 30_000


def propose(pictures: Pictures, widest: int) -> Candidate | None:
    find = partial(candidate, widest=widest, sigma=pictures.sensor.sigma)
    found: Candidate | None = pictures.pool(find)
    return found


def candidate(pictures: np.ndarray, widest: int, sigma: float) -> Candidate | None:
    """The kernel that the pictures' edges show; None unless undoing its phases sharpens them."""
    pictures = _without_margins(pictures)
    known = int(np.count_nonzero(~np.isnan(pictures), axis=(1, 2)).max())
    if (widest := min(widest, isqrt(known) // 4 | 1)) < _COARSEST:
        return None
    sharpening = partial(phases.sharpening, _first(pictures, _TESTED_PIXELS), sigma=sigma)
    taps, lag = kernel_of(pictures, widest), _lag(sharpening, widest)
    if lag and (taps is None or parametric.difference(lag.taps(), taps) < _ALIKE):
        taps, words = lag.taps(), lag.words()
    elif taps is None:
        return None
    else:
        words = f"shake, {len(taps)} samples across"
    sharper, lopsided = sharpening(taps)
    chance = max(np.sqrt(_ENOUGH_PIXELS / known), 1)  # a kernel can be bent to suit a few edges
    found = Candidate(taps, words, sharper / (chance * SHARPER), lopsided > chance * _LOPSIDED)
    return found if found.evidence > 1 else None


def _without_margins(pictures: np.ndarray) -> np.ndarray:
    rows, columns = (np.flatnonzero(~np.isnan(pictures).all(axis=(0, n))) for n in (2, 1))
    return pictures[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]


def _lag(sharpening: Callable[[np.ndarray], tuple[float, float]], widest: int) -> Parametric | None:
    """The lag of a detector that scans along an axis, if any. The edges miss its faint tail."""
    turns = {angle: sharpening(Parametric("lag", (1.2,), angle).taps())[1] for angle in (0, 90)}
    angle = max(turns, key=lambda angle: abs(turns[angle]))
    if abs(turns[angle]) < _LOPSIDED / 2:
        return None
    angle += 180 * (turns[angle] < 0)
    lags = [
        Parametric("lag", (constant,), angle) for constant in _CONSTANTS if constant < widest / 6
    ]
    if not (gains := [sharpening(lag.taps())[0] for lag in lags]):
        return None
    # A true lag makes a broad peak. Under a codec the gains scatter, and one is high by chance.
    best = int(np.argmax(gains))
    return lags[best] if min(gains[max(best - 1, 0) : best + 2]) > 0 else None


def kernel_of(pictures: np.ndarray, widest: int) -> np.ndarray | None:
    """The L0 kernel of (count, y, x) pictures, the best first. None if it is a shapeless spot."""
    scales = max(ceil(log(_COARSEST / widest) / log(_RATIO)), 0)
    taps = parametric.softened(parametric.POINT, 0.5)
    for scale in _RATIO ** np.arange(scales, 0, -1):
        taps = _with_room(taps, ceil(widest * scale) | 1)
        taps = _settled(_shrunk(pictures, scale), taps, scale * _COARSE)
        plain = parametric.shapeliness(taps) < _PLAIN
        taps = _enlarged(taps)
    if scales and plain:
        return None
    return refined(pictures, taps, widest)


def refined(pictures: np.ndarray, taps: np.ndarray, widest: int) -> np.ndarray:
    """The kernel, refined by L0 latent-image steps at the pictures' own scale."""
    taps = _settled(_first(pictures, _FINE_PIXELS), _with_room(taps, widest), _FINE, exact=True)
    return parametric.trimmed(taps)


def _settled(
    pictures: np.ndarray, taps: np.ndarray, sparsities: np.ndarray, exact: bool = False
) -> np.ndarray:
    latents = LatentImages(pictures, len(taps))
    for n, sparsity in enumerate(sparsities, 1):
        better = latents.improved(taps, sparsity)
        momentum = _MOMENTUM * (n < len(sparsities))
        taps = without_strays(np.maximum(better + momentum * (better - taps), 0))
        if exact and n % 6 == 0:
            taps = parametric.centred(taps)
        else:
            off = len(taps) // 2 - np.array(ndimage.center_of_mass(taps))
            taps = ndimage.shift(taps, np.trunc(1.2 * off), order=0)
    return np.asarray(taps / taps.sum())


def without_strays(taps: np.ndarray) -> np.ndarray:
    """The kernel without stray specks: a hand's path may be faint, but it hangs together."""
    around = ndimage.gaussian_filter(taps, 1.0, mode="constant")
    labels, _ = ndimage.label((around > _FAINT * around.max()) & (taps > 0), np.ones((3, 3)))
    weights = np.bincount(labels.ravel(), taps.ravel() * (labels.ravel() > 0))
    kept = taps * (weights >= min(_STRAY * taps.sum(), weights.max()))[labels]
    return np.asarray(kept / kept.sum())


def _with_room(taps: np.ndarray, most: int) -> np.ndarray:
    """The kernel with a margin to grow into, on a side of no more than ``most``."""
    taps = parametric.trimmed(taps)
    return parametric.sized(taps, min(len(taps) + 2 * (_MARGIN + len(taps) // 4), most))


def _enlarged(taps: np.ndarray) -> np.ndarray:
    half = ceil(len(taps) / 2 / _RATIO)
    places = np.mgrid[-half : half + 1, -half : half + 1] * _RATIO + len(taps) // 2
    return np.asarray(ndimage.map_coordinates(taps, places, order=1, mode="grid-constant"))


def _first(pictures: np.ndarray, pixels: float) -> np.ndarray:
    return pictures[: max(round(pixels / prod(pictures.shape[1:])), 1)]


def _shrunk(pictures: np.ndarray, scale: float) -> np.ndarray:
    """The pictures shrunk by a soft cut of their DCT, as larger pixels would see them."""
    pictures = _first(pictures, _COARSE_PIXELS / scale**2)
    missing = np.isnan(pictures)
    whole = filled(pictures, (1, 9, 9), rounds=3)
    whole = np.where(np.isnan(whole), np.nanmean(pictures, axis=(1, 2), keepdims=True), whole)
    down, across = (np.linspace(0, 1, round(n * scale), endpoint=False) for n in whole.shape[1:])
    gains = np.outer(*(np.sinc(f / 2) * np.exp(-(f**2)) for f in (down, across)))
    cosines = fft.dctn([whole, missing], axes=(2, 3), norm="forward")
    cosines = cosines[..., : len(down), : len(across)]
    small, lacking = fft.idctn(cosines * gains, axes=(2, 3), norm="forward").astype(np.float32)
    return np.where(lacking > 0.5, np.nan, small)
