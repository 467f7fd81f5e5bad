"""A kernel for each frame of a video, from a pass of its own that writes them into an array."""

from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil
from operator import setitem
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.array.core import normalize_chunks
from dask.task_spec import Task
from scipy import ndimage

from bigcp import progress
from bigcp.chunked.blocks import from_tasks
from bigcp.chunked.checkpoint import check_version
from bigcp.chunked.regions import Region
from bigcp.chunked.source import Source
from bigcp.chunked.submit import submit
from bigcp.location import Location
from bigcp.methods.finders import neighbours, probes, shapes, trends
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.pictures import Held, Pictures, planes
from bigcp.methods.selection.kernel import CERTAIN, in_the_plane
from bigcp.methods.sensor.model import Corner, Sensor
from bigcp.numerics.operators.variation import Frames
from bigcp.numerics.psf import parametric

FORMAT_VERSION = 1
_CHUNK, _AROUND, _READ_AT_ONCE = 8, 3, 512  # frames
_SIDE = 448  # of the middle of a frame, which is all that is looked at
_LEAST_VARIANCE = 0.2  # less is left in: frames of a sharp shot differ by as much
_SHARPER, _PER_FRAME = 0.3, 0.1  # in mean log-power; a frame further off is harder to align
_DISC_STAKE = 0.7  # of the Gaussian's misfit


@dataclass(frozen=True)
class Search:
    """What to look for in each frame."""

    shaking: bool
    own_variance: float  # the softness of the scene itself
    side: int  # of each kernel in the table
    most_terms: int | None = None


def measured(source: Source, sensor: Sensor, search: Search, place: Location | None) -> Frames:
    """Fill in the chunks of the table at ``place`` that an earlier run has not."""
    frames, side = source.shape[0], search.side
    task_of = partial(_task, source, sensor, search)
    chunks = ceil(frames / _CHUNK) if place else None
    with progress.stage("Finding each frame's blur", chunks) as advance:
        if place is None:
            grid = normalize_chunks((_CHUNK, -1, -1), (frames, side, side))
            table = from_tasks(lambda region: task_of(region[0]), [source], grid, "f4").compute()
        else:
            table = _table(place, (frames, side, side))
            spans = (slice(n, min(n + _CHUNK, frames)) for n in range(0, frames, _CHUNK))
            missing = (rows for rows in spans if np.isnan(table[rows.start, 0, 0]))
            tasks = (Task(None, setitem, table, rows, task_of(rows)) for rows in missing)
            submit(tasks, [source], advance)
    used = np.argwhere((_lazy(table) > 0).any(axis=0).compute())
    return Frames(table, source.shape, int(np.abs(used - side // 2).max()), search.most_terms)


def copied(frames: Frames, place: Location) -> Frames:
    table = _table(place, frames.table.shape)
    da.store(_lazy(frames.table), table, lock=False)
    return replace(frames, table=table)


def opened(place: Location, about: dict[str, Any]) -> Frames | None:
    """None if there is no table at ``place``."""
    if not place.child("zarr.json").exists():
        return None
    table = zarr.open_array(place.zarr_store(read_only=True), mode="r")
    check_version(dict(table.attrs), FORMAT_VERSION, place)
    return Frames(table, **{**about, "shape": tuple(about["shape"])})


def _table(place: Location, shape: tuple[int, ...]) -> Any:
    return zarr.open_array(
        place.zarr_store(),
        mode="a",
        shape=shape,
        chunks=(_CHUNK, *shape[1:]),
        dtype="float32",
        fill_value=np.nan,
        attributes={"format": "bigcp kernels", "format_version": FORMAT_VERSION},
    )


def _lazy(table: Any) -> da.Array:
    return da.from_array(table, chunks=(_READ_AT_ONCE, -1, -1), name=False)


def middle_of(source: Source) -> Region:
    """The part of each frame that is looked at."""
    return tuple(slice(max(n - _SIDE, 0) // 2, min((n + _SIDE) // 2, n)) for n in source.shape[1:])


def _task(source: Source, sensor: Sensor, search: Search, rows: slice) -> Task:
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
    return np.array([parametric.sized(taps, search.side) for taps in kernels], np.float32)


def _shaken(frames: np.ndarray, wanted: slice, sensor: Sensor, search: Search) -> list[np.ndarray]:
    detail = probes.detail(frames, sensor)

    @cache
    def alone(n: int) -> Candidate | None:
        return in_the_plane(
            Pictures(Held([frames[n : n + 1]]), sensor), parametric.POINT, search.side
        )

    def kernel(n: int) -> np.ndarray:
        near = range(max(n - _AROUND, 0), min(n + _AROUND + 1, len(frames)))
        best = max(near, key=lambda other: detail[other] - _PER_FRAME * abs(other - n))
        if detail[best] > detail[n] + _SHARPER and alone(best) is None:
            shaped = shapes.propose(
                Pictures(Held([frames[n : n + 1]]), sensor), parametric.POINT, search.side
            )
            if shaped and shaped.evidence > CERTAIN:
                return shaped.taps
            if (
                taps := neighbours.kernel_of(frames[n], frames[best], search.side, sensor.sigma)
            ) is not None:
                return taps
        return found.taps if (found := alone(n)) else parametric.POINT

    return list(map(kernel, range(wanted.start, wanted.stop)))


def _round(frames: np.ndarray, sensor: Sensor, search: Search) -> list[np.ndarray]:
    """A Gaussian or a disc. Medians over a few frames steady the sizes, and keep a cut sharp."""
    rings, floors = probes.plane_rings(frames, sensor), probes.floors(sensor)
    rings = np.where(np.isnan(rings), floors[0], rings)
    bells, discs = probes.bells(), probes.discs()
    found = probes.Sizes(np.arange(len(rings)), *bells.estimates(rings, floors))
    stakes = discs.misfits(rings, floors).min(axis=1) / bells.misfits(rings, floors).min(axis=1)
    variances = (found.sizes**2 - search.own_variance) * trends.telling(found)
    columns = np.array([variances, discs.estimates(rings, floors)[0], stakes])
    return [
        parametric.Parametric("disc", (radius,)).taps()
        if stake < _DISC_STAKE
        else parametric.softened(
            parametric.POINT, np.sqrt(variance) if variance > _LEAST_VARIANCE else 0
        )
        for variance, radius, stake in ndimage.median_filter(columns, (1, 3), mode="nearest").T
    ]
