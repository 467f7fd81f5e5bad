"""The first look at a volume: its sensor, and a sample of its blocks as the sensor reads them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.methods.model import plain_basis
from bigcp.methods.sensor import learn, mosaic, repeats, summary
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.numerics.estimation import noise
from bigcp.numerics.holes import flat, without_flats
from bigcp.numerics.operators import pca
from bigcp.numerics.parts import Basis
from bigcp.progress import stage

_MOST_BANDS = 2048  # a longer band axis is treated like any other
_MOST_BASIS = 2**16  # numbers: the basis is stored with the result and sent with every task
_SLICES = 32


@dataclass(frozen=True)
class Survey:
    sample: Sample
    is_cube: bool  # the first axis is of bands, and every block holds them all
    sensor: Sensor
    summary: summary.Summary
    source: Source

    @property
    def sigma(self) -> float:
        """The rms of the sample's noise, in the sensor's scaled units."""
        return self.sensor.sigma

    @cached_property
    def components(self) -> pca.Components | None:
        """The PCA components of a cube that stand above its noise, if it has a usable basis."""
        if not self.is_cube:
            return None
        moments = self.sample.pool(pca.whole_spectra, pca.moments)
        found = pca.Components.above_noise(moments, self.sigma, self.sensor.coherence)
        return found if found and found.basis.size <= _MOST_BASIS else None

    @property
    def basis(self) -> Basis:
        return self.components or plain_basis(self.sensor)

    def slice_noise(self) -> float:
        """The paper's estimate of the noise: Liu's on each 2-D slice, then the median."""
        per_block = partial(_slice_levels, count=max(_SLICES // len(self.sample), 1))
        levels = [level for levels in self.sample.collect(per_block) for level in levels]
        return (
            float(np.sqrt(np.median(levels))) * self.sensor.scale if levels else self.sensor.noise
        )


def survey(source: Source, settings: Settings) -> Survey:
    with stage("Sampling"):
        is_cube = settings.roles[0] == "band" and 1 < source.shape[-3] <= _MOST_BANDS
        raw = Sample.draw(source, _merit, is_cube)
        mosaic.refuse(raw)
        raw, fresh = (raw, 1.0) if is_cube else repeats.without_held(raw)
        sensor = learn.learn(source, raw, settings, is_cube)
        sensor = replace(sensor, repeats=replace(sensor.repeats, fresh=fresh))
        sample = learn.seen(sensor, raw)
        if sensor.by_place:  # a noisy part has the most contrast, and little is left of it
            sample = sample.among(np.array(sample.collect(_known_share)))
        if not (sensor.photons or sensor.lossy):
            # A dark background that was clipped has lost its noise, which every test counts on.
            sample = sample.map(without_flats)
        found = summary.of(sensor, raw, is_cube, settings.bad_bands)
        return Survey(sample, is_cube, sensor, found, source)


def _merit(block: np.ndarray) -> float:
    """A block's merit as a sample: its contrast in slices, times its share not missing or flat."""
    useful = np.isfinite(block) & ~flat(block)
    if not useful.any():
        return 0.0
    count = np.maximum(useful.sum(axis=(1, 2), keepdims=True), 1)
    means = np.where(useful, block, 0).sum(axis=(1, 2), keepdims=True, dtype=np.float64) / count
    return float(np.where(useful, np.abs(block - means), 0).mean())


def _known_share(block: np.ndarray) -> float:
    return float(np.mean(~np.isnan(block)))


def _slice_levels(block: np.ndarray, count: int) -> list[float]:
    shape = noise.patch_shape((1, *block.shape[1:]))
    planes = np.unique(np.linspace(0, len(block) - 1, count).astype(int))
    rows = (noise.patches(noise.patchable(block[i : i + 1]), shape, 5000) for i in planes)
    return [found for some in rows if (found := noise.level(some, shape))]
