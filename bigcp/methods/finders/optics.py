"""A microscope's PSF: a widefield and a confocal one, around the lengths that the stack shows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bigcp.methods.finders import haze, lenses
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import VolumeClues
from bigcp.numerics.layers import logged
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import USUAL_REACH, Microscope

_SMALLEST = (10, 24, 24)
_TRIED = (14, 27, 27)  # the most lags to each side of a PSF that is only tried
_LENGTHS = (1, 18)  # voxels
_UNLIKELY = -2  # log-odds of haze, below which measuring it is not worth the time
_RUNG = 1 / 10  # of the logarithm of the lengths
_INDEX = 1.12  # over the NA, as in a usual immersion lens
_WIDEFIELD = Lens(na=1, wavelength=1, immersion=_INDEX, sample=_INDEX)
_CONFOCAL = replace(_WIDEFIELD, excitation=1)
_RUNGS = {_WIDEFIELD: (1, -1, -3), _CONFOCAL: (1, -1, -3, -5)}  # too narrow a PSF does less harm


def propose(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    if np.less(clues.found.sample.shape, _SMALLEST).any() or not clues.counts:
        return
    found, floor = clues.counts
    odds, *lengths = lenses.read(lenses.evidence(clues.found.sample, clues.power))
    read = dict(zip(_RUNGS, np.clip(lengths, *_LENGTHS), strict=True))
    shape = tuple(np.minimum(found.source.shape[-3:], _TRIED).tolist())
    # With no photons to count, a Gaussian serves as well as a confocal lens.
    reaches = {_CONFOCAL: USUAL_REACH} if found.sensor.photons else {}
    seen = {"haze odds": odds}
    if odds > _UNLIKELY:
        best = _microscope(_WIDEFIELD, read[_WIDEFIELD])
        extent = haze.measure(found, best, floor, most=USUAL_REACH)
        reaches[_WIDEFIELD] = extent.reach
        sizes = {"reach": extent.reach, "misfit": extent.misfit, "light": extent.gained}
        seen |= {f"haze {name}": float(logged(abs(size))) for name, size in sizes.items()}
    for lens, reach in reaches.items():
        for rung in _RUNGS[lens]:
            own = read[lens] * np.exp(_RUNG * rung)
            yield replace(_candidate(lens, own, shape, reach, rung), seen=seen)


def _microscope(lens: Lens, lengths: np.ndarray) -> Microscope:
    return Microscope(lens, tuple(np.divide(lens.lengths, lengths[[0, 1, 1]]).tolist()))


def _candidate(
    lens: Lens, lengths: np.ndarray, shape: tuple[int, ...], reach: float, rung: int
) -> Candidate:
    microscope = _microscope(lens, lengths)
    kind = "widefield" if lens.excitation is None else "confocal"
    words = f"a {kind} microscope's, in which the wavelength over the NA is {lengths[1]:.1f} pixels"
    return Candidate(
        kind, Uniform(microscope.kernels(shape, reach)[0]), words, rung, microscope=microscope
    )
