"""A kernel for each frame of a video, from a pass of its own that writes them into an array."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import Task
from scipy import ndimage

from bigcp.chunked import table
from bigcp.chunked.regions import Region
from bigcp.chunked.sample import Sample
from bigcp.chunked.source import Source
from bigcp.location import Location
from bigcp.methods.finders import neighbours, probes, varying
from bigcp.methods.finders.candidate import Candidate, Search
from bigcp.methods.finders.clues import FrameClues
from bigcp.methods.pictures import Patch, Pictures, planes
from bigcp.methods.selection import choice
from bigcp.methods.sensor.learn import seen
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.numerics.operators.variation import Frames
from bigcp.numerics.psf.parametric import POINT, sized

_AROUND = 3  # frames
_SIDE, _PILOT_SIDE = 448, 256  # of the middle of a frame, which is all that is looked at
_PER_FRAME = 0.1  # in mean log-power: a frame further off is harder to align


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
    values = planes(block, corner, sensor)
    wanted = slice(rows.start - corner[0], rows.stop - corner[0])
    if search.shaking:
        kernels = _shaken(Patch(values, corner, np.eye(len(values))), wanted, sensor, search)
    else:
        kernels = _round(values, sensor, search)[wanted]
    return np.array([sized(taps, search.side) for taps in kernels], np.float32)


def _shaken(frames: Patch, wanted: slice, sensor: Sensor, search: Search) -> list[np.ndarray]:
    """Each frame's choice in the plane. The sharpest frame nearby adds a candidate."""
    values = frames.values
    detail = probes.detail(probes.plane_powers(values), sensor).mean(axis=1)
    limits = Settings(support=(1, search.side, search.side), grow=(False,) * 3)

    def kernel(n: int) -> np.ndarray:
        one = replace(frames, values=values[[n]], mix=frames.mix[[n]])
        if not (pictures := Pictures.of(one, sensor)).show_enough:
            return POINT
        near = range(max(n - _AROUND, 0), min(n + _AROUND + 1, len(detail)))
        best = max(near, key=lambda other: detail[other] - _PER_FRAME * abs(other - n))
        taps = None if best == n else neighbours.kernel_of(values[n], values[best], search.side)
        more = [] if taps is None else [Candidate.free(taps)]
        finders = [lambda clues, earlier: more, *choice.IN_THE_PLANE]
        return choice.in_the_plane(FrameClues(pictures), limits, finders=finders).winner.planar

    return list(map(kernel, range(wanted.start, wanted.stop)))


def _round(frames: np.ndarray, sensor: Sensor, search: Search) -> list[np.ndarray]:
    """A Gaussian or a disc for each frame. Medians of three steady the sizes, and keep cuts."""
    rows = varying.round_sizes(probes.plane_powers(frames), sensor)
    steady = ndimage.median_filter(rows, (3, 1), mode="nearest")
    return varying.round_kernels(steady, search.own_variance)
