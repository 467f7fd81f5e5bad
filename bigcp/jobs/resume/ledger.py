"""What a job has finished so far, kept in its work folder so that another run can continue it."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bigcp.chunked.checkpoint import Checkpoints, check_version
from bigcp.chunked.plan import Plan
from bigcp.location import Location
from bigcp.methods.estimate import Estimate

FORMAT_VERSION = 6
JOB, PLAN, DONE, LOCKS, SCRATCH = "job.json", "plan.json", "done", "locks", "restored.zarr"
ESTIMATE, CHECKPOINTS, PIECES, TALLIES = "estimate-{}.json", "checkpoints-{}", "pieces", "tallies"
# The options that earlier releases lacked, as those ran.
_ADDED = {"smoothing": 1.0, **dict.fromkeys(("shutter", "dark_level", "like", "codec", "crf"))}
_CHECKSUMS = {"kernel": "the kernel differs", "like": "like differs"}  # they say nothing to a user


class Ledger:
    """Each entry is written whole, and only after the work that it stands for."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.locks = folder.child(LOCKS)
        self.done = folder.child(DONE)
        self.scratch = folder.child(SCRATCH)
        self.tallies = folder.child(TALLIES)
        self.pieces = folder.child(PIECES)

    def job(self) -> dict[str, Any] | None:
        """Its "id", and the "settings" and "input" that it was started with."""
        return self._read(JOB)

    def start(self, identity: dict[str, Any]) -> str:
        self.clear()
        job_id = uuid.uuid4().hex
        self._write(JOB, {"id": job_id, **identity})
        return job_id

    def clear(self) -> None:
        """Forget all but the locks. The job's entry goes last, so a rerun knows the remains."""
        self.forget_blocks()
        for name in sorted(self.folder.names(), key=lambda name: name == JOB):
            if name != LOCKS:
                self.folder.child(name).remove()

    def estimate(self, channel: int, learn: Callable[[], Estimate]) -> Estimate:
        name = ESTIMATE.format(channel)
        if (stored := self._read(name)) is None:
            stored = {"estimate": learn().to_dict()}
            self._write(name, stored)
        return Estimate.from_dict(stored["estimate"])

    def estimates(self, channels: int) -> list[Estimate] | None:
        """Those of all channels, if all are there."""
        stored = [self._read(ESTIMATE.format(channel)) for channel in range(channels)]
        return [Estimate.from_dict(s["estimate"]) for s in stored if s] if all(stored) else None

    def keep_estimates(self, estimates: Sequence[Estimate]) -> None:
        for channel, estimate in enumerate(estimates):
            self._write(ESTIMATE.format(channel), {"estimate": estimate.to_dict()})

    def checkpoints(self, channel: int) -> Checkpoints:
        return Checkpoints(self.folder.child(CHECKPOINTS.format(channel)))

    def plan(self) -> Plan | None:
        """There is one once the store that takes the blocks exists."""
        stored = self._read(PLAN)
        return Plan.from_dict(stored["plan"]) if stored else None

    def keep_plan(self, plan: Plan) -> None:
        self._write(PLAN, {"plan": plan.to_dict()})

    def forget_blocks(self) -> None:
        self.folder.child(PLAN).remove()
        self.done.remove()
        self.tallies.remove()
        self.pieces.remove()

    def holds_work(self) -> bool:
        return any(name not in (JOB, LOCKS) for name in self.folder.names())

    def _read(self, name: str) -> dict[str, Any] | None:
        stored = self.folder.child(name).read_json()
        if stored is not None:
            check_version(stored, FORMAT_VERSION, self.folder.child(name))
        return stored

    def _write(self, name: str, content: dict[str, Any]) -> None:
        self.folder.child(name).write_json({"format_version": FORMAT_VERSION, **content})


def differences(stored: dict[str, Any], identity: dict[str, Any]) -> Iterator[str]:
    """What has changed since a job was started. Later releases may add keys to compare."""
    for name, before in {**_ADDED, **stored["settings"]}.items():
        now = identity["settings"].get(name, before)
        if now != before:
            yield _CHECKSUMS.get(name, f"{name} was {before} and is now {now}")
    changed = [name for name, was in stored["input"].items() if identity["input"].get(name) != was]
    if changed:
        yield f"the input has changed (its {' and '.join(changed)})"
