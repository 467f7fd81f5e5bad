"""Jobs killed at seeded random moments. Each must end equal to an undisturbed one."""

import os
import random
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp

pytestmark = pytest.mark.skipif("BIGCP_SOAK_KILLS" not in os.environ, reason="run by `make soak`")

BLOCKS = {"source": 6, "clip": 42, "two_shots": 24, "shaken": 6, "batch": 6}
JOBS = [
    ("source", "out.zarr", []),
    ("clip", "out.mkv", []),
    ("two_shots", "out.zarr", ["--workers", "2"]),
    ("clip", "out.mkv", ["--workers", "2"]),
    ("source", "out.zarr", ["--workers", "2"]),
    ("two_shots", "out.zarr", []),
    ("shaken", "out.zarr", ["--shutter", "0.8"]),
    ("batch", "restored", []),
    ("source", "out.tif", []),
    ("shaken", "out.mkv", ["--shutter", "0.8", "--workers", "2"]),
    ("batch", "restored", ["--workers", "2"]),
    ("source", "out.zarr", ["--method", "alternating", "--support", "5"]),
]


@pytest.fixture
def two_shots(footage, tmp_path):
    """A sharp shot and a soft one, which get a kernel for each frame."""
    bigcp.save_volume(footage([0] * 21 + [1.5] * 27), path := tmp_path / "shots.zarr")
    return path


@pytest.fixture
def shaken(tmp_path):
    """A camera that swings while its shutter is open, so the flow and the streaks have work."""
    photo, moments = data.camera()[100:360:2, 150:410:2].astype("f4"), np.linspace(-0.4, 0.4, 7)

    def seen(t):
        return ndimage.shift(photo, (9 * np.sin(0.6 * t), 12 * np.sin(0.45 * t + 1)), order=1)

    frames = np.array([np.mean([seen(n + t) for t in moments], axis=0) for n in range(48)])
    values = np.random.default_rng(0).normal(frames[:, 16:112, 16:112], 2).clip(0, 255).astype("u1")
    bigcp.save_volume(xr.DataArray(values, dims=("time", "y", "x")), path := tmp_path / "swing.mkv")
    return path


@pytest.fixture
def batch(volume, tmp_path):
    """Three stacks for one calibration, as a pattern."""
    (folder := tmp_path / "stacks").mkdir()
    for n in range(3):
        bigcp.save_volume(volume.roll(y=7 * n) * (1 + n / 4), folder / f"{n}.tif")
    return folder / "*.tif"


def test_soak(request, tmp_path, processes, assert_undisturbed):
    """Kill the client, a worker or everything at random moments after a job has taken its lock."""
    draw, kills, jobs = random.Random(int(os.environ.get("BIGCP_SOAK_SEED", 0))), Counter(), 0
    folder = tmp_path / "job"

    def start(given, out, flags):
        locks = f"{out.name}*/**/locks/[0-9a-f]*"
        stale, env = set(found(out.parent, locks)), {"DASK_BIGCP__CHECKPOINT_SECONDS": "0.5"}
        path = request.getfixturevalue(given)
        process = processes.bigcp("deconvolve", path, out, "--quiet", *flags, env=env)
        processes.wait_until(
            lambda: set(found(out.parent, locks)) - stale or process.poll() is not None
        )
        return process

    def wait_for_a_moment(process, seconds, given):
        """Estimating takes most of a small job's time, so most kills are aimed past it."""

        def wait_for(condition, then):
            processes.wait_until(lambda: condition() or process.poll() is not None)
            time.sleep(draw.uniform(0, then))

        done, blocks = blocks_done(folder), BLOCKS[given]
        if given == "clip" and draw.random() < 0.7:
            pieces = len(pieces_of(folder))
            wait_for(lambda: len(pieces_of(folder)) > pieces, 0.3)
        elif given == "two_shots" and not planned(folder) and draw.random() < 0.7:
            kernels = len(kernels_of(folder))
            wait_for(lambda: len(kernels_of(folder)) > kernels or planned(folder), 0.01)
        elif given in ("clip", "shaken", "batch") or draw.random() < 0.3 or done == blocks:
            moment = time.monotonic() + draw.uniform(0, seconds)
            wait_for(lambda: time.monotonic() > moment, 0)
        else:
            target = min(done + draw.randint(1, blocks // 2), blocks)
            wait_for(lambda: blocks_done(folder) >= target, 0.02)

    references = []
    for n, (given, name, flags) in enumerate(JOBS):
        process, began = start(given, tmp_path / f"{n}-{name}", flags), time.monotonic()
        assert process.wait() == 0, process.stdout.read()
        references.append((tmp_path / f"{n}-{name}", time.monotonic() - began))
    assert kernels_of(tmp_path), "no job has a pass that finds each frame's blur"

    while kills.total() < int(os.environ["BIGCP_SOAK_KILLS"]):
        turn = jobs % len(JOBS)
        (given, name, flags), (reference, seconds) = JOBS[turn], references[turn]
        while True:
            process = start(given, folder / name, flags)
            wait_for_a_moment(process, seconds, given)
            if process.poll() is None:
                kills[kill(process, draw), stage_of(folder, BLOCKS[given]), given] += 1
            said = process.communicate(timeout=600)[0]  # ends when the orphans have gone, too
            if process.returncode != -signal.SIGKILL:
                break
        # A run that was killed after its last step has left a finished output.
        assert process.returncode == 0 or "exists; pass --overwrite" in said, said
        for file in ("0.tif", "1.tif", "2.tif") if given == "batch" else ("",):
            assert_undisturbed(folder / name / file, reference=reference / file)
        shutil.rmtree(folder)
        jobs += 1
        print(f"job {jobs} equals an undisturbed run; {kills.total()} kills so far", flush=True)
    for (victim, stage, given), count in sorted(kills.items()):
        print(f"{count:4} of {victim} while {stage}, in {given}")


def kill(process, draw):
    try:
        children = psutil.Process(process.pid).children()
        workers = [child.pid for child in children if "--multiprocessing-fork" in child.cmdline()]
    except psutil.Error:
        workers = []
    victim = draw.choice(["the client", "everything", "a worker"]) if workers else "the client"
    pid = {"the client": process.pid, "everything": -process.pid}.get(victim)
    os.kill(pid or draw.choice(workers), signal.SIGKILL)
    return victim


def found(folder, pattern):
    with suppress(FileNotFoundError):  # the job deletes the folder as it ends
        return list(folder.glob(pattern))
    return []


def blocks_done(folder):
    return len(found(folder, "**/done/[0-9]*"))


def pieces_of(folder):
    return found(folder, "*/pieces/*.nut")


def kernels_of(folder):
    return list(folder.glob("*.bigcp-kernels/*.zarr/c/*/0/0"))


def planned(folder):
    return bool(found(folder, "**/plan.json"))


def stage_of(folder, blocks):
    if pieces_of(folder):
        return "joining a video" if any(folder.glob("*.bigcp.json")) else "restoring and encoding"
    if planned(folder):
        return "restoring" if blocks_done(folder) < blocks else "finishing"
    if not found(folder, "**/job.json"):
        return "starting or exiting"
    return "finding each frame's blur" if kernels_of(folder) else "estimating"
