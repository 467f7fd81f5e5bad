"""Evidence for a causal trail in the frame differences of a video.

A power spectrum cannot tell a trail from smooth motion, but the phase can. A sharp scene changes
abruptly and looks much the same played backwards, so its differences are sparsest when the trail's
phase has been undone. An all-pass filter does that and leaves the power, noise included, as it was:
candidates differ in their phase alone.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from bigcp.numerics.estimation.spectra import hann

SHORTEST = 16  # frames
_PADDED = 256
_TILE, _PER_TILE = 8, 12
_CEPSTRUM = 6  # terms of the smooth spectrum that is whitened
_ENDS = 2  # frames at either end that the filter spoils
_QUIET = 0.15  # of a series' rms: less counts as no change
_JUMP = 8.0  # noise levels


def trail(decay: float, length: int) -> np.ndarray:
    """A trail's taps: the present frame and decaying past ones. A decay of 1 is a long exposure."""
    taps = decay ** np.arange(length)
    return np.asarray(taps / taps.sum())


def busiest(block: np.ndarray, most: int) -> np.ndarray:
    """The frame differences of the busiest pixels, a few from each tile, as (time, series)."""
    change = np.diff(block, axis=0)
    change[:, np.isnan(change).any(axis=0)] = 0
    change = np.pad(change, [(0, 0), *((0, -n % _TILE) for n in change.shape[1:])])
    frames, rows, _ = change.shape
    tiles = change.reshape(frames, rows // _TILE, _TILE, -1, _TILE).swapaxes(2, 3)
    tiles = tiles.reshape(frames, -1, _TILE**2)
    best = np.argsort(-np.square(tiles).sum(axis=0), axis=1, kind="stable")[:, :_PER_TILE]
    return strongest(np.take_along_axis(tiles, best[None], 2).reshape(frames, -1), most)


def strongest(series: np.ndarray, most: int) -> np.ndarray:
    energy = np.square(series).sum(axis=0)
    return series[:, np.argsort(-energy, kind="stable")[: min(most, np.count_nonzero(energy))]]


def sparsity(series: np.ndarray, candidates: Sequence[np.ndarray]) -> np.ndarray:
    """Each trail's sparsity: −mean log of the whitened differences' squares, its phase undone."""
    frames = len(series)
    taper = np.sin(np.pi * (np.arange(frames) + 0.5) / frames)[:, None]
    power = (np.abs(fft.rfft(series * taper, _PADDED, axis=0)) ** 2).mean(axis=1)
    cepstrum = fft.irfft(np.log(power + 1e-9 * power.max()))
    cepstrum[_CEPSTRUM : 1 - _CEPSTRUM] = 0
    whiten = np.exp(-fft.rfft(cepstrum).real / 2)
    lags = (np.arange(_ENDS, frames - _ENDS)[:, None] - np.arange(frames)) % _PADDED
    scores = []
    for taps in candidates:
        # The slight decay moves an exposure's zeros off the circle, where the phase is undefined.
        response = fft.rfft(taps * 0.995 ** np.arange(len(taps)), _PADDED)
        undo = fft.irfft(whiten * response.conj() / np.abs(response))[lags].astype(np.float32)
        squares = np.square(undo @ series)
        scores.append(-np.log(squares / squares.mean(axis=0) + _QUIET**2).mean(dtype=np.float64))
    return np.array(scores)


def notch(series: np.ndarray, length: int) -> float:
    """The power where an exposure of this length has its first zero, over that well below it."""
    frames = np.arange(len(series))
    waves = np.exp(2j * np.pi / length * np.outer([1, 0.6], frames)) * hann(len(series))
    at_zero, below = (np.abs(waves @ series) ** 2).sum(axis=1)
    return float(at_zero / max(below, 1e-30))


def echo_odds(series: np.ndarray, decay: float, sigma: float) -> float:
    """The odds of a trail: sudden changes that have its echo, over those with none."""
    before, jump, after = series[:-2], series[1:-1], series[2:]
    sudden = (np.abs(jump) > _JUMP * sigma) & (np.abs(jump) > 2 * np.abs(before))
    ratio = after[sudden] / jump[sudden]
    echoes, stops = (np.count_nonzero(np.abs(ratio - r) < _QUIET) for r in (decay, 0))
    return (echoes + 1) / (stops + 1)
