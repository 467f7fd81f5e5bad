"""The resolution before and after: how a faint probe comes through the blur and the restoration.

The restoration is not linear, so it has no PSF of its own. A probe is blurred and added to a block
of the recording, and what that adds to the restored block is its spread function. Light is probed
with beads, and all else with lines.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import dask
import numpy as np

from bigcp.chunked.regions import Region
from bigcp.chunked.source import Source
from bigcp.methods import light
from bigcp.methods.estimate import Estimate
from bigcp.methods.light import Light
from bigcp.methods.model import Model
from bigcp.methods.poisson import is_hazy
from bigcp.methods.sensor.model import Corner
from bigcp.numerics.operators.colour import luma
from bigcp.numerics.operators.operator import as_block
from bigcp.numerics.psf.spread import Spread

_FAINT = 0.3  # the probe as it is recorded, over the block's contrast
_VOXELS, _BEAD_VOXELS = 2**17, 2**15
_APART, _LEAST_APART = 6, 16  # from probe to probe: in widths of the blur, and in samples
_PLACES = sorted((np.arange(5) + 0.5) / 5, key=lambda place: abs(place - 0.5))  # the middle first
_ALIGNED = 16

Spreads = dict[int, Spread]  # by axis


@dataclass(frozen=True)
class Resolution:
    before: Spreads
    after: Spreads


def of_kernel(estimate: Estimate, shape: tuple[int, ...]) -> Spreads:
    """Along both axes of the plane, and along the first if that is blurred."""
    taps = estimate.taps.trimmed()
    axes = [axis for axis in range(3) if shape[axis - 3] > 1 and (axis or taps.shape[0] > 1)]
    if _takes_beads(estimate):
        spreads = _of_a_bead(np.pad(taps.dense(), 1))
        return {axis: spreads[axis] for axis in axes}
    return {axis: Spread.of(np.pad(taps.profile(axis), 1)) for axis in axes}


def measure(source: Source, estimate: Estimate) -> Resolution:
    """For three colours that share the estimate, the source holds them all."""
    before = of_kernel(estimate, source.shape)
    if not estimate.model:
        unknown = dict.fromkeys(before, Spread.unknown())
        return Resolution(before, before if estimate.is_untouched else unknown)
    apart = [_apart(before.get(axis)) for axis in range(3)]
    after = _on_a_block(source, estimate, _probed, list(before), apart, _takes_beads(estimate))
    return Resolution(before, after)


def sampled_light(source: Source, estimate: Estimate, dark: float) -> Light:
    """The light in the same block, for a result that has not been computed."""
    before, after = _on_a_block(source, estimate, _light, dark)
    return replace(Light.of(before, after, dark), is_sampled=True)


def _takes_beads(estimate: Estimate) -> bool:
    return estimate.is_light or is_hazy(estimate.taps)


def _apart(spread: Spread | None) -> int:
    return max(2 * round(_APART / 2 * np.nan_to_num(spread.fwhm if spread else 0)), _LEAST_APART)


def _on_a_block(
    source: Source, estimate: Estimate, function: Callable[..., Any], *arguments: Any
) -> Any:
    """Of a few blocks, the one with the most contrast."""
    regions = _regions(source.shape, estimate)
    if len(regions) > 1:
        merits = dask.compute(*(_task(_merit)(source.delayed(region)) for region in regions))
        regions = [regions[int(np.argmax(merits))]]
    corner = tuple(span.start for span in regions[0][-3:])
    shape = (*[3] * estimate.is_shared, *(span.stop - span.start for span in regions[0][-3:]))
    block = source.delayed(regions[0]).reshape(shape)
    return _task(function)(block, corner, estimate.model, *arguments).compute()


def _task(function: Callable[..., Any]) -> Any:
    return dask.delayed(function, pure=False, traverse=False)


def _regions(shape: tuple[int, ...], estimate: Estimate) -> list[Region]:
    """Where the blur varies, only the middle, which is what the estimate's kernel describes."""
    before = of_kernel(estimate, shape)
    depth = _apart(before[0]) if 0 in before else 8
    depth = shape[-3] if estimate.job().whole_axes else min(depth, shape[-3])
    voxels = _BEAD_VOXELS if _takes_beads(estimate) else _VOXELS
    sides = [max(isqrt(voxels // depth), 2 * _apart(before.get(axis))) for axis in (1, 2)]
    sides = [*[1] * (len(shape) - 3), depth, *map(min, sides, shape[-2:])]

    def span(length: int, side: int, place: float, axis: int) -> slice:
        start = int((length - side) * place)
        start -= start % _ALIGNED * (axis >= len(shape) - 2)
        return slice(start, start + side)

    regions = [
        tuple(
            span(n, side, place, axis)
            for axis, (n, side) in enumerate(zip(shape, sides, strict=True))
        )
        for place in _PLACES[: 1 if estimate.variation else None]
    ]
    return [region for n, region in enumerate(regions) if region not in regions[:n]]


def _merit(block: np.ndarray) -> float:
    """A mask's value is no detail, so only steps between neighbours count, and few of those."""
    steps = np.abs(np.diff(block, axis=-1, append=block[..., -1:]))
    return float(np.quantile(np.nan_to_num(steps, posinf=0), 0.9))


def _light(block: np.ndarray, corner: Corner, model: Model, dark: float) -> list[np.ndarray]:
    return [light.sums(values, dark) for values in (block, model(block, corner))]


def _probed(
    block: np.ndarray, corner: Corner, model: Model, axes: list[int], apart: list[int], beads: bool
) -> Spreads:
    # A line would be taken for a stripe, and a probe that stands still has no streaks.
    motion = model.motion and replace(model.motion, shutters=())
    model = replace(model, sensor=replace(model.sensor, drifts=()), motion=motion)
    grey = luma if model.colour else np.asarray
    known = ~np.isnan(model.sensor.read(grey(block), corner).values)
    if not known.any():
        return dict.fromkeys(axes, Spread.unknown())
    contrast = _contrast(grey(block), known, by_plane=bool(model.job().whole_axes))
    blur, plain = model.blur.on(corner, known.shape), grey(model(block, corner))
    # Each axis holds as many whole periods as fit, with a probe in the middle of each.
    periods = list(map(min, apart, known.shape))
    counts = [n // period for n, period in zip(known.shape, periods, strict=True)]
    starts = [(n % period) // 2 for n, period in zip(known.shape, periods, strict=True)]

    def response(across: list[int]) -> np.ndarray:
        """The mean over the periods, of a probe that is one sample thin along these axes."""
        probe = np.pad(contrast, [blur.margins[0], (0, 0), (0, 0)], "edge") * np.ones(
            blur.sharp_shape
        )
        for axis in across:
            at = np.arange(probe.shape[axis]) - blur.margins[axis][0] - starts[axis]
            comb = (at % periods[axis] == periods[axis] // 2) & (at >= 0) & (at < known.shape[axis])
            probe *= comb.reshape([-1 if other == axis else 1 for other in range(3)])
        seen = blur.forward(as_block(probe))
        seen = np.where(known, seen * (_FAINT / ((seen / contrast).max() or 1)), 0)
        added = (grey(model((block + seen).astype(block.dtype), corner)) - plain) / contrast
        values = np.ma.masked_array(added, ~known)
        if 0 in model.blur.axes and 0 not in across:
            values = values[len(values) // 2][None]
        for axis in range(3):
            if axis not in across:
                values = values.mean(axis, keepdims=True)
                continue
            cells = values.take(starts[axis] + np.arange(counts[axis] * periods[axis]), axis)
            shape = (*cells.shape[:axis], counts[axis], periods[axis], *cells.shape[axis + 1 :])
            values = cells.reshape(shape).mean(axis)
        return np.asarray(values.filled(0), float)

    if beads:
        spreads = _of_a_bead(response(axes))
        return {axis: spreads[axis] for axis in axes}
    return {axis: Spread.of(response([axis]).ravel()) for axis in axes}


def _contrast(block: np.ndarray, known: np.ndarray, by_plane: bool) -> np.ndarray:
    """(planes, 1, 1): the standard deviation; or more, where a few spots hold all the detail."""

    def of(values: np.ndarray) -> float:
        if not values.size:
            return 0.0
        middle, top = np.quantile(values, [0.5, 0.9995])
        return float(max(values.std(dtype=np.float64), (top - middle) / 3))

    pairs = zip(block, known, strict=True) if by_plane else [(block, known)]
    each = np.resize([of(values[mask]) for values, mask in pairs], len(block))
    return np.where(each > 0, each, each.max() or 1).reshape(-1, 1, 1)


def _of_a_bead(image: np.ndarray) -> Spreads:
    """The profiles through its peak; and for the MTFs in the plane, the lines in its focus."""
    z, y, x = np.unravel_index(image.argmax(), image.shape)
    return {
        0: Spread.of(image[:, y, x]),
        1: Spread.of(image[z, :, x], image[z].sum(axis=1)),
        2: Spread.of(image[z, y], image[z].sum(axis=0)),
    }
