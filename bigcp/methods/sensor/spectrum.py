"""The noise's spectrum: a small fitted network tells how much of the calm windows' power it is."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.numerics import layers
from bigcp.numerics.estimation import calm
from bigcp.numerics.estimation.calm import Calm, by_ring
from bigcp.numerics.holes import filled, without_flats

FILE = Path(__file__).with_name("spectrum.npz")
_WINDOWS = 6000
_MOST_SPECTRA = 24
_LEAST = 1e-4  # of the range


class Evidence(NamedTuple):
    """Levels are logarithms of powers."""

    inputs: np.ndarray
    floor: np.ndarray  # in each ring
    white: np.ndarray  # in the quietest directions, for each ring alike

    @classmethod
    def of(cls, found: Calm, white: float, step: float, is_cube: bool) -> Self:
        floor = np.log(by_ring(found.floor) + _LEAST**2)
        table, usual = np.logaddexp(found.table, 2 * np.log(_LEAST)), floor.mean()
        levels = 2 * np.log(np.hypot([white, step], _LEAST))
        sizes = np.log([found.count, found.depth])
        parts = (table - floor).ravel(), floor - usual, found.unevenness, levels - usual
        inputs = np.concatenate([*parts, sizes / 2, [usual / 4 + 2, is_cube, step > 0]])
        return cls(np.arcsinh(inputs, dtype=np.float32), floor, np.full_like(floor, levels[0]))


class Network(layers.Fitted):
    def predict(self, evidence: Evidence) -> np.ndarray:
        """The noise's power in each ring."""
        each = [forward(fit, evidence) for fit in self.fits()]
        return np.asarray(np.exp(np.mean(each, axis=0)))


def forward(
    weights: Mapping[str, np.ndarray], evidence: Evidence, xp: ModuleType = np
) -> np.ndarray:
    """One fit's logarithms of the noise: between the floor and the white level, shifted."""
    share, shift = xp.split(layers.perceptron(weights, evidence.inputs, xp), 2, axis=-1)
    blend = evidence.white + (1 + xp.tanh(share)) / 2 * (evidence.floor - evidence.white)
    return blend + shift  # type: ignore[no-any-return]


def calm_windows(sample: Sample, is_cube: bool) -> Calm | None:
    """None if the sample has too few whole windows."""
    if min(sample.shape[1:]) < calm.SIDE:
        return None
    return sample.pool(partial(_windows, is_cube=is_cube, most=_WINDOWS // len(sample)), _calm)  # type: ignore[no-any-return]


def measure(found: Calm, white: float, step: float, is_cube: bool) -> np.ndarray:
    """The noise's power at each of a window's 8 × 8 cosines. ``white`` is Liu's estimate of it."""
    evidence = Evidence.of(found, white, step, is_cube)
    noise, radii = Network.load(FILE).predict(evidence), by_ring(calm.RADIUS)

    def between(levels: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.interp(calm.RADIUS, radii, levels)))

    # Where the floor is noise, so is the way in which it changes with the direction.
    smooth, floor = between(np.log(noise)), between(evidence.floor)
    own = np.where(calm.RADIUS > 0, (found.floor + _LEAST**2) / floor, 1)
    power = smooth * own.clip(1 / 4, 4) ** np.minimum(smooth / floor, 1) ** 2
    return np.asarray(power * between(np.log(noise / by_ring(power))))


def _calm(parts: list[np.ndarray]) -> Calm | None:
    cosines = np.concatenate(parts)
    return Calm.of(cosines) if len(cosines) >= calm.FEWEST else None


def _windows(block: np.ndarray, is_cube: bool, most: int) -> np.ndarray:
    if is_cube:
        return calm.windows(_without_spectra(filled(block, (1, 3, 3), rounds=1)), most)
    return calm.windows(without_flats(block), most)


def _without_spectra(cube: np.ndarray) -> np.ndarray:
    """A cube without its main PCA spectra, in which the bands' levels have put quick changes."""
    count = min(len(cube) // 3, _MOST_SPECTRA)
    pixels = cube.reshape(len(cube), -1)
    absent = np.isnan(pixels).all(axis=1, keepdims=True)
    pixels = np.where(absent, 0, pixels)
    whole = np.nan_to_num(pixels * ~np.isnan(pixels).any(axis=0)).astype(np.float64)
    if len(whole) <= whole.shape[1]:
        main = np.linalg.eigh(whole @ whole.T)[1][:, len(whole) - count :]
    else:  # the same spectra, from the smaller of the two products
        main = np.linalg.qr(whole @ np.linalg.eigh(whole.T @ whole)[1][:, -count:])[0]
    rest = (pixels - main @ (main.T @ pixels)).astype(np.float32)
    pixels = rest * np.float32(np.sqrt(len(cube) / (len(cube) - main.shape[1])))
    return np.where(absent, np.nan, pixels).reshape(cube.shape)
