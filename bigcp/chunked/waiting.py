"""Wait for workers, but not for ever. Dask itself holds a task until a worker comes."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import dask
from distributed import Client

from bigcp import progress
from bigcp.chunked import internals
from bigcp.errors import RunError

_LONGEST_PAUSE, _SHORTEST_PAUSE = 2.0, 0.05

_watching: ContextVar[bool] = ContextVar("watching", default=False)


class NoWorkers(RunError):
    """The cluster has had none for ``bigcp.worker-wait-seconds``."""


def wait_for_a_worker() -> None:
    """For steps that ask about the workers, and so cannot do without one."""
    client = internals.active_client()
    if client is None or client.nthreads():
        return
    seconds = _patience()
    deadline = time.monotonic() + seconds
    with progress.stage("Waiting for a worker to join the cluster"):
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise NoWorkers(f"no worker joined the cluster in {seconds:g} s")
            time.sleep(0.1)


@contextmanager
def while_there_are_workers() -> Iterator[None]:
    """End any Dask computation that is started in here, once the workers have been gone too long.

    Futures that the client held before are left alone.
    """
    client = None if _watching.get() else internals.active_client()
    if client is None:
        yield
        return
    watch, token = _Watch(client), _watching.set(True)
    threading.Thread(target=watch.run, daemon=True).start()
    try:
        yield
    except Exception as error:
        if watch.gave_up and _was_cancelled(error):
            raise NoWorkers(
                f"the cluster has lost all its workers, and none joined in {watch.seconds:g} s"
            ) from None
        raise
    finally:
        watch.over.set()
        _watching.reset(token)


class _Watch:
    def __init__(self, client: Client) -> None:
        self.client, self.seconds = client, _patience()
        self.over, self.gave_up = threading.Event(), False
        self._others = internals.held_keys(client)
        self._pause = min(max(self.seconds / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def run(self) -> None:
        last_seen = time.monotonic()
        while not self.over.wait(self._pause):
            with suppress(OSError, CancelledError):  # the job itself meets a lost scheduler
                if self.client.status != "running" or self.client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > self.seconds and not self.over.is_set():
                    self.gave_up = True
                    ours = internals.held_keys(self.client) - self._others
                    internals.cancel_keys(self.client, ours)


def _patience() -> float:
    return float(dask.config.get("bigcp.worker-wait-seconds", 600))


def _was_cancelled(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, CancelledError) or _was_cancelled(error.__cause__)
    )
