"""More workers, more voxels, and volumes that are larger than the cluster's memory."""

import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from math import prod
from pathlib import Path
from typing import Any

import cloudpickle
import dask.array as da
import measure
import numpy as np
from dask.utils import format_bytes
from measure import Comparison, Run, peak_resident, seconds
from scene import KERNEL, NOISE, Scene

import bigcp
from bigcp.chunked.cluster import connect
from bigcp.chunked.source import Source
from bigcp.location import Location
from bigcp.methods.finders import per_frame
from bigcp.methods.sensor.model import Sensor

cloudpickle.register_pickle_by_value(measure)  # the workers cannot import it

_WARM_UP = (16, 64, 64)


def workers(scene: Scene) -> Comparison:
    runs = []
    for count in (2, 1):
        with connect(workers=count):
            took = min(_zarr_to_zarr(scene.store(scene.shape), kernel=KERNEL) for _ in range(3))
        runs.append(Run(f"{count} worker" + "s" * (count > 1), took))
    return Comparison("the volume on a cluster", runs)


def tenfold(scene: Scene) -> Comparison:
    stores = {
        "once": scene.store(scene.shape),
        "ten times": scene.store((10 * scene.shape[0], *scene.shape[1:])),
    }
    runs = [
        Run(name, *_in_a_fresh_process(_time_and_peak, store, scene.store(_WARM_UP)))
        for name, store in stores.items()
    ]
    return Comparison("the volume, repeated", runs)


def slices(scene: Scene) -> Comparison:
    shape = (48, 256, 256) if scene.small else (1024, 1024, 1024)
    run = _on_small_workers(scene, scene.store(shape, (1, *shape[1:])), "1GiB")
    return Comparison(f"{_size(shape)}, a slice to a chunk, blind", [run])


def alternating(scene: Scene) -> Comparison:
    shape = (160, 256, 256) if scene.small else (1536, 512, 512)
    knobs = bigcp.Alternating(max_iterations=2, image_steps=1, discrepancy_stop=False)
    run = _on_small_workers(scene, scene.store(shape), "640MiB", method=knobs)
    return Comparison(f"{_size(shape)}, two alternating rounds", [run])


def frames(scene: Scene) -> Comparison:
    runs = [
        Run(f"{count:,} frames", *_in_a_fresh_process(_kernels_by_frame, count, scene.folder))
        for count in ((100, 1000) if scene.small else (1000, 100_000))
    ]
    return Comparison("a kernel for each frame of 32×32", runs)


def _zarr_to_zarr(store: Path, **options: Any) -> float:
    """Seconds, without those to delete the last output."""
    out = store.with_name("out.zarr")
    shutil.rmtree(out, ignore_errors=True)
    return seconds(lambda: bigcp.deconvolve(store, out=out, progress=False, **options))


def _in_a_fresh_process(function: Any, *arguments: Any) -> tuple[float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def _time_and_peak(store: Path, warm_up: Path) -> tuple[float, int]:
    _zarr_to_zarr(warm_up, kernel=KERNEL)
    return _zarr_to_zarr(store, kernel=KERNEL), peak_resident()


def _on_small_workers(scene: Scene, store: Path, limit: str, **options: Any) -> Run:
    with connect(workers=2, memory_limit=limit) as client:
        before = set(client.run(os.getpid).values())
        took = _zarr_to_zarr(store, **options)
        if before != set(client.run(os.getpid).values()):
            raise SystemExit(f"a worker of {limit} was restarted")
        peak = max(client.run(peak_resident).values())
    return Run(f"2 workers of {limit}", took, peak, scene.psnr(store.with_name("out.zarr")))


def _size(shape: tuple[int, ...]) -> str:
    return format_bytes(4 * prod(shape))


def _kernels_by_frame(count: int, folder: Path) -> tuple[float, int]:
    store, search = folder / f"{count}.zarr", {"search": asdict(per_frame.Search(False, 0.3, 31))}
    da.random.default_rng(0).random((count, 32, 32), np.float32, chunks=(64, -1, -1)).to_zarr(store)
    source, place = Source(da.from_zarr(store)), Location.of(folder / f"kernels-{count}.zarr")
    took = seconds(lambda: per_frame.measured(source, Sensor(sigma=NOISE), search, place))
    return took, peak_resident()
