"""What it costs to ask whether the blur varies, and to follow it."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import dask.array as da
import numpy as np
from dask.utils import format_bytes
from measure import Row, at_most, best_of, peak_resident
from scene import KERNEL, NOISE, TAPS, Scene

import bigcp
from bigcp.chunked.source import Source
from bigcp.location import Location
from bigcp.methods.finders import per_frame
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.operators.convolution import convolve
from bigcp.numerics.operators.variation import Field


def finding(scene: Scene) -> Iterator[Row]:
    asking, not_asking, restoring = best_of(
        2,
        lambda: bigcp.estimate_kernel(scene.observed),
        lambda: bigcp.estimate_kernel(scene.observed, varies=()),
        lambda: bigcp.restore(scene.observed, KERNEL).compute(),
    )
    detail = f"{asking:.1f} s against {restoring:.1f} s"
    yield at_most("time of `estimate_kernel` against `restore`", asking / restoring, 1, detail)
    ratio = (asking + restoring) / (not_asking + restoring)
    detail = f"{asking:.1f} s against {not_asking:.1f} s to find the kernel"
    yield at_most("time of both, against the same with `varies=()`", ratio, 1.1, detail)


def blend(scene: Scene) -> Iterator[Row]:
    count, shape = 4, (min(scene.shape[0], 32), *scene.shape[1:])
    knots = (np.zeros(1), *(np.array([0.0, n - 1]) for n in shape[1:]))
    field = Field((TAPS,) * count, knots, np.eye(count).reshape(1, 2, 2, count), shape)
    sharp, varying = scene.sharp[: shape[0] + TAPS.shape[0] - 1], field.on((0, 0, 0), shape)
    blended, one = best_of(5, lambda: varying.forward(sharp), lambda: convolve(sharp, TAPS))
    what = f"a blend of {count} kernels against {count} convolutions, one core"
    yield at_most(what, blended / one / count, 2, f"{blended:.2f} s against {count * one:.2f} s")


def long_video(scene: Scene) -> Iterator[Row]:
    counts, peaks = (100, 1000) if scene.small else (1000, 100_000), []
    for count in counts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            peaks.append(fresh.submit(_peak_of_pass, count, scene.folder).result())
    what = f"peak memory of the kernels' pass over {counts[1]:,} frames against {counts[0]:,}"
    yield at_most(what, peaks[1] / peaks[0], 1.2, " against ".join(map(format_bytes, peaks[::-1])))


def _peak_of_pass(count: int, folder: Path) -> int:
    store = folder / f"{count}.zarr"
    da.random.default_rng(0).random((count, 32, 32), "f4", chunks=(64, -1, -1)).to_zarr(store)
    source, place = Source(da.from_zarr(store)), Location.of(folder / f"kernels-{count}.zarr")
    per_frame.measured(
        source, Sensor(sigma=NOISE), {"search": asdict(per_frame.Search(False, 0.3, 31))}, place
    )
    return peak_resident()
