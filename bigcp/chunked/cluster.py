"""Starting a Dask cluster on this machine, or joining one that runs elsewhere."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes
from distributed import Client, LocalCluster, default_client
from distributed.system import MEMORY_LIMIT

from bigcp.chunked.internals import forbid_restart
from bigcp.chunked.resources import SMALLEST_WORKER
from bigcp.errors import InputError
from bigcp.redaction import redact

LOOPBACK = "127.0.0.1"


@contextmanager
def connect(
    scheduler: str | None = None, workers: int | None = None, memory_limit: str | None = None
) -> Iterator[Client | None]:
    """Join ``scheduler`` (an address or a scheduler file), or start ``workers`` processes.

    With no argument, join the scheduler that Dask's configuration names (DASK_SCHEDULER_ADDRESS),
    or else give None: the work then runs on local threads.
    """
    local = workers is not None or memory_limit is not None
    if scheduler and local:
        raise InputError(
            "--workers and --memory-limit start a local cluster, and --scheduler joins one that "
            "has its own; pass one or the other"
        )
    if local:
        with _start(CPU_COUNT if workers is None else workers, memory_limit) as client:
            yield client
    elif address := scheduler or dask.config.get("scheduler-address", None):
        with _join(address) as client:
            yield client
    else:
        yield None


def _join(address: str) -> Client:
    seconds = float(dask.config.get("bigcp.connect-seconds", 10))
    is_file = address.endswith(".json")
    if is_file and not Path(address).is_file():
        raise InputError(f"the scheduler file {address} does not exist")
    try:
        if is_file:
            return Client(scheduler_file=address, timeout=seconds)
        return Client(address, timeout=seconds)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        _close_unfinished()
        raise InputError(
            f"cannot join a Dask scheduler at {redact(address)} ({redact(str(error))}); check the "
            "address and the TLS settings, or pass --workers to start a local cluster"
        ) from None


def _close_unfinished() -> None:
    """A client that could not connect may stay Dask's default, and take the next computation."""
    with suppress(ValueError):  # there is none
        if (client := default_client()).status == "connecting":
            client.close()


@contextmanager
def _start(workers: int, memory_limit: str | None) -> Iterator[Client]:
    memory = _worker_memory(workers, memory_limit)
    with ExitStack() as started:
        with _shielded():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
            )
            started.enter_context(cluster)
            client = started.enter_context(Client(cluster))
            started.push(lambda failed, *_: _kill_workers(cluster) if failed else None)
        yield client


@contextmanager
def _shielded() -> Iterator[None]:
    """Put off Ctrl-C, since Dask cannot close half a cluster, and hide it from the workers.

    A terminal signals the whole process group. Threads started here inherit a mask that blocks the
    signal, and hand it on to every worker that they start, now or later.
    """
    if threading.current_thread() is not threading.main_thread() or sys.platform == "win32":
        yield
        return
    _start_tracker()  # its first start would clear the mask
    caught: list[int] = []
    stops = (signal.SIGINT, signal.SIGTERM)
    handlers = {
        stop: signal.signal(stop, lambda number, _: caught.append(number)) for stop in stops
    }
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
    if caught:
        signal.raise_signal(caught[0])


def _start_tracker() -> None:
    """Blosc's lock outlives a killed worker. Python's tracker removes it, and need not say so."""
    sys.warnoptions.append("ignore:resource_tracker:UserWarning")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


def _worker_memory(workers: int, memory_limit: str | None) -> int:
    most = max(MEMORY_LIMIT // SMALLEST_WORKER, 1)
    if not 1 <= workers <= most:
        raise InputError(
            f"--workers {workers} is not possible here; pass a number from 1 to {most}"
        )
    if memory_limit is None:
        return MEMORY_LIMIT // workers
    try:
        size = parse_bytes(memory_limit)
    except (ValueError, OverflowError):
        raise InputError(
            f"--memory-limit {memory_limit} is not a size; write it like 4GiB"
        ) from None
    if size < SMALLEST_WORKER:
        raise InputError(
            f"--memory-limit {memory_limit} is too little for a worker; "
            f"pass {format_bytes(SMALLEST_WORKER).replace(' ', '')} or more"
        )
    return size


def _kill_workers(cluster: LocalCluster) -> None:
    """An orderly shutdown would wait for the running blocks, whose results nobody wants."""
    for nanny in cluster.workers.values():
        forbid_restart(nanny)
        if nanny.pid:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(nanny.pid).kill()
