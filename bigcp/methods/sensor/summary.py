"""What the sensor found, as a few numbers to store and as sentences."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.model import Corner, Sensor

_LISTED = 6
_NOTABLE = 0.02


@dataclass(frozen=True)
class Summary:
    """The sensor's findings, in the data's units. Lists have one entry, or one for each band."""

    noise: list[float]
    kind: str = "white"
    stripes: list[float] = field(default_factory=lambda: [0.0])  # rms
    # Shares of the sample's voxels.
    blank: float = 0.0
    defective: float = 0.0
    saturated: float = 0.0
    unexplained: float = 0.0
    dead_elements: int = 0
    bad_bands: list[int] = field(default_factory=list)
    interlaced: bool = False
    mended: bool = False  # the defects and the stripes are gone from the result
    filled: int = 0  # the number of the sample's voxels that were filled in
    classes: list[int] = field(default_factory=list)  # the bands that hold flags or classes
    is_labels: bool = False
    coarse: list[int] = field(default_factory=list)  # the bands that repeat their samples
    held: float = 0.0  # the share of the planes that repeat the one before
    is_mapped: bool = False  # by nearest neighbour
    loud: float = 0.0  # the share of the sample that is far noisier than the rest

    def findings(self) -> list[str]:
        """The sensor's findings, in a few words each."""
        fate = "mended" if self.mended else "kept"
        found = {
            f"{self.kind} noise": True,
            "a level for each band": len(set(self.noise)) > 1,
            "interlaced": self.interlaced,
            f"{_percent(self.blank)} blank": self.blank,
            f"{len(self.bad_bands)} bad bands": self.bad_bands,
            f"{len(self.classes)} bands of classes": self.classes,
            f"{len(self.coarse)} coarse bands": self.coarse,
            f"{_percent(self.held)} of the planes repeated": self.held,
            "a nearest-neighbour grid": self.is_mapped,
            f"{_percent(self.loud)} noisier": self.loud > _NOTABLE,
            "labels": self.is_labels,
            f"stripes {fate}": any(self.stripes),
            f"{_percent(self.defective)} defective, {fate}": self.defective or self.dead_elements,
            f"{_percent(self.saturated)} saturated, {fate}": self.saturated,
        }
        return [words for words, holds in found.items() if holds]

    def notes(self) -> list[str]:
        filled = "filled from the restored scene" if self.mended else "kept as they were"
        count = self.dead_elements
        dead = f", {count} dead detector element{'s' * (count > 1)} among them" if count else ""
        listed = _listed(self.bad_bands)
        by_band = len(set(self.noise)) > 1
        notes = {
            _KINDS.get(self.kind, ""): self.kind in _KINDS,
            f"The noise differs by band, from {min(self.noise):.3g} to {max(self.noise):.3g}, so "
            "each band was weighed by its own; the level given is their rms.": by_band,
            "The video is interlaced. Each field was restored at its own time, and the result is "
            "interlaced too.": self.interlaced,
            f"Blank areas, such as a mask or bars ({_percent(self.blank)} of the sample), were "
            "left out of the fit and are unchanged.": self.blank,
            f"The bands that the file marks as bad (at the indices {listed}) were left out of the "
            "fit and are unchanged.": self.bad_bands,
            f"The bands that hold flags or classes (at the indices {_listed(self.classes)}) were "
            "left out of the fit and are unchanged.": self.classes,
            f"Some bands (at the indices {_listed(self.coarse)}) repeat the samples of a coarser "
            "grid. Each was restored on that grid, and is repeated as before.": self.coarse,
            f"{_percent(self.held)} of the planes repeat the one before, as held frames do. Each "
            "picture was restored once, and is repeated as before.": self.held,
            "The pixels were put on this grid by nearest neighbour, so each is a little off its "
            "place. That limits the sharpening; restore before mapping if you can.": self.is_mapped,
            f"Some shots, dates or scenes ({_percent(self.loud)} of the sample) are far noisier "
            "than the level given, and were weighed by their own.": self.loud > _NOTABLE,
            "The volume holds labels or flat graphics, which no lens has blurred, so it is "
            "unchanged.": self.is_labels,
            f"Stripes of up to {max(self.stripes):.3g} rms were "
            + ("removed." if self.mended else "left out of the fit, and kept."): any(self.stripes),
            f"Defective voxels ({_percent(self.defective)} of the sample{dead}) were left out of "
            f"the fit and {filled}.": self.defective or self.dead_elements,
            f"Saturated voxels ({_percent(self.saturated)} of the sample) were taken to be at "
            f"least as bright as they read, and {filled}.": self.saturated,
            f"Filled in: {self.filled:,} of the sample's voxels. result.mended marks all that "
            "were, in the whole volume.": self.filled,
            f"No scene explains {_percent(self.unexplained)} of the sample through this kernel, as "
            "with a caption added later. Such places were left as they were.": self.unexplained,
        }
        return [note for note, holds in notes.items() if holds]


_KINDS = {
    "photon": "The noise grows with the signal, as photon noise does, so it was treated as "
    "Poisson-Gaussian; the level given is its rms.",
    "speckle": "The noise is a share of the signal, as speckle is; the level given is its rms.",
    "Rician": "The noise is Rician, as in a magnitude MRI, so the floor that it adds to dark "
    "parts was removed.",
    "correlated": "The noise is correlated within each plane, as grain is; the level given is "
    "its rms.",
    "codec": "The data hold errors like a codec's, which were treated as noise; the level given "
    "is that of white noise which does as much harm.",
}


def of(sensor: Sensor, raw: Sample, is_cube: bool, marked: tuple[int, ...]) -> Summary:
    """``marked`` are the bands that the file calls bad."""
    counts = raw.placed(partial(_counts, sensor=sensor)).sum(np.asarray)
    blank, loud, defective, saturated = (counts[1:] / max(counts[0], 1)).tolist()
    units = np.broadcast_to(sensor.units.ravel(), raw.shape[0] if is_cube else 1)
    power = sum(np.square(stripes.offsets).mean(axis=1) for stripes in sensor.stripes)
    power += sum(drift.size**2 for drift in sensor.drifts)
    coarse = [some.band for some in sensor.repeats.coarse]
    return Summary(
        noise=(sensor.sigma * units).tolist(),
        kind=sensor.kind,
        stripes=(np.sqrt(power) * units).tolist(),
        blank=blank,
        defective=defective,
        saturated=saturated,
        dead_elements=sum(len(lines.dead) for lines in sensor.lines),
        bad_bands=[band for band in sensor.bad_bands if band in marked],
        classes=[band for band in sensor.bad_bands if band not in (*marked, *coarse)],
        coarse=coarse,
        held=1 - sensor.repeats.fresh,
        is_mapped=sensor.repeats.is_mapped,
        loud=loud,
        is_labels=sensor.is_labels,
        interlaced=sensor.first_field is not None,
        mended=not sensor.keep_defects,
        filled=0 if sensor.keep_defects else int(counts[3:].sum()),
    )


def _counts(block: np.ndarray, corner: Corner, sensor: Sensor) -> np.ndarray:
    reading, known = sensor.read(block, corner), ~np.isnan(block)
    known[list(sensor.bad_bands)] = False
    loud = np.isnan(sensor.below(reading.values, corner)) & ~np.isnan(reading.values)
    masks = (known, reading.blank & known, loud, reading.defective, reading.saturated)
    return np.array([np.count_nonzero(mask) for mask in masks])


def _listed(bands: list[int]) -> str:
    return ", ".join([*map(str, bands[:_LISTED]), "…"][: len(bands)])


def _percent(share: float) -> str:
    if share < 1e-5:
        return "under 0.001%"
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"
