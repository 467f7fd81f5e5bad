"""A microscope's transfer function, over the frequency along the depth and the radial one."""

from functools import cache

import numpy as np
from scipy import ndimage

from bigcp.numerics.psf.diffraction import Lens

_REACH = 6  # in the lens's lengths
_PLANES, _RINGS = 16, 64  # samples of the table in a length, and in a frequency of 1 / length

# With a length of 1 across the depth.
WIDEFIELD = Lens(na=1.0, wavelength=1.0, immersion=1.12, sample=1.12)
CONFOCAL = Lens(na=1.0, wavelength=1.0, immersion=1.12, sample=1.12, excitation=1.0)


def transfer(lens: Lens, lengths: np.ndarray, axial: np.ndarray, radial: np.ndarray) -> np.ndarray:
    """For a lens whose lengths along the depth and across it are so many voxels."""
    lags = np.arange(min(int(_REACH * lengths[0]) + 2, 200))
    places = np.meshgrid(
        _PLANES * lags / lengths[0], _RINGS * np.append(0, radial) * lengths[1], indexing="ij"
    )
    planes = ndimage.map_coordinates(_table(lens), places, order=1)
    response = (np.cos(2 * np.pi * np.outer(axial, lags)) * np.where(lags, 2, 1)) @ planes
    return np.asarray(response[:, 1:] / (2 * planes[:, 0].sum() - planes[0, 0]))


@cache
def _table(lens: Lens) -> np.ndarray:
    z = np.arange(_PLANES * _REACH) / _PLANES
    table = lens.transfer(z * lens.lengths[0], np.arange(4 * _RINGS + 1) / _RINGS, _REACH)
    return np.asarray(table * np.clip(_REACH - z, 0, 1)[:, None])
