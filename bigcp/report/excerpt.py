"""A box of bounded size cut from a result, to be looked at."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import dask
import numpy as np
import xarray as xr

from bigcp.labels import Layout
from bigcp.labels.steps import steps
from bigcp.numerics.estimation import flow
from bigcp.numerics.holes import mean_of_known
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.operators.motion import Motion, completed
from bigcp.numerics.operators.operator import as_block
from bigcp.numerics.operators.variation import Variation
from bigcp.numerics.psf.cp import Taps

RESIDUAL_REACH = 4  # the colour scale of the residual, in multiples of its rms

_WIDTH_PER_PLANE, _WIDTH_PER_FRAME = 4, 24  # a video is looked at frame by frame
_MOST_BANDS, _MOST_PLANES, _MOST_SIDE = 2048, 256, 1024
_PROBE_SIDE = 64
_ENCLOSED, _FINE = 0.9, (1, 7, 7)

Box = tuple[slice, ...]
Blur = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Excerpt:
    """Three (n0, n1, n2) arrays the way they are shown, with NaN for what is missing."""

    observed: np.ndarray
    restored: np.ndarray
    residual: np.ndarray  # observed − kernel * restored
    indices: list[list[int]]  # the position of each sample in the volume, per axis
    residual_rms: float
    is_enclosed: bool  # it holds what most of its samples draw on; or the residual is high-passed
    is_streaked: bool = False  # the residual takes account of motion blur

    def limits(self, planes: int | slice = slice(None)) -> tuple[float, float]:
        """The values shown as black and white, the same before and after."""
        return limits_of(np.concatenate([self.observed[planes], self.restored[planes]], axis=None))


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.quantile(values, [0.001, 0.999])
    if low == high:  # a few bright points on an even ground
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + max(abs(low), 1))


def choose_box(observed: xr.DataArray, layout: Layout, voxels: int) -> Box:
    """A box over (*batch, n0, n1, n2): in the middle, unless there is little to see there."""
    *batch, depth, rows, columns = layout.shape
    sides = _sides((depth, rows, columns), layout.roles[0], voxels)
    items = [slice(n // 2, n // 2 + 1) for n in batch]
    boxes = [
        (*items, *map(_span, (depth, rows, columns), sides, (0.5, *place)))
        for place in product((0.5, 0.1, 0.9), repeat=2)
    ]
    if boxes[0] == boxes[-1]:
        return boxes[0]
    channel = layout.split(observed)[0]
    detail = [_detail(patch) for patch in dask.compute(*(channel[_probe(box)] for box in boxes))]
    return boxes[0] if detail[0] >= max(detail) / 3 else boxes[int(np.argmax(detail))]


def cut(
    observed: xr.DataArray,
    restored: xr.DataArray,
    layout: Layout,
    box: Box,
    kernels: Sequence[Taps | Variation],
    motions: Sequence[Motion | None] = (),
) -> list[Excerpt]:
    """The box of each of the first channels, as many as there are kernels.

    The residual takes account of the streaks of the channels' ``motions`` too.
    """
    indices = [np.arange(span.start, span.stop) for span in box[-3:]]
    if layout.descending:
        indices[0] = layout.shape[-3] - 1 - indices[0]
    rows = slice(None, None, -1 if _south_first(observed, layout) else 1)
    indices[1] = indices[1][rows]
    excerpts = []
    channels = zip(layout.split(observed), layout.split(restored), kernels, strict=False)
    for n, (blurred, sharp, kernel) in enumerate(channels):
        taps = kernel if isinstance(kernel, Taps) else kernel.envelope
        wide, absent = _with_margins(box, taps, layout.shape)
        before, after = map(_floats, dask.compute(blurred[box], sharp[wide]))
        after = np.pad(after, absent, constant_values=np.nan)
        blur: Blur = partial(convolve, taps=taps)
        if not isinstance(kernel, Taps):
            blur = kernel.on(tuple(span.start for span in box[-3:]), before.shape).forward
        motion = motions[n] if motions else None
        streaked = _streaked(before, after, taps, motion) if motion else None
        again = after if streaked is None else streaked
        residual, rms, is_enclosed = _residual(before, again, blur, taps.total())
        at = [axis.tolist() for axis in indices]
        after = taps.crop(after)
        shown = before[:, rows], after[:, rows], residual[:, rows]
        excerpts.append(Excerpt(*shown, at, rms, is_enclosed, streaked is not None))
    return excerpts


def _sides(shape: tuple[int, ...], role: str, voxels: int) -> list[int]:
    """A cube keeps its whole spectrum."""

    def scaled(size: int) -> list[int]:
        depth = _MOST_BANDS if role == "band" else min(-(-size // width), _MOST_PLANES)
        return list(map(min, shape, (depth, *[min(size, _MOST_SIDE)] * 2)))

    width = _WIDTH_PER_FRAME if role == "time" else _WIDTH_PER_PLANE
    sizes = range(2, width * _MOST_PLANES + 1)
    return scaled(1 + bisect_right(sizes, voxels, key=lambda size: prod(scaled(size))))


def _span(length: int, side: int, place: float) -> slice:
    start = int((length - side) * place)
    return slice(start, start + side)


def _probe(box: Box) -> Box:
    sides = (*[1] * (len(box) - 2), _PROBE_SIDE, _PROBE_SIDE)
    middles = ((span.start + span.stop) // 2 for span in box)
    return tuple(
        slice(max(m - n // 2, 0), m - n // 2 + n) for m, n in zip(middles, sides, strict=True)
    )


def _detail(patch: np.ndarray) -> float:
    known = np.isfinite(patch)
    return float(patch[known].std(dtype=np.float64) * known.mean()) if known.any() else 0.0


def _south_first(volume: xr.DataArray, layout: Layout) -> bool:
    """A map whose latitude rises with the row would be drawn upside down."""
    dim = str(layout.axes[1])
    units = str(volume[dim].attrs.get("units"))
    is_map = dim.lower().startswith("lat") or units == "degrees_north"
    return is_map and steps(volume, dim).sum() > 0


def _with_margins(
    box: Box, taps: Taps, shape: tuple[int, ...]
) -> tuple[Box, list[tuple[int, int]]]:
    """All that the blur draws on within the volume, and how much of it lies outside."""
    spans, absent = [], []
    for span, (before, after), n in zip(box[-3:], taps.margins, shape[-3:], strict=True):
        start, stop = span.start - before, span.stop + after
        spans.append(slice(max(start, 0), min(stop, n)))
        absent.append((max(-start, 0), max(stop - n, 0)))
    return (*box[:-3], *spans), absent


def _floats(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, np.float64).reshape(values.shape[-3:])
    return np.where(np.isfinite(values), values, np.nan)


def _streaked(
    observed: np.ndarray, sharp: np.ndarray, taps: Taps, motion: Motion
) -> np.ndarray | None:
    """The restored box with its streaks again, but for its margins. None without a flow."""
    if len(observed) < 2 or min(observed.shape[1:]) < flow.LEAST_SIDE or flow.opencv() is None:
        return None
    (low, high), result = limits_of(observed), sharp.copy()
    inner = taps.crop(result)
    both = (completed(as_block((v - low) / (high - low)), None) for v in (observed, inner))
    streaked = low + (high - low) * motion.streaked(*both).astype(float)
    np.copyto(inner, streaked, where=~np.isnan(inner))
    return result


def _residual(
    observed: np.ndarray, sharp: np.ndarray, blur: Blur, total: float
) -> tuple[np.ndarray, float, bool]:
    """Known samples stand in for missing ones. The rms leaves out where they had to, if it can."""
    known = np.isfinite(sharp)
    level = sharp[known].mean() if known.any() else 0.0
    centred = np.where(known, sharp - level, 0)
    scale = np.abs(centred).max() or 1.0
    light = blur((centred / scale).astype(np.float32)).astype(np.float64)
    weight = blur(known.astype(np.float32)) / total
    blurred = scale * light / np.where(weight > 0.05, weight, np.nan) + level * total
    residual = observed - blurred
    seen = np.isfinite(residual)
    is_enclosed = not seen.any() or bool(np.median(weight[seen]) > _ENCLOSED)
    if not is_enclosed:
        residual = _fine_residual(observed, np.where(seen, light, np.nan))
    counted = np.isfinite(residual) & (weight >= min(0.99, 0.99 * weight.max()))
    rms = float(np.sqrt(np.mean(residual[counted] ** 2))) if counted.any() else 0.0
    return residual, rms, is_enclosed


def _fine_residual(observed: np.ndarray, blurred: np.ndarray) -> np.ndarray:
    """For a PSF as wide as a widefield one, whose light from outside is unknown, but smooth.

    Restored light may have been scaled, so the factor is fitted.
    """
    fine, model = (v - mean_of_known(v.astype(np.float32), _FINE) for v in (observed, blurred))
    return np.asarray(fine - model * np.nansum(fine * model) / (np.nansum(model**2) or 1))
