"""A microscope's PSF from the stack's own spectrum.

A widefield lens passes no slow pattern that changes with depth. The shape of that missing cone
gives its two lengths, whatever the specimen. A confocal lens shows only as an even fall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from bigcp.methods.finders import haze
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import VolumeClues
from bigcp.numerics.estimation.lens_model import CONFOCAL, WIDEFIELD, transfer
from bigcp.numerics.estimation.periodograms import Axial
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import USUAL_REACH, Microscope

_SMALLEST = (10, 24, 24)
_TRIED = (14, 27, 27)  # the most lags to each side of a PSF that is only tried
_LENGTHS = np.log([1, 2, 3, 4, 6, 9, 13, 18])  # voxels
_RUNG = 1 / 10  # of the logarithm of the lengths
# The fit takes a specimen's own softness for the lens's, the more so without a cone to go by.
_RUNGS = {WIDEFIELD: (0, -2, -4), CONFOCAL: (1, -1, -3, -5)}


def propose(clues: VolumeClues, earlier: Sequence[Candidate]) -> Iterator[Candidate]:
    if np.less(clues.found.sample.shape, _SMALLEST).any() or not clues.counts:
        return
    found, floor = clues.counts
    fits = {lens: fitted(clues.axial, lens) for lens in (WIDEFIELD, CONFOCAL)}
    shape = tuple(np.minimum(found.source.shape[-3:], _TRIED).tolist())
    # With no photons to count, a Gaussian serves as well as a confocal lens.
    reaches = {CONFOCAL: USUAL_REACH} if found.sensor.photons else {}
    seen = {"cone": fits[CONFOCAL][1] - fits[WIDEFIELD][1]}
    if seen["cone"] > 0:
        best = _microscope(WIDEFIELD, np.exp(fits[WIDEFIELD][0]))
        extent = haze.measure(found, best, floor, most=USUAL_REACH)
        reaches[WIDEFIELD] = extent.reach
        sizes = {"reach": extent.reach, "misfit": extent.misfit, "light": extent.gained}
        seen |= {f"haze {name}": float(np.log(abs(size) + 1e-3)) for name, size in sizes.items()}
    for lens, reach in reaches.items():
        for rung in _RUNGS[lens]:
            lengths = np.exp(fits[lens][0] + _RUNG * rung)
            yield replace(_candidate(lens, lengths, shape, reach, rung), seen=seen)


def fitted(axial: Axial, lens: Lens) -> tuple[np.ndarray, float]:
    """The logarithms of the lens's lengths along the depth and across it; and the misfit."""
    passed = partial(_passed, axial, lens)
    starts = np.array(list(product(_LENGTHS[:-1], _LENGTHS[1:])))
    start = starts[axial.model.fit(np.array(list(map(passed, starts)))).misfit.argmin()]
    logs, misfit = axial.model.polished(passed, start, np.full(2, _RUNG))
    return logs.clip(*_LENGTHS[[0, -1]]), misfit


def _passed(axial: Axial, lens: Lens, logs: np.ndarray) -> np.ndarray:
    return axial.leaked(transfer(lens, np.exp(logs), axial.axial, axial.radial) ** 2)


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
