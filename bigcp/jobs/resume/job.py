"""A job with an output: it continues whatever an earlier run of the same job left."""

import json
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigcp.chunked.job import BlockJob
from bigcp.chunked.preflight import check_workers
from bigcp.chunked.source import Source
from bigcp.chunked.waiting import wait_for_a_worker
from bigcp.errors import InputError
from bigcp.jobs import stored
from bigcp.jobs.channels import Work
from bigcp.jobs.destination import Destination
from bigcp.jobs.faults import explained, patiently
from bigcp.jobs.output import Output
from bigcp.jobs.resume import marks
from bigcp.jobs.resume.fingerprint import fingerprint, kernel_digest
from bigcp.jobs.resume.ledger import Ledger, differences
from bigcp.jobs.resume.lock import locked
from bigcp.location import Location
from bigcp.methods import restore
from bigcp.methods.estimate import Estimate
from bigcp.result import Result


class Job:
    def __init__(self, work: Work, output: Output) -> None:
        self.work, self.output = work, output
        self.destination = Destination(work, output)
        self.ledger = Ledger(output.work_folder)
        self._seen: set[str] = set()  # finished steps: while they grow, an outage is a new one

    def check(self) -> None:
        """Every refusal that needs neither the lock nor the volume's values."""
        self.destination.check()
        record, earlier = stored.read_record(self.output), self.ledger.job()
        if record is None or self.output.overwrite:
            return
        if earlier is None or record.get("job") != earlier["id"]:
            state = "exists" if record.get("complete") else "is unfinished, and cannot be resumed"
            raise InputError(
                f"{self.output.location} {state}; pass --overwrite (overwrite=True) to replace it"
            )

    def run(self) -> Result:
        places = [self.output.location, *self.work.files]
        with ExitStack() as held:
            with explained(places, early=True):
                self.check()
                held.callback(_remove_if_empty, self.ledger.locks, self.ledger.folder)
                lock = held.enter_context(locked(self.ledger.locks, self.output.location))
                self.check()  # another run may have ended while this one waited
            with explained(places, resumable=True):
                check_workers(patiently(lambda: self.work.needs(lock)))
                self.work.outline()
                record = self._complete(patiently(self._open), lock)
                restored = patiently(self.destination.restored)
                patiently(self.ledger.clear)
        estimates = [Estimate.from_dict(estimate) for estimate in record["estimates"]]
        work = self.work
        notes = record.get("notes", ())
        return Result(work.volume, restored, work.layout, estimates, record["settings"], notes)

    def _open(self) -> str:
        """The id of the job that this run continues, or of a new one."""
        identity, earlier = self._identity(), self.ledger.job()
        record = stored.read_record(self.output)
        if earlier is not None:
            changes = list(differences(earlier, identity))
            if not changes:
                return str(earlier["id"])
            deleted = self.destination.is_zarr and record is None
            if not (self.output.overwrite or deleted):
                raise InputError(
                    f"{self.output.location} was started by a different job: {'; '.join(changes)}. "
                    "Repeat that job to finish it, or pass --overwrite to start anew"
                )
        return self.ledger.start(identity)

    def _identity(self) -> dict[str, Any]:
        work, given = self.work, self.work.request.as_given()
        knobs = given.pop("alternating") or {}
        settings = {
            **given,
            **knobs,
            "roles": work.settings.roles,
            "kernel": kernel_digest(work.known),
            "dtype": self.output.dtype_name,
        }
        found = {"settings": settings, "input": fingerprint(work.volume, work.sources, work.files)}
        return dict(json.loads(json.dumps(found)))

    def _complete(self, job_id: str, lock: Location) -> dict[str, Any]:
        try:
            return patiently(lambda: self._attempt(job_id, lock), self._seen.__len__)
        except InputError:
            if not self.ledger.holds_work():  # an unusable volume leaves nothing behind
                self._abandon(job_id)
            raise

    def _abandon(self, job_id: str) -> None:
        if self.destination.owner() == job_id:
            self.destination.discard()
            _remove_if_empty(self.destination.store)
        self.ledger.clear()

    def _attempt(self, job_id: str, lock: Location) -> dict[str, Any]:
        record = stored.read_record(self.output)
        if record and record.get("job") == job_id and record["complete"]:
            return record
        if self.destination.owner() != job_id:
            self.ledger.forget_blocks()
            # So that readers are told what is going on. An earlier result stays for now.
            if record is None and self.destination.is_zarr:
                self.destination.create(job_id)
        channels = range(self.work.layout.channels)
        sources, jobs, estimates = zip(*map(self._prepare, channels), strict=True)
        self._write(job_id, lock, sources, jobs)
        record = {"job": job_id, **stored.describe(self.work, estimates, self.output)}
        record["notes"] = self.destination.notes()
        marks.check_lock(lock)
        self.destination.finish(record)
        return record

    def _write(
        self, job_id: str, lock: Location, sources: Sequence[Source], jobs: Sequence[BlockJob]
    ) -> None:
        wait_for_a_worker()  # the plan is made for the workers that there are
        if plan := self.ledger.plan():
            marks.check_fits(plan)
        else:
            plan = marks.plan_output(sources[0], jobs)
            marks.check_lock(lock)
            self.destination.create(job_id, plan.chunks)
            self.ledger.keep_plan(plan)
        self._seen.update(self.ledger.done.names(), self.ledger.folder.names())
        needs = self.work.needs().for_late_workers()
        writer = marks.BlockWriter(
            self.destination.writer(), self.work.layout, self.ledger.done, lock, needs
        )
        for channel, (source, job) in enumerate(zip(sources, jobs, strict=True)):
            marks.write_missing(source, job, plan, replace(writer, channel=channel))

    def _prepare(self, channel: int) -> tuple[Source, BlockJob, Estimate]:
        """What is left to do for a channel once it has been learnt from."""
        self._seen.add(f"channel {channel}")
        if self.work.request.knobs:
            checkpoints = self.ledger.checkpoints(channel)
            self._seen.update(checkpoints.folder.names())
            restored, estimate = self.work.solve(channel, checkpoints)
            return Source(restored), marks.COPY, estimate
        estimate = self.ledger.estimate(channel, lambda: self.work.learn(channel))
        return self.work.sources[channel], restore.block_job(estimate), estimate


def _remove_if_empty(*folders: Location) -> None:
    """Only disks have folders. One that holds another run's lock is not empty, and stays."""
    for folder in folders:
        if folder.is_local:
            with suppress(OSError):
                Path(folder.url).rmdir()
