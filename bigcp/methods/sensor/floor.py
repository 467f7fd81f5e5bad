"""The sample's power spectrum, and the part of it that is the sensor's."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.estimation import spectra
from bigcp.numerics.operators.pca import Components

_COMPONENTS = 8
GRAIN_VEIL = 0.5  # of the noise: grain's own spectrum is not known well where it is faint
# H.264's errors fall about as exp(−0.6·D), with D = 4 sin²(ω_y/2) + 4 sin²(ω_x/2). At the D given
# here a blurred picture holds little else.
CODEC_SLOPE, _CODEC_RING = 0.6, (3.5, 5.0)
_CODEC_VEIL = 3.0
_COMB = 0.27  # cycles per row: above this, the rows of two fields differ by the motion


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A sample's power spectrum and its noise floor, folded, in units of the noise variance."""

    power: np.ndarray
    floor: np.ndarray
    window: tuple[int, ...]
    usable: np.ndarray  # for each frequency in the plane

    @classmethod
    def of(
        cls, sample: Sample, sensor: Sensor, window: tuple[int, ...], components: Components | None
    ) -> Self:
        """The sample's spectrum; with ``components``, one plane for each of the leading ones."""
        each = partial(_sums, sensor=sensor, window=window, components=components)
        power = spectra.periodogram(sample.sum(each), window) / sensor.sigma**2
        down, across = map(np.fft.rfftfreq, window[1:])
        known = usable(sensor, down, across)
        if sensor.grain is None:
            return cls(power, np.ones((1, 1, 1)), window, known)
        return cls(power, sensor.grain.at(down, across)[None], window, known).veiled(GRAIN_VEIL)

    def veiled(self, level: float) -> Self:
        """The spectrum with white noise of this level added, which hides whatever is fainter."""
        return replace(self, power=self.power + level**2, floor=self.floor + level**2)

    def of_frames(self) -> Self:
        """The spectrum of single frames, since a codec's errors follow the scene in time."""
        counts = np.full(len(self.power), 2.0)
        counts[[0, -1]] = 1
        power = np.average(self.power, axis=0, weights=counts)[None]
        return replace(self, power=power, window=(1, *self.window[1:]))

    @property
    def fine_detail(self) -> float:
        """The level of the frequencies at which a blurred frame holds only a codec's errors."""
        return float(np.sqrt(self._ring(self.power[0])))

    @property
    def codec_errors(self) -> float:
        """The level of a codec's errors: that of the fine detail, without the white noise."""
        return float(np.sqrt(max(self.fine_detail**2 - 1, 0)))

    def above_codec(self) -> Self:
        """The spectrum with everything hidden that could be a codec's errors."""
        return self.veiled(_CODEC_VEIL * self.fine_detail)

    def with_codec(self) -> Self:
        """The spectrum with its fine detail in the floor, as a codec's errors. It needs a blur."""
        shape = np.exp(-CODEC_SLOPE * self._roughness())
        errors = self.codec_errors**2 * shape / self._ring(shape)
        return replace(self, floor=self.floor + errors).veiled(_CODEC_VEIL / 2 * self.fine_detail)

    def _roughness(self) -> np.ndarray:
        return spectra.roughness_of(self.window[1:])[: self.window[1] // 2 + 1]

    def _ring(self, power: np.ndarray) -> float:
        roughness = self._roughness()
        ring = (roughness > _CODEC_RING[0]) & (roughness < _CODEC_RING[1]) & self.usable
        return float(np.exp(np.log(power[ring] + 1e-30).mean())) if ring.any() else 1.0


def usable(sensor: Sensor, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Which of these frequencies in the plane tell of the blur."""
    known = np.outer(np.abs(down) <= (0.5 if sensor.first_field is None else _COMB), across >= 0)
    striped = [part.axis for part in sensor.stripes] + [part.axis for part in sensor.drifts]
    for axis in striped:  # what is left of the stripes lies along an axis
        along = np.abs(down if axis == 2 else across)
        known.swapaxes(0, 2 - axis)[along <= along[:2].max()] = False
    return known


def _sums(
    block: np.ndarray, sensor: Sensor, window: tuple[int, ...], components: Components | None
) -> np.ndarray:
    if components:
        return spectra.plane_sums(components.project(block)[:_COMPONENTS], window)
    return spectra.periodogram_sums(
        block * (sensor.units / sensor.scale).astype(np.float32), window
    )
