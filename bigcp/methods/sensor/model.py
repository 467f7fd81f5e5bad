"""The sensor as one object, through which everything else sees the data."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from bigcp.methods.sensor import uneven
from bigcp.methods.sensor.blanks import Marks
from bigcp.methods.sensor.correlation import Grain
from bigcp.methods.sensor.drift import Drift
from bigcp.methods.sensor.growth import Photons, Rice
from bigcp.methods.sensor.lines import Lines
from bigcp.methods.sensor.repeats import Repeats
from bigcp.methods.sensor.spikes import Spikes
from bigcp.methods.sensor.stripes import Stripes
from bigcp.numerics import chance
from bigcp.numerics.fidelity import jitter
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.holes import filled, grown, known_mean
from bigcp.numerics.parts import Observation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import MOST_ITERATIONS

Corner = tuple[int, ...]  # where a block starts in the volume
_CODEC_HARM = 1.9  # over that of white noise: its errors are coarse, and lie at the edges
_LEAST_DARK = 0.05  # photons²: the variance where there is no light
_CLEANEST = 3e-4  # of the range: no kernel is known better


@dataclass(frozen=True, eq=False)
class Reading:
    """A block as the sensor reads it for the solver, and masks of what was left out."""

    values: np.ndarray  # scaled and without stripes; NaN for all that is no measurement
    blank: np.ndarray  # missing voxels too
    defective: np.ndarray
    saturated: np.ndarray
    kept: np.ndarray  # the voxels that come back as they were
    at_least: np.ndarray | None  # like ``values``, with only the saturated voxels
    stripes: list[np.ndarray]  # those to put back; each broadcasts over the block
    units: np.ndarray  # the sensor's, for each plane

    def part(self, planes: slice) -> Self:
        """The reading of some of the planes."""
        arrays = {n: a[planes] for n, a in vars(self).items() if isinstance(a, np.ndarray)}
        stripes = [np.broadcast_to(offsets, self.values.shape)[planes] for offsets in self.stripes]
        return replace(self, **arrays, stripes=stripes)


@dataclass(frozen=True, eq=False)
class Sensor:
    """The data's noise and faults. A scaled value, about 0 to 1, is (data − offset) / ``units``.

    ``sigma`` is the rms of the noise in those units, which is the same for every band.
    """

    offset: float = 0.0
    scale: float = 1.0
    sigma: float = 0.0
    levels: np.ndarray | None = None
    bad_bands: tuple[int, ...] = ()
    marks: Marks = field(default_factory=Marks)
    lines: tuple[Lines, ...] = ()
    spikes: Spikes | None = None
    stripes: tuple[Stripes, ...] = ()
    drifts: tuple[Drift, ...] = ()
    photons: Photons | None = None
    rice: Rice | None = None
    grain: Grain | None = None
    lossy: bool = False  # hardly more noise than rounding: a codec may have made the rest its own
    errors: float = 0.0  # the rms of the noise and a codec's errors. Only learning needs it
    first_field: int | None = None
    keep_defects: bool = False
    is_labels: bool = False  # the whole volume holds classes, and no measurement
    repeats: Repeats = field(default_factory=Repeats)
    by_place: str = ""  # the noise is measured again by place: in all "planes", or in a "cube"

    @property
    def units(self) -> np.ndarray:
        """The size of one scaled unit in the data's units, to broadcast over a block."""
        return np.reshape(self.scale * (1.0 if self.levels is None else self.levels), (-1, 1, 1))

    @property
    def noise(self) -> float:
        """The noise's rms in the data's units, over the bands that are not bad."""
        levels = np.delete(self.units, self.bad_bands) if self.levels is not None else self.units
        return self.sigma * float(np.sqrt(np.mean(levels**2)))

    @property
    def kind(self) -> str:
        """Of the noise."""
        kinds = {"speckle": self.photons and self.photons.square, "photon": self.photons}
        kinds |= {"Rician": self.rice, "correlated": self.grain}  # type: ignore[dict-item]
        return next((kind for kind, part in kinds.items() if part), "white")

    @property
    def by_band(self) -> bool:
        """Whether the sensor knows the planes by index, so that a block must hold them all."""
        own_lines = any(band >= 0 for lines in self.lines for band, _ in lines.dead)
        own_stripes = any(len(stripes.offsets) > 1 for stripes in self.stripes)
        return self.levels is not None or bool(self.bad_bands) or own_lines or own_stripes

    @property
    def reach(self) -> np.ndarray:
        """How far from a voxel the values lie that decide how it is read."""
        spikes = self.spikes.reach if self.spikes else (0, 0, 0)
        drifts = (drift.reach for drift in self.drifts)
        return np.asarray(np.sum([self.marks.reach, spikes, *drifts], axis=0))

    @property
    def arrays(self) -> int:
        """The count of float32 arrays in a reading: values, masks, lower bounds, kept stripes."""
        return 2 + 2 * (self.marks.ceiling is not None) + len(self.drifts) * self.keep_defects

    def read(self, block: np.ndarray, corner: Corner = (0, 0, 0)) -> Reading:
        blank, defective = self.marks.blanks(block) | ~np.isfinite(block), self.marks.defects(block)
        blank[slice(None) if self.is_labels else list(self.bad_bands)] = True
        for lines in self.lines:
            lines.mark(blank, defective, corner)
        defective &= ~blank
        with np.errstate(over="ignore"):  # a fill may be beyond float32
            values = self.scaled(block)
        values[blank | defective] = np.nan
        stripes = self._unstripe(values, corner)
        if self.spikes:
            spikes = self.spikes.find(filled(values, (1, 3, 3), rounds=1)) & ~blank
            defective |= spikes
            values[spikes] = np.nan
        saturated, at_least = np.zeros(block.shape, bool), None
        if self.marks.ceiling is not None:
            saturated = (block == self.marks.ceiling) & ~blank & ~defective
            at_least = np.where(saturated, values, np.nan)
            values[saturated] = np.nan
        if self.rice:
            values -= self.rice.floor(values)
        kept = blank | defective | saturated if self.keep_defects else blank
        units = np.broadcast_to(self.units, (len(block), 1, 1))
        return Reading(values, blank, defective, saturated, kept, at_least, stripes, units)

    def _unstripe(self, values: np.ndarray, corner: Corner) -> list[np.ndarray]:
        """Subtract the stripes in place, and return their offsets if they are to be put back."""
        taken = [stripes.of(corner, values.shape) for stripes in self.stripes]
        for offsets in taken:
            values -= offsets
        for drift in self.drifts:
            taken.append(drift.of(values))
            values -= taken[-1]
        return taken if self.keep_defects else []

    def write(
        self, sharp: np.ndarray, block: np.ndarray, reading: Reading, gain: float
    ) -> np.ndarray:
        """The restored block in the data's units, for a kernel whose sum is ``gain``."""
        for offsets in reading.stripes:
            sharp = sharp + offsets
        units = (reading.units / gain).astype(block.dtype)
        restored = np.multiply(sharp, units, dtype=block.dtype)
        restored += self.offset / gain
        np.copyto(restored, block, where=reading.kept)
        return restored

    def scaled(self, block: np.ndarray) -> np.ndarray:
        out = np.empty(block.shape, np.float32)
        np.subtract(block, self.offset, out=out, casting="same_kind")
        out /= self.units.astype(np.float32)
        return out

    def observation(
        self,
        values: np.ndarray,
        at_least: np.ndarray | None = None,
        corner: Corner = (0, 0, 0),
        sharpness: float = uneven.UNKNOWN,
    ) -> Observation:
        """The values of a reading, with what a solver must know of their noise."""
        spread = self._spread(values)
        if (around := self.levels_around(values, corner, spread, sharpness)) is not None:
            spread = around if spread is None else around * spread
        levels = None if self.levels is None else self.levels.astype(np.float32)[:, None, None]
        grain = self.grain.at if self.grain else None
        seen = Observation(values, self.sigma, spread, at_least, self.coherence, levels)
        return replace(seen, grain=grain, corner=corner)

    def _spread(self, values: np.ndarray) -> np.ndarray | None:
        """The noise at each voxel over its rms, by the law of growth."""
        if not self.photons:
            return None
        deviation = self.photons.deviation(self.brightness(values))
        return np.nan_to_num(deviation / np.float32(self.sigma), nan=1.0)

    def levels_around(
        self,
        values: np.ndarray,
        corner: Corner,
        spread: np.ndarray | None = None,
        sharpness: float = uneven.UNKNOWN,
    ) -> np.ndarray | None:
        """The noise around each voxel over the usual one; None if it is that everywhere."""
        if not self.by_place or self.repeats.is_mapped:
            return None
        spread = self._spread(values) if spread is None else spread
        usual = self.sigma if spread is None else np.broadcast_to(self.sigma * spread, values.shape)
        is_white = not (self.grain or self.lossy)
        return uneven.levels(values, corner, usual, self.by_place == "cube", is_white, sharpness)

    def below(self, values: np.ndarray, corner: Corner, most: float = chance.LOUD) -> np.ndarray:
        """The values, with NaN where the noise is over so many times the usual one."""
        found = self.levels_around(values, corner)
        return values if found is None else np.where(found > most, np.nan, values)

    def usual(self, block: np.ndarray, corner: Corner) -> np.ndarray:
        """The values to learn from: those of a reading that have the usual noise.

        At its rim a saturated area is hardly above the ceiling, and nearer to it than to any fill.
        """
        reading = self.read(block, corner)
        values = reading.values
        if reading.at_least is not None:
            values = np.where(
                reading.saturated & grown(~np.isnan(values)), reading.at_least, values
            )
        return self.below(values, corner)

    def likelihood(self, floor: float, kept: float = 1.0) -> PoissonGaussian:
        """The Poisson–Gaussian likelihood of this sensor's noise, for light above this floor."""
        gain, dark = 0.0, self.sigma**2
        if law := self.photons:
            gain, dark = law.gain, max(law.gain * floor + law.base, _LEAST_DARK * law.gain**2)
        return PoissonGaussian(floor, gain, max(dark, _CLEANEST**2), kept)

    def brightness(self, values: np.ndarray) -> np.ndarray:
        """The signal that noise grows with: the values, or a pixel's mean if bands have levels."""
        return values if self.levels is None else known_mean(values, 0)[None]

    def noise_through(self, taps: Taps) -> float:
        """The level of white noise that this kernel would pass as much of."""
        return self.sigma * (self.grain.gain(taps) if self.grain else 1.0)

    def most_iterations(self, taps: Taps) -> int:
        """Of a solver that undoes this kernel."""
        return jitter.most_iterations(taps) if self.repeats.is_mapped else MOST_ITERATIONS

    @property
    def coherence(self) -> float:
        """How much more of the noise a wide mean keeps than it would of white noise."""
        return float(self.grain.power[0, 0]) if self.grain else 1.0

    def under(self, taps: Taps) -> Self:
        """With the white noise that does as much harm as a codec's errors, once this is undone."""
        harm = _CODEC_HARM * (1 - min(taps.normalised().norm(), 1) ** 2)
        excess = harm**2 * (self.errors**2 - self.sigma**2)
        return replace(self.plus_white(excess), errors=0.0) if excess > 0 else self

    def plus_white(self, variance: float) -> Self:
        total = self.sigma**2 + variance
        photons = self.photons and self.photons.plus(variance)
        grain = self.grain and self.grain.mixed(variance / total)
        return replace(self, sigma=float(np.sqrt(total)), photons=photons, grain=grain)

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in _PARTS}
        return {
            **{name: value for name, value in vars(self).items() if name != "errors"},
            **{name: part and asdict(part) for name, part in parts.items()},
            "levels": None if self.levels is None else self.levels.tolist(),
            "grain": self.grain and self.grain.power.tolist(),
            "lines": [asdict(lines) for lines in self.lines],
            "drifts": [asdict(drift) for drift in self.drifts],
            "stripes": [stripes.to_dict() for stripes in self.stripes],
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """The sensor from its stored form. A part that is not stored takes its default."""
        readers: dict[str, Any] = {
            **{name: lambda part, kind=kind: kind(**part) for name, kind in _PARTS.items()},
            "levels": np.array,
            "grain": lambda power: Grain(np.array(power)),
            "lines": lambda parts: tuple(Lines(**part) for part in parts),
            "drifts": lambda parts: tuple(Drift(**part) for part in parts),
            "stripes": lambda parts: tuple(map(Stripes.from_dict, parts)),
        }
        known = {name: part for name, part in stored.items() if part is not None}
        return cls(**{n: readers[n](part) if n in readers else part for n, part in known.items()})


_PARTS = {"marks": Marks, "spikes": Spikes, "photons": Photons, "rice": Rice, "repeats": Repeats}
TYPICAL = Sensor(sigma=0.01)  # to plan with, before anything is learnt
