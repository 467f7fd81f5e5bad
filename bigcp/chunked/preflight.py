"""Before any work: can every worker run our code, read the input and write the output?"""

import asyncio
import functools
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import Any

from dask.delayed import Delayed
from distributed import Client

from bigcp import progress
from bigcp.chunked.resources import active_client
from bigcp.chunked.waiting import wait_for_a_worker
from bigcp.errors import InputError, RunError
from bigcp.location import Location, is_busy
from bigcp.redaction import redact

ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")


@functools.cache
def version() -> str:
    try:
        return metadata.version("bigcp")
    except metadata.PackageNotFoundError:
        return "unknown"


@dataclass(frozen=True)
class Needs:
    """What a job needs of a worker, in a form that the worker can check."""

    inputs: tuple[Location, ...] = ()  # files that the client sees
    trial_read: Delayed | None = None
    ticket: Location | None = None  # a file of the client's, beside the output
    version: str = field(default_factory=version)

    def lacking(self) -> str | None:
        """What this process lacks, to follow the words "the worker"."""
        if version() != self.version:
            return _other_version(version(), self.version)
        for place in self.inputs:
            if problem := _cannot("see the input", place, place.exists):
                return problem
        if self.trial_read is not None:
            read = functools.partial(self.trial_read.compute, scheduler="synchronous")
            if problem := _cannot("read the input", None, lambda: read() is not None):
                return problem
        if (ticket := self.ticket) is not None:
            return _cannot("write beside the output", ticket, lambda: _can_write(ticket))
        return None

    def for_late_workers(self) -> "Needs":
        return replace(self, trial_read=None, ticket=None)


def landmarks(inputs: Sequence[Location]) -> tuple[Location, ...]:
    """A file of each input. Zarr reads an absent folder as zeros, so a trial read proves little."""
    found = []
    for place in inputs:
        candidates = (*(place.child(name) for name in ZARR_FILES), place)
        # A web server may answer anything for a path below a file.
        candidates = (place, *candidates[:-1]) if place.is_http else candidates
        found += [next(filter(Location.exists, candidates), None)]
    return tuple(filter(None, found))


def check_workers(needs: Needs) -> None:
    client = active_client()
    if client is None:
        return
    wait_for_a_worker()
    with progress.stage("Checking the workers"):
        # The standard library's own function, since ours may be what is missing there.
        versions = client.run(metadata.version, "bigcp", on_error="return")
        _refuse({w: _version_problem(v) for w, v in versions.items()})
        if problem := _version_problem(_scheduler_version(client)):
            raise InputError(f"the scheduler {problem}")
        _refuse(client.run(_ask, needs, on_error="return"))


def check_this_worker(needs: Needs) -> None:
    """For a task, whose worker may have joined after ``check_workers``."""
    if problem := needs.lacking():
        raise RunError(f"a worker on {socket.gethostname()} {problem}")


async def _ask(needs: Needs) -> str | None:
    # In a thread, or a slow store would stop the worker's heartbeat.
    return await asyncio.to_thread(needs.lacking)


def _scheduler_version(client: Client) -> Any:
    try:
        return client.run_on_scheduler(metadata.version, "bigcp")
    except metadata.PackageNotFoundError as error:
        return error


def _version_problem(found: Any) -> str | None:
    if version() in (found, "unknown") or isinstance(found, OSError):
        return None
    if isinstance(found, str):
        return _other_version(found, version())
    return f"does not have bigcp; install version {version()} there"


def _other_version(theirs: str, ours: str) -> str:
    return f"has bigcp {theirs}, and the client has {ours}; install the same version everywhere"


def _refuse(answers: dict[str, Any]) -> None:
    # An OSError is a worker that left while it was being asked.
    problems = {w: a for w, a in answers.items() if a and not isinstance(a, OSError)}
    if not problems:
        return
    worker, problem = min(problems.items())
    if isinstance(problem, BaseException):
        problem = f"cannot load the job ({redact(repr(problem))}); give it the client's packages"
    others = f" (and {len(problems) - 1} more of {len(answers)})" if len(problems) > 1 else ""
    raise InputError(f"the worker {worker}{others} {problem}")


def _can_write(ticket: Location) -> bool:
    if not ticket.exists():
        return False
    ticket.parent.check_deletable()
    return True


def _cannot(what: str, place: Location | None, attempt: Any) -> str | None:
    what += f" ({place})" if place else ""
    try:
        if attempt():
            return None
    except Exception as error:
        if any(map(is_busy, filter(None, (error, error.__cause__)))):
            return None  # no fault of this worker's, and the job waits an outage out
        cause = redact(f"{type(error).__name__}: {error}", place.options if place else None)
        if lacks_credentials(error) and not (place and place.is_local):
            return (
                f"cannot {what}: it lacks credentials ({cause}). Those in the client's environment "
                "do not reach the workers: set them there too, or pass storage_options"
            )
        return f"cannot {what}: {cause}"
    return f"cannot {what}: only the client sees that path; use a shared disk or an object store"


def lacks_credentials(error: BaseException) -> bool:
    refused = getattr(error, "status", None) in (401, 403)
    named = any(word in type(error).__name__ for word in ("Credential", "Authentication"))
    return refused or named or isinstance(error, PermissionError)
