"""An offset for each detector element: each column of each band, or each column of every frame.

The mean along a line holds the scene's profile and the line's offset. Offsets are white, from line
to line and from band to band, where the scene has few spectra and little at high frequencies. So a
Wiener filter in the scene's spectra and in cosines along the profile parts the two.
"""

from base64 import b64decode, b64encode
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import fft, ndimage

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor import band_groups
from bigcp.methods.sensor.levels import MANY_BANDS
from bigcp.methods.sensor.lines import SHORTEST, along_last
from bigcp.numerics import chance
from bigcp.numerics.holes import filled, known_mean

_ROUNDS = 5
_SMOOTHING = 15  # frequencies
_CHANCE = 1.8  # a smoothed power below this, in units of the stripes', shows no scene
TALLEST, _ROAD = 3.5, 2.5  # deviations: a line that stands out further, or in many bands, is scene
# Offsets are believed where two halves of the picture agree on them, beyond chance.
AGREEMENT, _SIGNIFICANCE = 0.33, 4.0
_WHITENESS = 0.5
_LEAST = 0.05  # of a band's power that the filter passes, and of the median band's size
_GROUP = 8  # lines


@dataclass(frozen=True, eq=False)
class Stripes:
    axis: int
    offsets: np.ndarray  # (bands or 1, lines), in the sensor's scaled units

    @classmethod
    def learn(cls, strips: Sample, axis: int, is_cube: bool) -> Self | None:
        """The stripes that these strips show, if any. NaN marks all that is no measurement."""
        if is_cube and strips.shape[0] >= MANY_BANDS:
            each, half = partial(_cube_sums, axis=axis), len(strips) // 2
            halves = np.array([strips[:half].sum(each), strips[half:].sum(each)])
            spans = band_groups.groups(strips.shape[0])
            width = max(span.stop - span.start for span in spans)
            offsets = np.vstack([_in_cube(*np.split(halves[:, s], [-width], 2)) for s in spans])
        elif len(strips) * strips.shape[3 - axis] < 2 * SHORTEST:
            return None  # so short a line may lie along a wall
        else:
            offsets = strips.pool(partial(_group_steps, axis=axis, is_cube=is_cube), _in_pictures)
        if not offsets.any():
            return None
        # As it will be once it is stored, so that every way to run gives the same result.
        return cls.from_dict(cls(axis, offsets).to_dict())

    def of(self, corner: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
        """The stripes' offsets in the block at ``corner``, to broadcast over it."""
        first = corner[self.axis]
        return along_last(self.offsets[:, None, first : first + shape[self.axis]], self.axis)

    def to_dict(self) -> dict[str, Any]:
        """The stripes as JSON, in base-64 half precision: there may be a million elements."""
        unit = float(np.abs(self.offsets).max())
        packed = b64encode((self.offsets / unit).astype("<f2").tobytes()).decode()
        return {"axis": self.axis, "bands": len(self.offsets), "unit": unit, "offsets": packed}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        offsets = np.frombuffer(b64decode(stored["offsets"]), "<f2").astype(np.float32)
        return cls(stored["axis"], stored["unit"] * offsets.reshape(stored["bands"], -1))


def _cube_sums(strip: np.ndarray, axis: int) -> np.ndarray:
    """Each band's summed steps from line to line, their counts, and its row of the scatter."""
    values = along_last(filled(strip, (1, 3, 3), rounds=1), axis).astype(np.float64)
    missing = np.isnan(values)
    absent = missing.all(axis=(1, 2))
    # Every band is summed over the same pixels, or the scene would leave its spectra.
    values[:, missing[~absent].any(axis=0)] = np.nan
    steps = np.diff(values, axis=2)
    changes = np.nan_to_num(np.diff(values, axis=1)).reshape(len(values), -1)  # hold no offset
    known = ~np.isnan(steps)
    return np.hstack(
        [steps.sum(axis=1, where=known), known.sum(axis=1), band_groups.scatter(changes)]
    )


def _in_cube(steps: np.ndarray, scatters: np.ndarray) -> np.ndarray:
    """The offsets in one group of bands, from the sums over each half of the strips."""
    bands = steps.shape[1]
    sums, counts = np.split(steps, 2, axis=2)
    scatter, offsets = scatters[..., :bands].sum(axis=0), np.zeros((bands, sums.shape[2] + 1))
    used, seen = counts.any(axis=(0, 2)), np.flatnonzero(counts.any(axis=(0, 1)))
    if used.sum() < MANY_BANDS or len(seen) < _SMOOTHING:
        return offsets
    span = slice(seen[0], seen[-1] + 1)
    sums, counts = sums[:, used, span], counts[:, used, span]
    whole = _profile(sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1))
    stripes_of = _cube_filter(whole, scatter[np.ix_(used, used)])
    one, other = (np.diff(stripes_of(_profile(half))) for half in sums / np.maximum(counts, 1))
    found = stripes_of(whole)
    # A line that stands out in many bands at once is a road of a material that is nowhere else.
    roads = ndimage.binary_dilation(_tallness(found) > _ROAD, iterations=2)
    both = counts.all(axis=(0, 1)) & ~roads[1:] & ~roads[:-1]
    trust = _trust(one[:, both], other[:, both])
    offsets[used, seen[0] : seen[-1] + 2] = found * trust[:, None] * ~roads
    return offsets


def _tallness(offsets: np.ndarray) -> np.ndarray:
    """Each line's offset over that of the other lines, in the bands where it is larger."""
    return np.asarray(np.quantile(np.abs(offsets) / np.sqrt(_white_power(offsets)), 0.7, axis=0))


def _cube_filter(profile: np.ndarray, scatter: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The Wiener filter for a cube's stripes, learnt by turns with their size in each band."""
    sizes, waves = np.ones((len(profile), 1)), fft.dct(profile, norm="ortho")
    for _ in range(_ROUNDS):
        spectra = np.linalg.eigh(scatter / (sizes * sizes.T))[1]
        parts = spectra.T @ (waves / sizes)
        gains = _gains(parts, _white_power(parts.ravel()))
        into, back = spectra.T / sizes.T, spectra * sizes
        passed = np.square(spectra) @ gains.mean(axis=1, keepdims=True)
        power = np.square(back @ (gains * parts)).mean(axis=1, keepdims=True)
        sizes = np.sqrt(power / np.maximum(passed, _LEAST))
        sizes = np.maximum(sizes, _LEAST * np.median(sizes) + 1e-30)
    return lambda p: fft.idct(back @ (gains * (into @ fft.dct(p, norm="ortho"))), norm="ortho")


def _group_steps(strip: np.ndarray, axis: int, is_cube: bool) -> np.ndarray:
    """The mean step from line to line in parts of a strip, as (groups, bands or 1, steps)."""
    steps, over = np.diff(along_last(strip, axis), axis=2), (1,) if is_cube else (0, 1)
    groups = np.array_split(steps, max(steps.shape[1] // _GROUP, 1), axis=1)
    means = [known_mean(group, over) for group in groups]
    return np.array(means).reshape(len(groups), -1, steps.shape[2])


def _in_pictures(parts: list[np.ndarray]) -> np.ndarray:
    """The stripes' offsets, from median steps, which drop edges that do not span the picture."""
    groups = np.ma.masked_invalid(np.concatenate(parts))
    steps, one, other = (
        np.ma.median(some, axis=0).filled(0) for some in (groups, *np.array_split(groups, 2))
    )
    waves = fft.dct(_profile(steps), norm="ortho")
    *_, high, highest = map(_white_power, np.array_split(waves, 4, axis=1))
    power = (high + highest) / 2
    offsets = fft.idct(_gains(waves, power) * waves, norm="ortho")
    # By their signs, so that a few tall edges count for no more than any other line.
    trust = _trust(*(np.sign(np.diff(half)) for half in (one, other)))[:, None]
    tallest = TALLEST * np.sqrt(power) * (trust > 0) * (highest > _WHITENESS * high)
    return np.asarray(offsets.clip(-tallest, tallest))


def _profile(steps: np.ndarray) -> np.ndarray:
    profile = np.pad(steps.cumsum(axis=-1, dtype=np.float64), [(0, 0), (1, 0)])
    return np.asarray(profile - profile.mean(axis=-1, keepdims=True))


def _white_power(waves: np.ndarray) -> np.ndarray:
    return np.asarray(np.median(np.square(waves), axis=-1, keepdims=True) * chance.MAD**2 + 1e-30)


def _gains(waves: np.ndarray, stripes: np.ndarray) -> np.ndarray:
    """The stripes' share of each wave. A mean of roots lets a strong wave hide fewer weak ones."""
    roots = ndimage.uniform_filter1d(np.sqrt(np.abs(waves) / np.sqrt(stripes)), _SMOOTHING)
    power = (roots / chance.MEAN_ROOT) ** 4
    return np.asarray(1 / np.maximum(power - _CHANCE + 1, 1))


def _trust(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The trust in each row's stripes: the share of two halves' mean that is common; or 0."""
    sizes = np.sqrt(np.square(one).sum(axis=1) * np.square(other).sum(axis=1)) + 1e-30
    common = ((one * other).sum(axis=1) / sizes).clip(0, 1)
    least = max(AGREEMENT, _SIGNIFICANCE / np.sqrt(max(one.shape[1], 1)))
    return np.where(common > least, 2 * common / (1 + common), 0)
