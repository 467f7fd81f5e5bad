"""One volume to an output: learn from each channel, write the missing blocks, and finish."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from bigcp.chunked.source import Source
from bigcp.chunked.waiting import wait_for_a_worker
from bigcp.errors import InputError
from bigcp.jobs import stored, tables
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import patiently
from bigcp.jobs.output import Output
from bigcp.jobs.passes import Pass
from bigcp.jobs.records import read_record
from bigcp.jobs.resume import marks
from bigcp.jobs.resume.base import Resumable, remove_if_empty
from bigcp.jobs.resume.fingerprint import fingerprint
from bigcp.jobs.resume.streaming_encoder import StreamingEncoder
from bigcp.jobs.totals import Tallies, dark_levels
from bigcp.location import Location
from bigcp.methods.estimate import Estimate
from bigcp.result import Result


class Job(Resumable):
    def __init__(self, work: Work, output: Output) -> None:
        super().__init__(work, output)
        self._seen: set[str] = set()  # finished steps: while they grow, an outage is a new one

    def check_place(self) -> None:
        self.destination.check_free(self.protected)
        self.destination.check_holds()

    def describe_input(self) -> dict[str, Any]:
        return fingerprint(self.work.volume, self.work.sources, self.work.files)

    def carry_on(self, lock: Location) -> Result:
        self.work.outline()
        return self.result(self._complete(patiently(self.open), lock))

    def result(self, record: dict[str, Any], more_notes: Sequence[str] = ()) -> Result:
        work, restored = self.work, patiently(self.destination.restored)
        estimates, lost = patiently(lambda: tables.estimates_in(record, self.output))
        notes = [*record.get("notes", ()), *more_notes, *lost]
        return stored.result_of(
            record, work.volume, restored, work.layout, estimates, notes, work.sources
        )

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
            remove_if_empty(self.destination.store)
        self.ledger.clear()

    def _attempt(self, job_id: str, lock: Location) -> dict[str, Any]:
        record = read_record(self.output)
        if record and record.get("job") == job_id and record["complete"]:
            return record
        if self.destination.owner() != job_id:
            self.ledger.forget_blocks()
            # So that readers are told what is going on. An earlier result stays for now.
            if record is None and self.destination.is_zarr:
                self.destination.create(job_id)
        passes, estimates = self._alternated() if self.work.request.knobs else self._learnt(job_id)
        dark = dark_levels(self.work, estimates)
        tallies = Tallies(self.ledger.tallies, self.work.layout, dark, self.destination.limits)
        self._write(job_id, lock, passes, tallies)
        record = {"job": job_id, **stored.describe(self.work, estimates, self.output)}
        record["notes"] = self.destination.notes()
        record["light"] = list(map(asdict, tallies.light(self.work) or ()))
        marks.check_lock(lock)
        self.destination.finish(record)
        tables.clear_others(self.output, job_id, estimates)
        return record

    def _write(self, job_id: str, lock: Location, passes: Sequence[Pass], tallies: Tallies) -> None:
        wait_for_a_worker()  # the plan is made for the workers that there are
        if plan := self.ledger.plan():
            marks.check_fits(plan)
        else:
            plan = marks.plan_output(passes[0].source, [one.job for one in passes])
            marks.check_lock(lock)
            self.destination.create(job_id, plan.chunks)
            self.ledger.keep_plan(plan)
        folders = (self.ledger.done, self.ledger.pieces, self.ledger.folder)
        self._seen.update(*(folder.names() for folder in folders))
        needs = self.work.needs().for_late_workers()
        writer = marks.BlockWriter(
            self.destination.writer(), self.work.layout, self.ledger.done, lock, needs, tallies
        )
        if pieces := self.destination.pieces:
            StreamingEncoder(pieces, plan, writer).write_missing(passes)
            return
        for one in passes:
            marks.write_missing(one, plan, writer)

    def _learnt(self, job_id: str) -> tuple[list[Pass], list[Estimate]]:
        work, estimates = self.work, list[Estimate]()
        for channel in range(work.layout.channels):
            self._seen.add(f"channel {channel}")
            apart = bool(estimates) and not estimates[0].is_shared
            estimates.append(self.ledger.estimate(channel, partial(work.learn, channel, apart)))
        estimates = work.with_frames(estimates, partial(tables.place_of, self.output, job_id))
        return work.passes(estimates), estimates

    def _alternated(self) -> tuple[list[Pass], list[Estimate]]:
        """Its passes only copy what it has restored."""
        passes, estimates = [], []
        for channel in range(self.work.layout.channels):
            checkpoints = self.ledger.checkpoints(channel)
            self._seen.update([f"channel {channel}", *checkpoints.folder.names()])
            restored, estimate = self.work.alternate(channel, checkpoints)
            passes.append(Pass(Source(restored), marks.COPY, channel))
            estimates.append(estimate)
        return passes, estimates
