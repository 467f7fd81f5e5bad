"""What every job with an output does: take the lock, recognise its own remains, and clear up."""

import json
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from bigcp.chunked import blas
from bigcp.chunked.preflight import check_workers
from bigcp.errors import InputError
from bigcp.io import readings, selection
from bigcp.jobs.channels import Work
from bigcp.jobs.destination import Destination
from bigcp.jobs.faults import explained, patiently
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.resume.fingerprint import kernel_digest
from bigcp.jobs.resume.ledger import Ledger, differences
from bigcp.jobs.resume.lock import locked
from bigcp.location import Location
from bigcp.result import Result


class Resumable(ABC):
    """It continues whatever an earlier run of the same job left."""

    def __init__(self, work: Work, output: Output) -> None:
        self.work, self.output = work, output
        self.destination = Destination(work, output)
        self.ledger = Ledger(output.work_folder)

    @property
    def protected(self) -> list[Location]:
        """All that must not be written to."""
        return self.work.protected

    @abstractmethod
    def check_place(self) -> None:
        """Refuse an output that would harm the input, or that cannot hold the result."""

    @abstractmethod
    def describe_input(self) -> dict[str, Any]:
        """What must stay the same from one run to the next."""

    @abstractmethod
    def carry_on(self, lock: Location) -> Result:
        """Do all that is left, under the lock."""

    def check(self) -> None:
        """Every refusal that needs neither the lock nor the volume's values."""
        self.check_place()
        record, earlier = read_record(self.output), self.ledger.job()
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
                held.callback(remove_if_empty, self.ledger.locks, self.ledger.folder)
                lock = held.enter_context(locked(self.ledger.locks, self.output.location))
                self.check()  # another run may have ended while this one waited
            with explained(places, resumable=True), blas.serial():
                check_workers(patiently(lambda: self.work.needs(lock)))
                result = self.carry_on(lock)
                patiently(self.ledger.clear)
        return result

    def was_started(self) -> bool:
        earlier = self.ledger.job()
        return earlier is not None and not any(differences(earlier, self._identity()))

    def open(self) -> str:
        """The id of the job that this run continues, or of a new one."""
        identity, earlier = self._identity(), self.ledger.job()
        record = read_record(self.output)
        if earlier is not None:
            changes = list(differences(earlier, identity))
            if not changes:
                return str(earlier["id"])
            deleted = self.destination.is_zarr and record is None
            if not (self.output.overwrite or deleted):
                is_unsure = "reading" not in earlier and earlier["input"] != identity["input"]
                doubt = ", unless the earlier release that began it read it otherwise" * is_unsure
                raise InputError(
                    f"{self.output.location} was started by a different job: {'; '.join(changes)}"
                    f"{doubt}. Repeat that job to finish it, or pass --overwrite to start anew"
                )
        return self.ledger.start({**identity, "reading": readings.of(self.work.volume)})

    def _identity(self) -> dict[str, Any]:
        described = json.loads(json.dumps(self.describe_input()))
        return {"settings": settings_of(self.work, self.output), "input": described}


def settings_of(work: Work, output: Output) -> dict[str, Any]:
    """The options that must stay the same from one run to the next, as JSON gives them back."""
    given = work.request.as_given()
    knobs = given.pop("alternating") or {}
    settings = {
        **given,
        **knobs,
        # Version 1 wrote its default as 1, and its jobs must resume under today's default.
        "rank": given["rank"] or 1,
        "finding the rank": given["rank"] is None and not knobs and work.known is None,
        "roles": work.settings.roles,
        "kernel": kernel_digest(work.known),
        "like": work.earlier and work.earlier.digest(),
        "select": selection.spelled(work.volume.encoding.get(selection.KEY, {})) or None,
        **output.given(),
    }
    return dict(json.loads(json.dumps(settings)))


def remove_if_empty(*folders: Location) -> None:
    """Only disks have folders. One that holds another run's lock is not empty, and stays."""
    for folder in folders:
        if folder.is_local:
            with suppress(OSError):
                Path(folder.url).rmdir()
