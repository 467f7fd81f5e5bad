"""Record draws in worker processes, each into a file, so that a stopped run goes on."""

import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask

from fitting import draws, scenes

Recorder = Callable[[int, draws.Library], list[Any]]


def gathered(
    recorder: Recorder, numbers: range, volumes: Path | None, folder: Path, workers: int | None
) -> list[Any]:
    folder.mkdir(parents=True, exist_ok=True)
    found: list[Any] = []
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        each = pool.map(partial(_recorded, recorder, volumes, folder), numbers)
        for done, some in enumerate(each, 1):
            found += some
            print(f"\r{folder.name}: {done} of {len(numbers)} draws", end="", flush=True)
    return found


def _recorded(recorder: Recorder, volumes: Path | None, folder: Path, number: int) -> list[Any]:
    file = folder / f"{number}.pickle"
    if not file.exists():
        with dask.config.set(scheduler="synchronous"):
            found = recorder(number, scenes.library(volumes))
        file.with_suffix(".part").write_bytes(pickle.dumps(found))
        file.with_suffix(".part").replace(file)
    return list(pickle.loads(file.read_bytes()))
