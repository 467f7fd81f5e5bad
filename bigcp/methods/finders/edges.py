"""A kernel of no known shape, such as a hand's shake, from the pictures' edges: coarse to fine."""

from collections.abc import Iterator, Sequence
from math import ceil, log, prod

import numpy as np
from scipy import fft, ndimage

from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import Clues
from bigcp.numerics.estimation.l0_latent import LatentImages
from bigcp.numerics.holes import filled
from bigcp.numerics.psf import parametric

_RATIO = 2**-0.5  # between one scale and the next
_COARSEST = 5  # the kernel's side there
_COARSE_PIXELS, _FINE_PIXELS = 30_000, 90_000
# From only the strongest edges to many, at each coarse scale and then at the finest.
_COARSE, _FINE = np.geomspace(3, 1, 7), np.geomspace(1, 0.15, 18)
_MOMENTUM = 0.6  # of each step, taken again: the alternation creeps
_FAINT, _STRAY = 0.05, 0.03  # of the peak, and of the sum
_HAZE = 0.12  # of the peak
_MARGIN = 3
_PLAIN = 0.15


def grown(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """The kernel that grows from a point."""
    pictures = clues.pictures
    if (taps := kernel_of(pictures.planes, pictures.widest)) is not None:
        yield from map(Candidate.free, (taps, _core(taps)))


def from_the_path(clues: Clues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    """The best path, refined by the edges; and halfway between, since they err in other ways."""
    pictures, start = clues.pictures, next(c.planar for c in earlier if c.kind == "path")
    taps = refined(pictures.planes, start, pictures.widest)
    side = max(len(taps), len(start))
    yield from (Candidate.free(some, rung=-1) for some in (taps, _core(taps)))
    yield Candidate.free((parametric.sized(taps, side) + parametric.sized(start, side)) / 2, -2)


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
    taps = _settled(_first(pictures, _FINE_PIXELS), _with_room(taps, widest), _FINE, exact=True)
    return parametric.trimmed(taps)


def refined(pictures: np.ndarray, taps: np.ndarray, widest: int) -> np.ndarray:
    """A kernel that is nearly right, after a few L0 steps at the pictures' own scale."""
    taps = _with_room(parametric.softened(taps, 0.5), widest)
    pictures = _first(pictures, _FINE_PIXELS // 2)
    return parametric.trimmed(_settled(pictures, taps, _FINE[-12:], exact=True))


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


def _core(taps: np.ndarray) -> np.ndarray:
    """The kernel without the haze that a patterned scene leaves, and that pulls it off centre."""
    around = ndimage.gaussian_filter(taps, _RATIO, mode="constant")
    kept = taps * (around > _HAZE * around.max())
    return parametric.trimmed(parametric.centred(_with_room(kept / kept.sum(), len(taps) + 4)))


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
