"""A kernel for each frame of a video, from a pass of its own that writes them into an array."""

from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from dask.task_spec import Task
from scipy import ndimage

from bigcp.chunked import table
from bigcp.chunked.regions import Region
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.location import Location
from bigcp.methods.finders import neighbours, probes, shapes, trends
from bigcp.methods.pictures import Held, Pictures, planes
from bigcp.methods.selection.kernel import CERTAIN, in_the_plane
from bigcp.methods.sensor.learn import seen
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.variation import Frames
from bigcp.numerics.psf.parametric import POINT, Parametric, sized, softened

_AROUND = 3  # frames
_SIDE, _PILOT_SIDE = 448, 256  # of the middle of a frame, which is all that is looked at
_LEAST_VARIANCE = 0.2  # less is left in: frames of a sharp shot differ by as much
_SHARPER, _PER_FRAME = 0.3, 0.1  # in mean log-power; a frame further off is harder to align
_DISC_STAKE = 0.7  # of the Gaussian's misfit


@dataclass(frozen=True)
class Search:
    """The settings of the search for each frame's kernel: a shake, or a round blur."""

    shaking: bool
    own_variance: float  # the softness of the scene itself
    side: int  # of each kernel in the table
    most_terms: int | None = None
    is_planar: ClassVar[bool] = True


def pilot(found: Survey, search: Search) -> tuple[Survey, Frames, dict[str, Any]]:
    """A clip of one chunk's frames, their kernels, and what ``measured`` goes on from."""
    source, sensor = found.source, found.sensor
    start = (found.sample.corners[0][0] + found.sample.shape[0] // 2) // table.CHUNK * table.CHUNK
    frames = slice(start, min(start + table.CHUNK, source.shape[0]))
    clip = seen(sensor, Sample.at(source, [(frames, *middle_of(source, _PILOT_SIDE))], keep=False))
    shape = (clip.shape[0], search.side, search.side)
    rows = table.computed(partial(_task, source, sensor, search, start), source, shape, chunk=4)
    found = replace(found, sample=replace(clip, corners=[(0, *clip.corners[0][1:])]))
    pending = {"search": asdict(search), "known": {str(start): rows.tolist()}}
    return found, table.as_blur(rows, clip.shape, search.most_terms), pending


def measured(
    source: Source, sensor: Sensor, pending: dict[str, Any], at: Location | None
) -> Frames:
    """Every frame's kernel, in a table at this place or in memory."""
    search, known = Search(**pending["search"]), pending.get("known", {})

    def task_of(rows: slice) -> Task:
        if str(rows.start) in known:
            return Task(None, np.copy, np.array(known[str(rows.start)], np.float32))
        return _task(source, sensor, search, 0, rows)

    work = task_of, source, (source.shape[0], search.side, search.side)
    rows = table.filled(*work, at) if at else table.computed(*work)
    return table.as_blur(rows, source.shape, search.most_terms)


def middle_of(source: Source, side: int = _SIDE) -> Region:
    """The part of each frame that is looked at."""
    return tuple(slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in source.shape[1:])


def _task(source: Source, sensor: Sensor, search: Search, start: int, rows: slice) -> Task:
    rows = slice(start + rows.start, start + rows.stop)
    around = slice(max(rows.start - _AROUND, 0), min(rows.stop + _AROUND, source.shape[0]))
    region = (around, *middle_of(source))
    find = partial(_rows, sensor, search, rows, tuple(span.start for span in region))
    return Task(None, find, source.task(region))


def _rows(
    sensor: Sensor, search: Search, rows: slice, corner: Corner, block: np.ndarray
) -> np.ndarray:
    values = planes(block, corner, sensor, None)
    wanted = slice(rows.start - corner[0], rows.stop - corner[0])
    if search.shaking:
        kernels = _shaken(values, wanted, sensor, search)
    else:
        kernels = _round(values, sensor, search)[wanted]
    return np.array([sized(taps, search.side) for taps in kernels], np.float32)


def _shaken(frames: np.ndarray, wanted: slice, sensor: Sensor, search: Search) -> list[np.ndarray]:
    detail = probes.detail(frames, sensor)

    def single(n: int) -> Pictures:
        return Pictures(Held([frames[n : n + 1]]), sensor)

    alone = cache(lambda n: in_the_plane(single(n), POINT, search.side))

    def kernel(n: int) -> np.ndarray:
        near = range(max(n - _AROUND, 0), min(n + _AROUND + 1, len(frames)))
        best = max(near, key=lambda other: detail[other] - _PER_FRAME * abs(other - n))
        if detail[best] > detail[n] + _SHARPER and alone(best) is None:
            shaped = shapes.propose(single(n), POINT, search.side)
            if shaped and shaped.evidence > CERTAIN:
                return shaped.taps
            taps = neighbours.kernel_of(frames[n], frames[best], search.side, sensor.sigma)
            if taps is not None:
                return taps
        return found.taps if (found := alone(n)) else POINT

    return list(map(kernel, range(wanted.start, wanted.stop)))


def _round(frames: np.ndarray, sensor: Sensor, search: Search) -> list[np.ndarray]:
    """A Gaussian or a disc for each frame. Medians of three steady the sizes, and keep cuts."""
    rings, floors = probes.plane_rings(frames, sensor), probes.floors(sensor)
    rings = np.where(np.isnan(rings), floors[0], rings)
    bells, discs = probes.bells(), probes.discs()
    found = probes.Sizes(np.arange(len(rings)), *bells.estimates(rings, floors))
    stakes = discs.misfits(rings, floors).min(axis=1) / bells.misfits(rings, floors).min(axis=1)
    variances = (found.sizes**2 - search.own_variance) * trends.telling(found)
    columns = np.array([variances, discs.estimates(rings, floors)[0], stakes])
    return [
        Parametric("disc", (radius,)).taps()
        if stake < _DISC_STAKE
        else softened(POINT, np.sqrt(variance) if variance > _LEAST_VARIANCE else 0)
        for variance, radius, stake in ndimage.median_filter(columns, (1, 3), mode="nearest").T
    ]
