"""The ways to run a request: to an output, to an array, or only on paper."""

from typing import Any

import xarray as xr

from bigcp import progress
from bigcp.chunked.internals import in_memory
from bigcp.chunked.plan import Plan
from bigcp.chunked.preflight import check_workers
from bigcp.chunked.resources import active_client
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import explained
from bigcp.jobs.output import Output
from bigcp.jobs.request import Request
from bigcp.jobs.resume.job import Job
from bigcp.jobs.volumes import as_volume
from bigcp.result import Result


def check(volume: xr.DataArray, request: Request, output: Output | None = None) -> None:
    """Every quick refusal. It writes nothing and needs no cluster."""
    work = Work.of(volume, request)
    if output:
        with explained([output.location], early=True):
            Job(work, output).check()


def outline(volume: xr.DataArray, request: Request) -> Plan:
    """The plan for one channel."""
    return Work.of(volume, request).outline()


def deconvolve(volume: Any, request: Request, output: Output | None = None) -> Result:
    """Without an output, the restored volume is lazy unless the input is in memory."""
    volume = as_volume(volume, request.storage_options)
    if output:
        return Job(Work.of(volume, request), output).run()
    result = lazily(volume, request)
    if in_memory(volume):
        with explained(), progress.stage("Restoring"):
            result.restored = result.restored.compute()
    return result


def lazily(volume: xr.DataArray, request: Request) -> Result:
    """Learn what there is to learn now, and leave the pass over the volume for later."""
    work = Work.of(volume, request)
    with explained(work.files):
        ready(work)
        work.outline()
        channels, estimates = zip(*map(work.solve, range(work.layout.channels)), strict=True)
    return Result(volume, work.join(channels), work.layout, estimates, work.given())


def ready(work: Work) -> None:
    if active_client():
        check_workers(work.needs())
