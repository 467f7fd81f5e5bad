"""Whether three channels show one scene through one blur, and how much detail their colour has."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import fft

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.learn import step_of
from bigcp.numerics.estimation import noise
from bigcp.numerics.operators import colour

_PATCHES, _FRAMES, _SMALLEST = 12_000, 4, 16
_RINGS = np.append(0.02, 0.5 / np.sqrt(2) ** np.arange(7, -1, -1))  # cycles per pixel
_CLEAR = 8.0  # times the power of the finest ring: there the scene outweighs the noise
_MOST_COLOUR = 0.5  # of the brightness's power. Unrelated channels have 2
_SAME_BLUR, _SAME_NOISE = 1.3, 1.6
_EMPTY = 0.25  # of the brightness's power in the finest rings


@dataclass(frozen=True)
class Likeness:
    step: float  # between the data's values, or 0
    spectra: np.ndarray  # (ring, channel, channel): the mean cross power
    levels: np.ndarray  # the noise of the three channels, the brightness and the two differences

    @classmethod
    def of(cls, sample: Sample) -> Self | None:
        """Three channels' likeness; None if blocks are too small, or the channels' holes differ."""
        if min(sample.shape[1:]) < _SMALLEST or any(sample.collect(_has_own_holes)):
            return None
        step, shape = float(np.median(sample.collect(step_of))), noise.patch_shape(sample.shape)
        patches = partial(_patches, shape=shape, most=_PATCHES // len(sample))
        variances = sample.pool(patches, partial(_variances, shape=shape))
        spectra = sample.sum(_cross_power)
        if not (variances.all() and spectra.any()):
            return None
        return cls(step, spectra, np.sqrt(np.maximum(variances, step**2 / 12)))

    @property
    def _powers(self) -> np.ndarray:
        """The power in each ring of frequencies: of the luma, and of both chromas together."""
        power = np.einsum("ac,rcd,ad->ar", colour.MIX, self.spectra, colour.MIX)
        return np.array([power[0], power[1] + power[2]])

    @property
    def _clear(self) -> np.ndarray:
        light = self._powers[0]
        return np.flatnonzero((light > _CLEAR * light[-1]) | (np.arange(len(light)) < 2))

    @property
    def is_one_scene(self) -> bool:
        """Whether most fine detail is the same in all channels."""
        luma, chroma = self._powers[:, self._clear[1:]]
        return bool((chroma < _MOST_COLOUR * luma).any())

    def noise_ratios(self, uneven: bool) -> list[float]:
        """The three channels' and both chromas' noise over the luma's; none if theirs is unlike.

        Quiet patches show only the least of ``uneven`` noise, so that is read in the finest ring.
        """
        rows = np.vstack([np.eye(3), colour.MIX])
        levels = np.sqrt(np.diag(rows @ self.spectra[-1] @ rows.T)) if uneven else self.levels
        alike = levels[:3].max() < _SAME_NOISE * levels[:3].min()
        return list((np.delete(levels, 3) / levels[3]).tolist()) if alike else []

    @property
    def is_one_blur(self) -> bool:
        """Whether the channels share a blur: each one's share of finer detail nears a third."""
        shares = self.spectra[self._clear].sum(axis=2)
        shares = 3 * shares / shares.sum(axis=1, keepdims=True)
        low, high = np.minimum(shares[0], 1) / _SAME_BLUR, np.maximum(shares[0], 1) * _SAME_BLUR
        return bool(((shares >= np.minimum(low, shares[0])) & (shares <= high)).all())

    @property
    def is_subsampled(self) -> bool:
        """Whether the chroma is subsampled, as in most video: its top octave lacks even noise."""
        light, colour = self._powers[:, -2:].sum(axis=1)
        return bool(colour < _EMPTY * 2 * light)


def _has_own_holes(block: np.ndarray) -> bool:
    missing = np.isnan(block)
    return bool((missing != missing[0]).any())


def _patches(block: np.ndarray, shape: tuple[int, ...], most: int) -> np.ndarray:
    """A block's patches as (channel, patch, sample), without those in which nothing changes."""
    rows = np.array([noise.patches(channel, shape, most) for channel in block])
    return np.asarray(rows[:, np.ptp(rows, axis=2).any(axis=0)])


def _variances(parts: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    rows = np.concatenate(parts, axis=1)
    rows = rows - rows.mean(axis=2, keepdims=True)
    return np.array([noise.level(r, shape) or 0 for r in (*rows, *colour.mixed(colour.MIX, rows))])


def _cross_power(block: np.ndarray) -> np.ndarray:
    frames = block[:, :: -(-block.shape[1] // _FRAMES)]
    frames = frames[:, ~np.isnan(frames).any(axis=(0, 2, 3))]
    height, width = frames.shape[2:]
    window = np.outer(np.hanning(height), np.hanning(width))
    waves = fft.rfft2((frames - frames.mean(axis=(2, 3), keepdims=True)) * window)
    ring = np.digitize(np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)), _RINGS)
    parts = (waves[:, :, ring == n].reshape(3, -1) for n in range(1, len(_RINGS)))
    counts = np.bincount(ring.ravel(), minlength=len(_RINGS))[1:].clip(1)
    return np.array([(w @ w.conj().T).real / n for w, n in zip(parts, counts, strict=False)])
