"""A 10 TB volume that is never stored, and the job of restoring the benchmark's blur in it."""

import dask.array as da
import zarr
from scene import CUBES, TAPS, Scene

from bigcp.chunked.job import BlockJob
from bigcp.chunked.plan import Plan, plan_blocks
from bigcp.chunked.resources import IDLE_BYTES, WORKER_SHARE, Resources
from bigcp.chunked.source import Source
from bigcp.methods import auto
from bigcp.methods.settings import Settings
from bigcp.methods.tuning import Finding
from bigcp.numerics.operators.convolution import Uniform

SHAPE = (10_000, 16_000, 15_625)
THREADS, WORKER_BYTES = 4, 8 * 2**30


def source(shape: tuple[int, ...]) -> Source:
    """Zarr stores no chunk that equals the fill value."""
    return Source(da.from_zarr(zarr.zeros(shape, chunks=CUBES, dtype="f4")))


def restoring(scene: Scene) -> BlockJob:
    return auto.learn(Source(scene.observed.values), Settings(), Finding(Uniform(TAPS))).job()


def plan(shape: tuple[int, ...], job: BlockJob, workers: int) -> Plan:
    task_bytes = int(WORKER_SHARE * WORKER_BYTES - IDLE_BYTES) // THREADS
    cluster = Resources(workers, workers * THREADS, task_bytes)
    return plan_blocks(shape, job, stored=CUBES, resources=cluster)
