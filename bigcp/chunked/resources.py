"""The threads and memory that a job can count on."""

from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT

from bigcp.chunked.internals import active_client

# The resident size of a worker between tasks, with Numba, Dask, zarr and xarray loaded.
IDLE_BYTES = 330 * 2**20
# Dask pauses a worker at 80% of its limit, and restarts it at 95%.
WORKER_SHARE = 0.8
# After half an hour an idle worker was seen to hold 411 MiB. Once that is past the share at which
# Dask pauses it, it never works again.
SMALLEST_WORKER = 640 * 2**20
# Local threads share the machine with the user's other programs and arrays.
MACHINE_SHARE = 0.6
_UNKNOWN_WORKER_BYTES = 2 * 2**30


@dataclass(frozen=True)
class Resources:
    workers: int  # 0 for threads in this process
    threads: int  # in all
    task_bytes: int  # what one task may use, on the worker that has least

    def limit_for(self, task_bytes: int) -> int:
        """The memory that a worker, or this machine, must have for tasks of that size."""
        share = WORKER_SHARE if self.workers else MACHINE_SHARE
        threads = -(-self.threads // max(self.workers, 1))
        needed = int((IDLE_BYTES + threads * task_bytes) / share)
        return max(needed, SMALLEST_WORKER) if self.workers else needed


def local_threads() -> int:
    if dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def available() -> Resources:
    """Those of the active client's workers, or else of this machine or its cgroup."""
    from distributed.system import memory_limit

    client = active_client()
    if client is None:
        threads = local_threads()
        return Resources(0, threads, _per_task(MACHINE_SHARE * memory_limit(), threads))
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    # An adaptive cluster has no workers until there is work, and a worker may have no limit.
    sizes = [(w["memory_limit"], w["nthreads"]) for w in workers] or [(0, 1)]
    least = min(
        _per_worker_task(limit or threads * _UNKNOWN_WORKER_BYTES, threads)
        for limit, threads in sizes
    )
    return Resources(len(sizes), sum(threads for _, threads in sizes), least)


def _per_worker_task(limit: int, threads: int) -> int:
    return _per_task(WORKER_SHARE * limit, threads) if limit >= SMALLEST_WORKER else 0


def _per_task(usable: float, threads: int) -> int:
    return max(int(usable - IDLE_BYTES), 0) // threads
