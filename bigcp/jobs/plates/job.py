"""A plate in, a plate out: its fields are jobs of their own, one after another under one lock."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from bigcp import io, progress
from bigcp.chunked.waiting import wait_for_a_worker
from bigcp.errors import InputError
from bigcp.io.formats.zarr import ngff
from bigcp.io.formats.zarr import plate as plates
from bigcp.io.formats.zarr.write import fits_ome
from bigcp.jobs import stored
from bigcp.jobs.channels import Work
from bigcp.jobs.destination import Destination, discard
from bigcp.jobs.faults import briefly, patiently
from bigcp.jobs.output import Output
from bigcp.jobs.plates import notes as plate_notes
from bigcp.jobs.records import read_record
from bigcp.jobs.request import Request
from bigcp.jobs.resume import marks
from bigcp.jobs.resume.base import Resumable
from bigcp.jobs.resume.fingerprint import digest
from bigcp.jobs.resume.job import Job
from bigcp.jobs.resume.ledger import JOB
from bigcp.location import Location
from bigcp.result import Result

FIELDS = "fields"


@dataclass(frozen=True, repr=False, kw_only=True)
class FieldOutput(Output):
    """Its progress lies in the plate's work folder, and not inside the plate."""

    folder: Location

    @property
    def format_name(self) -> str:
        return "field.ome.zarr"

    @property
    def work_folder(self) -> Location:
        return self.folder


class PlateJob(Resumable):
    """Its ``work``, and the result that it returns, are those of the first field."""

    def __init__(
        self,
        plate: plates.Plate,
        open_field: Callable[[str], xr.DataArray],
        request: Request,
        output: Output,
    ) -> None:
        self.plate, self._open_field = plate, open_field
        self._volumes: dict[str, xr.DataArray] = {}
        with _naming(plate.fields[0]):
            super().__init__(Work.of(self._volume(plate.fields[0]), request), output)

    @property
    def protected(self) -> list[Location]:
        return [self.plate.file, *self.work.protected]

    def check_place(self) -> None:
        self.destination.check_free(self.protected)
        for name, job in self._one_of_each_shape.items():
            with _naming(name):
                if not fits_ome(job.work.volume):
                    raise InputError(
                        f"OME-Zarr has no room for the axes {job.work.volume.dims}; name them with "
                        "--dims"
                    )
                Destination(job.work, self.output).check_holds()

    def describe_input(self) -> dict[str, Any]:
        """Each field's own job knows its values."""
        return {FIELDS: digest(self.plate.fields)}

    def carry_on(self, lock: Location) -> Result:
        for name, job in self._one_of_each_shape.items():
            with _naming(name):
                job.work.outline()
        job_id = patiently(self.open)
        record = patiently(lambda: read_record(self.output)) or {}
        if record.get("job") != job_id or not record["complete"]:
            patiently(lambda: self._create(job_id, lock))
            found = {"notes": self._restore_fields(lock), FIELDS: self.plate.fields}
            record = {**stored.provenance(self.work, self.output), **found, "complete": True}
            record["settings"] |= {"input": str(self.plate.file), "variable": None}
            patiently(lambda: self._finish(record, lock))
        first = self._job(self.plate.fields[0])
        own = patiently(lambda: read_record(first.output)) or {}
        return first.result(own, record["notes"])

    def _create(self, job_id: str, lock: Location) -> None:
        marks.check_lock(lock)
        if self.destination.owner() != job_id:
            self.ledger.folder.child(FIELDS).remove()
            discard(self.output.location)
        plates.create_groups(self.plate, self.output.location, {"job": job_id})

    def _restore_fields(self, lock: Location) -> list[str]:
        """Gives the notes."""
        others = patiently(lambda: list(self.plate.others_above_fields()))
        self._copy(others)
        notes = {}
        with progress.stage("Fields of the plate", len(self.plate.fields)) as advance:
            for name in self.plate.fields:
                with _naming(name), progress.stage(f"Field {name}"):
                    job = self._job(name)
                    wait_for_a_worker()
                    notes[name] = job.carry_on(lock).notes
                    others += self._close_field(name, job)
                advance(1)
        return plate_notes.describe(self.plate, others, notes)

    def _close_field(self, name: str, job: Job) -> list[str]:
        """Gives the field's other members. What stays of its ledger says that they are copied."""
        levels = job.work.volume.encoding[ngff.LEVEL_PATHS]
        others = patiently(lambda: self.plate.others(name, levels))
        if patiently(job.ledger.holds_work):
            self._copy(others)
            for entry in set(patiently(job.ledger.folder.names)) - {JOB}:
                patiently(job.ledger.folder.child(entry).remove)
        return others

    def _copy(self, members: Sequence[str]) -> None:
        for path in filter(self.plate.can_copy, members):
            source, target = self.plate.file.child(path), self.output.location.child(path)
            patiently(lambda: io.copy_folder(source, target))  # noqa: B023 (it is called at once)

    def _finish(self, record: dict[str, Any], lock: Location) -> None:
        marks.check_lock(lock)
        io.update_record(self.output.path, record, self.output.storage_options)

    @cached_property
    def _one_of_each_shape(self) -> dict[str, Job]:
        """Opens every field, so that one which cannot be done is refused before any is."""
        names: dict[Any, str] = {}
        with progress.stage("Checking the fields", len(self.plate.fields)) as advance:
            for name in self.plate.fields:
                with _naming(name):
                    volume = self._volume(name)
                names.setdefault((volume.dims, volume.shape, volume.encoding.get("dtype")), name)
                advance(1)
        jobs = {}
        for name in names.values():
            with _naming(name):
                jobs[name] = self._job(name)
        return jobs

    def _job(self, name: str) -> Job:
        output = self.output
        field = FieldOutput(
            output.location.child(name).url,
            output.overwrite,
            output.dtype,
            output.storage_options,
            folder=self.ledger.folder.child(FIELDS).child(name),
        )
        return Job(briefly(lambda: Work.of(self._volume(name), self.work.request)), field)

    def _volume(self, name: str) -> xr.DataArray:
        if name not in self._volumes:
            volume = self._volumes[name] = self._open_field(name)
            volume.encoding.pop("left_out", None)  # the plate copies it, or tells
            volume.encoding[ngff.KEEP_LEVELS] = True  # its labels must have as many
        return self._volumes[name]


@contextmanager
def _naming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"field {field}: {error}") from error.__cause__
