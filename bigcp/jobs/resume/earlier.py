"""A job that an earlier release began goes on with its input read as that release read it.

Otherwise its checksums would call the input changed, and its blocks would not fit the rest.
"""

from collections.abc import Iterator

import xarray as xr

from bigcp import io
from bigcp.errors import InputError
from bigcp.io import readings
from bigcp.jobs.channels import Work
from bigcp.jobs.resume.job import Job
from bigcp.jobs.volumes import CHOSEN


def as_begun(job: Job) -> Job:
    """The job under the reading that its work folder was started with; usually the job itself."""
    begun = job.ledger.job()
    if begun is None or begun.get("reading") == readings.CURRENT:
        return job
    volumes = list(_earlier_volumes(job.work))
    if not volumes or job.was_started():
        return job
    for today, earlier in volumes:
        if _on(job, earlier).was_started():
            # The caller may have calculated with the volume, which must not be undone.
            is_plain = _on(job, today).describe_input() == job.describe_input()
            return _on(job, earlier) if is_plain else job
    return job


def _on(job: Job, volume: xr.DataArray) -> Job:
    return Job(Work.of(volume, job.work.request), job.output)


def _earlier_volumes(work: Work) -> Iterator[tuple[xr.DataArray, xr.DataArray]]:
    """The same part of the file by today's reading, and by each earlier one, latest first."""
    source = work.volume.encoding.get("source")
    file = next((file for file in work.files if str(file) == source), None)
    if file is None:
        return
    variable = work.volume.encoding.get(CHOSEN)
    for reading in range(readings.CURRENT - 1, 0, -1):
        try:
            earlier = io.open_as_read(file, variable, reading)
        except InputError:  # so no job was begun on it
            continue
        if earlier is not None:
            today = io.open_volume(file.url, variable=variable, storage_options=file.options)
            if all(volume.ndim == work.volume.ndim for volume in (today, earlier)):
                picks = _picks(_named(today, work.volume), work.volume)
                yield _part(today, work.volume, picks), _part(earlier, work.volume, picks)


def _named(whole: xr.DataArray, volume: xr.DataArray) -> xr.DataArray:
    if set(whole.dims) == set(volume.dims):
        return whole
    return io.renamed(whole, volume.dims)


def _picks(whole: xr.DataArray, volume: xr.DataArray) -> dict[str, slice]:
    """Where the volume is a cut or a stride of the whole, as far as its coordinates show."""
    picks = {}
    for dim in set(whole.indexes) & set(volume.indexes):
        if whole.indexes[dim].is_unique:
            at = whole.indexes[dim].get_indexer(volume.indexes[dim]).tolist()
            step = (at[1] - at[0] if len(at) > 1 else 0) or 1
            picks[str(dim)] = slice(at[0], stop if (stop := at[-1] + step) >= 0 else None, step)
    return picks if whole.isel(picks).size else {}


def _part(whole: xr.DataArray, volume: xr.DataArray, picks: dict[str, slice]) -> xr.DataArray:
    part = _named(whole, volume).isel(picks).transpose(*volume.dims)
    part.encoding = {**whole.encoding, CHOSEN: volume.encoding.get(CHOSEN)}
    return part
