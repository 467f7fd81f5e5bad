"""One run at a time on an output, in any store, and no lock outlives its owner for long.

A run writes a file of its own into a folder and then looks for others, so of two runs at least one
sees the other. An owner on this machine is judged by its process; any other by whether it still
renews its file, which needs no agreement between clocks.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import psutil

from bigcp import progress
from bigcp.errors import InputError
from bigcp.jobs.faults import patiently
from bigcp.location import Location

RENEWALS_PER_LEASE = 10
ATTEMPTS = 4

# A notebook's process lives on after a run whose store was too ill to take the lock back.
_held_here: set[str] = set()


@contextmanager
def locked(folder: Location, output: Location) -> Iterator[Location]:
    """Hold the lock, and give its file: if that is gone, another run has taken over."""
    lease = float(dask.config.get("bigcp.lease-seconds", 30))
    name = f"{uuid.uuid4().hex}.json"
    mine, stop = folder.child(name), threading.Event()
    renewer = threading.Thread(target=_renew, args=(mine, lease, stop), daemon=True)
    _held_here.add(name)
    is_finished = False
    try:
        if not folder.is_local:  # a job deletes as it goes, and a bucket may forbid just that
            folder.check_deletable()
        renewer.start()
        _acquire(folder, name, lease, output)
        yield mine
        is_finished = True
    finally:
        stop.set()
        if renewer.is_alive():
            # A renewal that lands late brings the lock back. After a fault, a rerun clears it.
            renewer.join(timeout=lease if is_finished else 2)
        _held_here.discard(name)
        with suppress(Exception):  # the next run sees that the lock is stale
            if is_finished:
                patiently(mine.remove)
            else:
                mine.remove()


def _acquire(folder: Location, name: str, lease: float, output: Location) -> None:
    for _ in range(ATTEMPTS):
        folder.child(name).write_json(_owner())
        others = [other for other in folder.names() if other != name and other.endswith(".json")]
        rival = next(filter(None, (_live_owner(folder, other, lease) for other in others)), None)
        if rival is None:
            return
        # Two runs that start together both step back, and one of them returns first.
        folder.child(name).remove()
        time.sleep(random.SystemRandom().uniform(0.02, 0.3))
    raise InputError(
        f"another run (process {rival and rival['pid']} on {rival and rival['host']}) is writing "
        f"{output}; wait for it, stop it, or choose another output"
    )


def _live_owner(folder: Location, name: str, lease: float) -> dict[str, Any] | None:
    """The owner of a lock, if it still runs. A stale lock is removed."""
    file = folder.child(name)
    owner = file.read_json()
    if owner is None:
        return None
    alive = _process_runs(owner, name) if owner["machine"] == _machine() else None
    if alive or (alive is None and _is_renewed(file, owner, lease)):
        return owner
    file.remove()
    return None


def _process_runs(owner: dict[str, Any], name: str) -> bool | None:
    """None where the process number may have been given out again."""
    if owner["pid"] == os.getpid():
        return name in _held_here
    try:
        process = psutil.Process(owner["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return process.create_time() == owner["started"] or None
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _is_renewed(file: Location, owner: dict[str, Any], lease: float) -> bool:
    deadline = time.monotonic() + lease
    with progress.stage(f"Checking whether the run on {owner['host']} is still alive"):
        while time.monotonic() < deadline:
            time.sleep(lease / RENEWALS_PER_LEASE / 4)
            if (now := file.read_json()) != owner:
                return now is not None
    return False


def _renew(file: Location, lease: float, stop: threading.Event) -> None:
    while not stop.wait(lease / RENEWALS_PER_LEASE):
        with suppress(Exception):  # the job itself meets, and reports, a failing store
            if file.exists() and not stop.is_set():
                file.write_json(_owner())


def _owner() -> dict[str, Any]:
    return {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "renewed": time.time(),
    }


def _machine() -> str:
    """Equal for processes that can see each other. Containers may share a host name."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(marks)
