"""The part of a power spectrum that is the sensor's, in units of its noise's variance."""

import numpy as np

from bigcp.methods.sensor.model import Sensor
from bigcp.numerics import chance
from bigcp.numerics.estimation.periodograms import Noise
from bigcp.numerics.estimation.scene import Term
from bigcp.numerics.estimation.spectra import roughness

_CLEANEST = 0.002  # of the range: fainter detail is hidden, since no kernel is that exact
_MOST_WHITE = 1.2  # times the power that was measured
_GRAIN_VEIL = 0.5  # of the noise: grain's own spectrum is not known well where it is faint
# H.264's errors fall about as exp(−0.6·D), with D = 4 sin²(ω_y/2) + 4 sin²(ω_x/2).
_CODEC_SLOPE = 0.6
_CODEC_LEVEL = 0.005  # of the range: errors can be this large though flat places show none
_CORNER, _SEAMS = 0.15, 40  # a roughness; and the samples over which a block's edge is straight
_COMB = 0.27  # cycles per row: above this, the rows of two fields differ by the motion


def of(sensor: Sensor, down: np.ndarray, across: np.ndarray) -> Noise:
    """On the grid of these frequencies, in cycles per sample."""
    rough = roughness(down)[:, None] + roughness(across)
    white, veil = np.ones_like(rough), (_CLEANEST / sensor.sigma) ** 2
    floors = [Term.floor(white, 0.3, _MOST_WHITE)]
    if sensor.grain:
        floors = [Term.floor(sensor.grain.at(down, across), 0.6, chance.LOUD)]
        veil += _GRAIN_VEIL**2
    elif sensor.lossy:
        seams = np.add.outer(*(np.exp(-np.square(f * _SEAMS)) for f in (down, across)))
        coarse = 1 / (rough + _CORNER)
        errors = np.exp(-_CODEC_SLOPE * rough), coarse**1.3, seams * coarse
        most = 40 * max((_CODEC_LEVEL / sensor.sigma) ** 2, 1)
        floors = [Term.floor(white, 1 / 50, _MOST_WHITE)]
        floors += [Term.floor(e, 1 / 50, most) for e in errors]
    return Noise([*floors, Term.floor(veil * white, 1, 1)], veil, _usable(sensor, down, across))


def _usable(sensor: Sensor, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Which of these frequencies in the plane tell of the blur."""
    known = np.outer(np.abs(down) <= (0.5 if sensor.first_field is None else _COMB), across >= 0)
    striped = [part.axis for part in sensor.stripes] + [part.axis for part in sensor.drifts]
    for axis in striped:  # what is left of the stripes lies along an axis
        along = np.abs(down if axis == 2 else across)
        known.swapaxes(0, 2 - axis)[along <= np.unique(along)[:2].max()] = False
    return known
