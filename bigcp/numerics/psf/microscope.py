"""A lens on a grid of voxels, and the kernels that it makes for a stack."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from bigcp.numerics.psf.compress import expand
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.diffraction import Lens

USUAL_REACH = 5.5  # in units of ``Lens.lengths``
_TOLERANCE = 2e-3  # of the compression
_TAIL = 0.02  # the share of a confocal PSF's light that is cut off along each axis
_LONGEST = 127  # lags to each side
_STEP = 0.12  # waves of aberration from one layer to the next
_MOST_LAYERS = 7


@dataclass(frozen=True)
class Microscope:
    """A lens on a grid: ``voxel`` is in its unit, and 0 deep where the first axis is no depth."""

    lens: Lens
    voxel: tuple[float, ...]

    @property
    def is_hazy(self) -> bool:
        """Whether the PSF is a widefield stack's, which lights every plane and so has no end."""
        return self.lens.excitation is None and self.voxel[0] > 0

    def halves(self, shape: Sequence[int], reach: float) -> tuple[int, ...]:
        """The PSF's lags to each side."""
        sides = zip(shape, self.lens.lengths, self.voxel, strict=True)
        return tuple(
            min(ceil(reach * length / size), n - 1, _LONGEST) if size else 0
            for n, length, size in sides
        )

    def psf(self, shape: Sequence[int], reach: float) -> np.ndarray:
        """The PSF in the middle of a stack whose first plane lies on the coverslip."""
        depth = (shape[0] - 1) / 2 * self.voxel[0]
        return self.lens.psf(self.voxel, self.halves(shape, reach), depth)

    def kernels(self, shape: Sequence[int], reach: float = USUAL_REACH) -> list[Taps]:
        """An odd number of PSFs, evenly through the stack, as many as the aberration needs."""
        waves = self.lens.aberration((shape[0] - 1) * self.voxel[0])
        count = min(2 * ceil(waves / _STEP / 2 - 0.5) + 1, _MOST_LAYERS)
        planes = np.linspace(0, shape[0] - 1, count) if count > 1 else [(shape[0] - 1) / 2]
        halves = self.halves(shape, reach)
        psfs = np.array([self.lens.psf(self.voxel, halves, z * self.voxel[0]) for z in planes])
        if self.lens.excitation is not None:
            psfs = _without_tails(psfs)
        return list(map(as_taps, psfs))


def as_taps(psf: np.ndarray) -> Taps:
    """A dense PSF as a centred CP kernel. The FFT will apply it, so no low rank is sought."""
    return Taps(expand(psf, _TOLERANCE), tuple(-(n // 2) for n in psf.shape)).normalised()


def _without_tails(psfs: np.ndarray) -> np.ndarray:
    """The PSFs, cut equally at both ends of each axis where they hold next to no light."""
    for axis in (1, 2, 3):
        light = psfs.sum(axis=tuple({0, 1, 2, 3} - {axis})) / psfs.sum()
        cut = min(int(np.searchsorted(np.cumsum(light + light[::-1]), _TAIL)), len(light) // 2)
        psfs = psfs.take(np.arange(cut, len(light) - cut), axis)
    return psfs
