"""A microscope's PSF from the stack's own spectrum.

A widefield lens passes no slow pattern that changes with depth. The shape of that missing cone
gives its two lengths, whatever the specimen. A confocal lens shows only as an even fall.
"""

from dataclasses import dataclass

import numpy as np

from bigcp.methods.poisson import may_be_counts
from bigcp.methods.sensor.background import Background
from bigcp.methods.sensor.counts import as_counts
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.estimation import lens_model
from bigcp.numerics.holes import filled
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import Microscope

_SMALLEST = (10, 24, 24)
_MOST_MISSING = 0.2
# In nats. A Gaussian may fit a little better than a confocal lens, since they hardly differ.
_WIDEFIELD_BY, _CONFOCAL_BY, _GAUSSIAN_BY = 12.0, 4.0, 8.0
_NARROWEST = (2.4, 5.0)  # voxels: a confocal blur below this looks like a soft specimen
_STEEPEST = 1.4  # a specimen whose spectrum falls faster would be taken for a lens's skirt
_FLATTEST, _VERY_WIDE = 0.75, 11.0  # a flatter one has lost its own shapes to so wide a lens
# A widefield fit leaves a little of the blur to the specimen, and a confocal fit takes some of it.
_WIDEFIELD_SCALE, _CONFOCAL_SCALE = 1.05, 0.89


@dataclass(frozen=True)
class Candidate:
    """A proposed microscope. Evidence is in nats: widefield against any blur, else against none."""

    microscope: Microscope
    evidence: float

    @property
    def note(self) -> str:
        lens, voxel = self.microscope.lens, self.microscope.voxel
        kind = "widefield" if lens.excitation is None else "confocal"
        return (
            f"The blur looks like a {kind} microscope's, in which the wavelength over the NA is "
            f"{lens.lengths[1] / voxel[1]:.1f} pixels. If you know the optics, pass them: --optics."
        )


def find(found: Survey, settings: Settings) -> Candidate | None:
    if not _may_be_a_stack(found, settings):
        return None
    if not (found.sensor.photons or as_counts(found, Background.of(found)).sensor.photons):
        return None
    sums = found.sample.sum(_ring_sums)
    return _best(lens_model.Rings(sums, found.sample.shape)) if sums[0].any() else None


def _may_be_a_stack(found: Survey, settings: Settings) -> bool:
    """Whether it may be a microscope's stack, unless a support or rank 1 was chosen."""
    free = all(settings.grow) and settings.rank != 1 and not settings.causal
    large = all(n >= least for n, least in zip(found.sample.shape, _SMALLEST, strict=True))
    return settings.roles[0] == "space" and free and large and may_be_counts(found)


def _ring_sums(block: np.ndarray) -> np.ndarray:
    if np.isnan(block).mean() > _MOST_MISSING:
        return 0 * lens_model.ring_sums(np.zeros_like(block))
    whole = filled(block, (3, 3, 3), rounds=4)
    return lens_model.ring_sums(np.nan_to_num(whole, nan=float(np.nanmean(whole))))


def _best(rings: lens_model.Rings) -> Candidate | None:
    widefield = rings.fit(lens_model.through(lens_model.WIDEFIELD), (2.5, 4))
    others = lens_model.through(lens_model.CONFOCAL), lens_model.gaussian, lens_model.sharp
    confocal, gaussian, sharp = (rings.fit(transfer, (4, 7)) for transfer in others)
    # Where no model fits, their differences say little.
    unit = max(min(widefield.loss, confocal.loss) / rings.expected_loss, 1)
    evidence = (min(confocal.loss, gaussian.loss, sharp.loss) - widefield.loss) / unit
    if evidence > _WIDEFIELD_BY:
        return _candidate(lens_model.WIDEFIELD, _WIDEFIELD_SCALE * widefield.lengths, evidence)
    evidence = (sharp.loss - confocal.loss) / unit
    suits = confocal.loss < min(gaussian.loss + _GAUSSIAN_BY * unit, widefield.loss)
    clear = (confocal.lengths > _NARROWEST).all() and confocal.slope < _STEEPEST
    clear &= confocal.slope > _FLATTEST or confocal.lengths[1] < _VERY_WIDE
    if evidence > _CONFOCAL_BY and suits and clear:
        return _candidate(lens_model.CONFOCAL, _CONFOCAL_SCALE * confocal.lengths, evidence)
    return None


def _candidate(lens: Lens, lengths: np.ndarray, evidence: float) -> Candidate:
    voxel = np.divide(lens.lengths, lengths[[0, 1, 1]])
    return Candidate(Microscope(lens, tuple(voxel.tolist())), evidence)
