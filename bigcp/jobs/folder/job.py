"""Files in, a folder out: learn once from all, then restore each as a job of its own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from bigcp import progress
from bigcp.chunked import blas
from bigcp.chunked.preflight import check_workers
from bigcp.errors import InputError, RunError
from bigcp.io.staging import WORK_SUFFIX
from bigcp.jobs.channels import Work, arranged
from bigcp.jobs.destination import Destination
from bigcp.jobs.faults import briefly, explained, patiently
from bigcp.jobs.folder import names, pool
from bigcp.jobs.folder.pool import Member
from bigcp.jobs.like import Earlier
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.request import Request
from bigcp.jobs.resume.base import remove_if_empty, settings_of
from bigcp.jobs.resume.fingerprint import sample_digest, whole_digest
from bigcp.jobs.resume.job import Job
from bigcp.jobs.resume.ledger import Ledger, differences
from bigcp.jobs.resume.lock import locked
from bigcp.jobs.volumes import Input, parts_of
from bigcp.kernel import terms_of
from bigcp.location import Location
from bigcp.methods.estimate import Estimate
from bigcp.numerics.operators.variation import Frames
from bigcp.result import Result

Finished = Callable[[Member, Result], None]
_ONE_KERNEL = (
    "The blur seems to change across the picture, but the files differ in size, so one kernel "
    "serves all."
)


class FolderJob:
    """A file that cannot be read is ``skipped``. The job then stays open, so that it can follow."""

    def __init__(self, inputs: Sequence[Input], request: Request, folder: Output) -> None:
        self.request, self.folder = request, folder
        self.ledger = Ledger(folder.location.child(WORK_SUFFIX))
        self.skipped: dict[str, str] = {}  # why, for each file
        self.members: list[Member] = []
        if request.knobs:
            raise InputError(
                "the paper's method learns while it restores, so files cannot share what it "
                "finds; run it on one, and pass that result as --kernel for all"
            )
        with explained([folder.location], early=True):
            names.check_folder(folder.location)
        if request.like is not None:
            self.request = replace(request, like=Earlier.of(request.like, request.storage_options))
        with progress.stage("Opening the files", len(inputs)) as advance:
            for source in inputs:
                self._open(source)
                advance(1)

    def _open(self, source: Input) -> None:
        file = Location.of(source.path, source.storage_options)
        with self._skipping(file), explained([file], early=True):
            volume = arranged(source.open(), self.request)
            member = Member(file, volume, names.output_of(file, self.folder.location))
            assert member.layout  # it refuses what is no volume
            self.members.append(member)

    @contextmanager
    def _skipping(self, file: Location) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.skipped[str(file)] = str(error)

    @property
    def _good(self) -> list[Member]:
        if good := [member for member in self.members if str(member.file) not in self.skipped]:
            return good
        file, why = next(iter(self.skipped.items()))
        raise InputError(f"none of the inputs can be restored; the first, {file}: {why}")

    @cached_property
    def work(self) -> Work:
        """The request on a typical file."""
        return Work.of(pool.typical(self._good).volume, self.request)

    @property
    def protected(self) -> list[Location]:
        return [*self.work.protected, *(member.file for member in self.members)]

    def check(self) -> None:
        """Every refusal that needs neither the lock nor more than a few of the values."""
        members = self._good
        names.check_distinct([(member.file, member.output) for member in members])
        pool.check_alike(members, parts_of(self.request.kernel)[0])
        kernel = self.work.kernel
        if kernel and any(isinstance(some, Frames) for some in terms_of(kernel).variations):
            raise InputError("a kernel for each frame serves one video; pass one for all frames")
        with explained([self.folder.location], early=True):
            job_id, shared = briefly(self._begun), self.work.protected
            for member in members:
                destination = Destination(self._plain(member), self._output(member))
                destination.check_free([*shared, *destination.work.protected])
                destination.check_holds()
                self._check_unused(self._output(member), job_id)

    def _check_unused(self, output: Output, job_id: str | None) -> None:
        record = briefly(lambda: read_record(output)) or {}
        if record.get("complete"):
            is_taken = job_id is None or _folder_job(record) != job_id
        else:
            is_taken = job_id is None and bool(record or Ledger(output.work_folder).job())
        if is_taken and not self.folder.overwrite:
            raise InputError(
                f"{output.location} {'exists' if record else 'was started by another job'}; pass "
                "--overwrite to make all anew, or name only the new files, with --like and one of "
                "the earlier outputs"
            )

    def _begun(self) -> str | None:
        """The id of the job that this run continues. Files may have come or gone since."""
        if (earlier := self.ledger.job()) is None:
            return None
        known, now = earlier["input"], self._digests(earlier["input"])
        identity = {"settings": self._settings, "input": known | now}
        changes = list(differences(earlier, identity))
        changes += ["it learnt from none of these files"] * (not now)
        if changes and not self.folder.overwrite:
            raise InputError(
                f"{self.folder.location} was started by a different job: {'; '.join(changes)}. "
                "Repeat that job to finish it, or pass --overwrite to start anew"
            )
        return None if changes else str(earlier["id"])

    @property
    def _settings(self) -> dict[str, Any]:
        return settings_of(self.work, self.folder)

    def _digests(self, wanted: Any) -> dict[str, str]:
        digests = {}
        for member in self._good:
            if member.file.name in wanted:
                with self._skipping(member.file), explained([member.file]):
                    digests[member.file.name] = sample_digest(self._plain(member).sources)
        return digests

    def run(self, finished: Finished) -> None:
        """Hands over each file's result as soon as there is one."""
        place = self.folder.location
        with ExitStack() as held:
            with explained([place], early=True):
                new = [] if place.exists() else [place]
                held.callback(remove_if_empty, self.ledger.locks, self.ledger.folder, *new)
                lock = held.enter_context(locked(self.ledger.locks, place))
            with explained([place], resumable=True), blas.serial():
                check_workers(patiently(lambda: self.work.needs(lock)))
                request = self._calibrated()
                members = self._good
                with progress.stage("Files", len(members)) as advance:
                    for member in members:
                        with (
                            self._skipping(member.file),
                            progress.stage(f"File {member.file.name}"),
                        ):
                            finished(member, self._restore(member, request))
                        advance(1)
                if not self.skipped:
                    patiently(self.ledger.clear)

    def _calibrated(self) -> Request:
        """The request that applies this job's one calibration to a file."""
        work, job_id = self.work, patiently(self._begun)
        estimates = self.ledger.estimates(work.layout.channels) if job_id else None
        if not job_id or not (estimates or work.earlier):
            estimates = [] if work.earlier else self._learn()
            sampled = self._digests({member.file.name for member in pool.spread(self._good)})
            job_id = self.ledger.start({"settings": self._settings, "input": sampled})
            self.ledger.keep_estimates(estimates)
            estimates = self.ledger.estimates(len(estimates))  # as a resumed run will have them
        if work.earlier:
            return replace(self.request, like=replace(work.earlier, folder_job=job_id))
        shared = self._shared(estimates or [])
        return Request(
            like=replace(shared, folder_job=job_id), keep_defects=work.settings.keep_defects
        )

    def _shared(self, estimates: list[Estimate]) -> Earlier:
        layout = self.work.layout
        return Earlier(estimates, layout.axes, layout.spacing, self.work.given(), is_pooled=True)

    def _learn(self) -> list[Estimate]:
        """A file that turns out to be damaged is left out, and the rest are sampled again."""
        while True:
            members = pool.spread(self._good)
            try:
                with explained([member.file for member in members], resumable=True):
                    return self._learn_from(members)
            except (InputError, RunError):
                if all(list(map(self._can_be_read, members))):
                    raise

    def _learn_from(self, members: Sequence[Member]) -> list[Estimate]:
        def learnt(work: Work) -> list[Estimate]:
            return patiently(lambda: list(map(work.learn, range(work.layout.channels))))

        self.work.outline()
        work = pool.pooled(self.work, members)
        estimates = learnt(work)
        shared = self._shared(estimates)
        is_free = work.settings.varies is None and not work.kernel
        if not is_free or not any(shared.unlike(m.volume, m.layout) for m in self._good):
            return estimates
        estimates = learnt(replace(work, settings=replace(work.settings, varies=())))
        return [replace(e, notes=[*e.notes, _ONE_KERNEL]) for e in estimates]

    def _can_be_read(self, member: Member) -> bool:
        with self._skipping(member.file), explained([member.file], resumable=True):
            whole_digest(self._plain(member).sources)
        return str(member.file) not in self.skipped

    def _restore(self, member: Member, request: Request) -> Result:
        job = Job(Work.of(member.volume, request), self._output(member))
        record = patiently(lambda: read_record(job.output)) or {}
        is_ours = record.get("complete") and _folder_job(record) == request.like.folder_job
        if not is_ours or patiently(job.ledger.job):
            return job.run()
        with explained([member.file]):
            is_changed = record["input_sample"] != sample_digest(job.work.sources)
        if is_changed and not self.folder.overwrite:
            raise InputError("it has changed since it was restored; pass --overwrite to redo it")
        return job.run() if is_changed else job.result(record)

    def _plain(self, member: Member) -> Work:
        return Work.of(member.volume, Request())

    def _output(self, member: Member) -> Output:
        """Whether an earlier one may be replaced is settled for all of them, by ``check``."""
        return replace(self.folder, path=member.output.url, overwrite=True)


def _folder_job(record: dict[str, Any]) -> str | None:
    return dict(record.get("settings", {})).get("folder_job")
