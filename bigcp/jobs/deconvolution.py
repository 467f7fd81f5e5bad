"""The ways to run a request: to an output, to an array, or only on paper."""

from contextlib import suppress
from typing import Any

import xarray as xr

from bigcp import io
from bigcp.chunked import blas
from bigcp.chunked.internals import in_memory
from bigcp.chunked.preflight import check_workers
from bigcp.chunked.resources import active_client
from bigcp.chunked.submit import gathered
from bigcp.errors import InputError
from bigcp.jobs import totals
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import briefly, explained
from bigcp.jobs.output import Output
from bigcp.jobs.plates.job import PlateJob
from bigcp.jobs.request import Request
from bigcp.jobs.resume.base import Resumable
from bigcp.jobs.resume.earlier import as_begun
from bigcp.jobs.resume.job import Job
from bigcp.jobs.resume.ledger import Ledger
from bigcp.jobs.volumes import Input, as_volume, is_path
from bigcp.labels.microscopes import LABEL, without_kinds
from bigcp.methods.estimate import Estimate
from bigcp.result import Result


def job_for(source: Input, request: Request, output: Output) -> Resumable:
    """A plate stays one where the output is zarr."""
    plate = source.plate()
    if plate is None or not io.is_zarr_path(output.path):
        return _job(source.open(), request, output)
    with explained([output.location], early=True):
        # Release 0.1 took a plate of one field for that image, and its jobs must still resume.
        if len(plate.fields) == 1 and Ledger(output.work_folder).job():
            image = Job(Work.of(source.open(), request), output)
            if image.was_started():
                return image
    return PlateJob(plate, source.open_field, request, output)


def _job(volume: xr.DataArray, request: Request, output: Output) -> Job:
    if LABEL in volume.coords and (begun := _before_kinds(volume, request, output)):
        return begun
    job = Job(Work.of(volume, request), output)
    with explained([output.location, *job.work.files], early=True):
        briefly(lambda: job.destination.check_free(job.protected))  # before its folder is read
        return briefly(lambda: as_begun(job))


def _before_kinds(volume: xr.DataArray, request: Request, output: Output) -> Job | None:
    """The job, if a release that read no channel's kind of microscope has begun it."""
    with explained([output.location], early=True):
        if not briefly(output.work_folder.exists) or output.work_folder.is_file():
            return None
        if not briefly(Ledger(output.work_folder).job):
            return None
    with suppress(InputError):
        job = _job(without_kinds(volume), request, output)
        return job if job.was_started() else None
    return None


def check(job: Resumable) -> None:
    """Every quick refusal. It writes nothing and needs no cluster."""
    with explained([job.output.location], early=True):
        job.check()


def deconvolve(volume: Any, request: Request, output: Output | None = None) -> Result:
    """Without an output, the restored volume is lazy unless the input is in memory."""
    if output and is_path(volume):
        source = Input(volume, storage_options=request.storage_options)
        return job_for(source, request, output).run()
    volume = as_volume(volume, request.storage_options)
    if output:
        return _job(volume, request, output).run()
    work = Work.of(volume, request)
    restored, estimates = _solved(work)
    light = []
    if in_memory(volume):
        with explained(), blas.serial():
            values = gathered(restored.data, "Restoring")
            restored = restored.copy(data=values, deep=False).compute()
        light = totals.in_memory(work, estimates, restored)
    return Result(work.volume, restored, work.layout, estimates, work.given(), light=light)


def lazily(volume: xr.DataArray, request: Request) -> Result:
    """Learn what there is to learn now, and leave the pass over the volume for later."""
    work = Work.of(volume, request)
    restored, estimates = _solved(work)
    return Result(work.volume, restored, work.layout, estimates, work.given())


def _solved(work: Work) -> tuple[xr.DataArray, list[Estimate]]:
    with explained(work.files), blas.serial():
        ready(work)
        work.outline()
        channels, estimates = work.solve()
    return work.join(channels), estimates


def ready(work: Work) -> None:
    if active_client():
        check_workers(work.needs())
