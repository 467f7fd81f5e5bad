"""A cube's bands: their labels, three of them for false colour, and a pixel to follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from bigcp.report.excerpt import Excerpt

_CHANGED_MORE_THAN = 0.9  # of the pixels


@dataclass(frozen=True)
class Bands:
    """Their wavelengths where the volume states them, or else their indices."""

    dim: str
    places: np.ndarray
    units: str = ""
    words: tuple[str, ...] = ()  # their names, such as those of a Dataset's variables

    @classmethod
    def of(cls, volume: xr.DataArray, dim: str) -> Self:
        for name in ("wavelength", "wavelengths", dim):
            labels = volume.coords.get(name)
            if labels is None or labels.dims != (dim,) or labels.dtype.kind not in "iuf":
                continue
            units = str(labels.attrs.get("units", ""))
            if (units or name.startswith("wave")) and np.isfinite(labels).all():
                return cls(dim, labels.values, units or name)
        words = tuple(map(str, volume[dim].values)) if volume[dim].dtype.kind in "OUT" else ()
        return cls(dim, np.arange(volume.sizes[dim]), words=words)

    @property
    def label(self) -> str:
        return f"{self.dim}, {self.units}" if self.units else self.dim

    def name(self, index: int) -> str:
        place = f" ({self.places[index]:.5g} {self.units})" if self.units else ""
        return f"{self.dim} {index}" + (f" ({self.words[index]})" if self.words else place)


def false_colour(part: Excerpt, sensor: xr.Dataset, bands: Bands) -> list[int]:
    """Red, green and blue: the clearest plane near the middle of each third of the spectrum."""
    at = np.array(part.indices[0])
    clarity = _clarity(part, sensor)
    usable = np.flatnonzero(clarity) if np.count_nonzero(clarity) >= 3 else np.arange(len(at))
    thirds = np.array_split(usable[np.argsort(-1.0 * bands.places[at][usable])], 3)
    middles = (third[len(third) // 4 : len(third) - len(third) // 4] for third in thirds)
    return [int(some[np.argmax(clarity[some])]) for some in middles]


def noisiest(part: Excerpt, sensor: xr.Dataset) -> int:
    """The plane with the most noise for its contrast."""
    clarity = _clarity(part, sensor)
    return int(np.argmin(np.where(clarity > 0, clarity, np.inf)))


def _clarity(part: Excerpt, sensor: xr.Dataset) -> np.ndarray:
    """Each plane's contrast over its noise; 0 if it is bad or empty."""
    noise, bad = (sensor[name].values[part.indices[0]] for name in ("noise", "bad_band"))
    contrast = np.ma.masked_invalid(part.observed).std(axis=(1, 2)).filled(0)
    return np.asarray(contrast * ~bad / np.where(noise > 0, noise, 1))


def telling_pixel(part: Excerpt) -> tuple[int, int] | None:
    """One that changed more than most, and yet is no outlier."""
    change = np.square(np.ma.masked_invalid(part.restored - part.observed)).mean(axis=0)
    if not change.count():
        return None
    ranked = np.argsort(change.filled(np.inf), axis=None)
    row, column = divmod(int(ranked[int(_CHANGED_MORE_THAN * change.count())]), change.shape[1])
    return row, column
