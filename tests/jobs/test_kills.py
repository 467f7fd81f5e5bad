"""Real processes, really killed. Each job must end equal to an undisturbed one."""

import os
import random
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest

import bigcp
from bigcp.chunked.cluster import connect
from bigcp.errors import InputError

# Dies without warning when it first calls one of our functions: module, name, input, output.
DIE_AT = """
import importlib, os, signal, sys, bigcp
module, name, source, out = sys.argv[1:]
owner, real = importlib.import_module(module), None
*parents, name = name.split(".")
for parent in parents:
    owner = getattr(owner, parent)
real, calls = getattr(owner, name), []
def die(*arguments, **options):
    calls.append(None)
    if name != "__call__" or len(calls) > 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(*arguments, **options)
setattr(owner, name, die)
bigcp.deconvolve(source, out=out)
"""


def test_kill_9_while_estimating_restoring_and_finishing(
    source, tmp_path, processes, assert_undisturbed
):
    out = tmp_path / "out.zarr"
    for module, name in [
        ("bigcp.methods.auto", "learn"),
        ("bigcp.io", "ZarrWriter.__call__"),
        ("bigcp.io", "finish_zarr"),
    ]:
        process = processes.python("-c", DIE_AT, module, name, source, out)
        assert process.wait() == -signal.SIGKILL, process.stdout.read()
        assert len(list(tmp_path.glob("*/locks/[0-9a-f]*"))) == 1
        with pytest.raises(InputError, match="unfinished"):
            bigcp.open_volume(out)
    bigcp.deconvolve(source, out=out)
    assert_undisturbed(out)
    assert list(tmp_path.iterdir()) == [out]


def test_a_killed_worker_and_a_late_one(source, tmp_path, watch, assert_undisturbed):
    def disturb():
        (pid,) = client.run(os.getpid).values()
        os.kill(pid, signal.SIGKILL)
        client.cluster.scale(2)

    with connect(workers=1) as client, watch("Restoring", 1, disturb):
        bigcp.deconvolve(source, out=tmp_path / "out.zarr")
        client.wait_for_workers(2)
    assert_undisturbed(tmp_path / "out.zarr")


def test_ctrl_c_leaves_no_process_and_a_job_to_resume(source, tmp_path, processes):
    endless = f"""
import sys, bigcp
from bigcp.chunked.cluster import connect
try:
    with connect(workers=1):
        method = bigcp.Alternating(max_iterations=10**6, discrepancy_stop=False)
        bigcp.deconvolve({str(source)!r}, method=method, out={str(tmp_path / "out.zarr")!r})
except KeyboardInterrupt:
    sys.exit(130)
"""
    process = processes.python("-c", endless, env={"DASK_BIGCP__CHECKPOINT_SECONDS": "0"})
    processes.wait_until(lambda: any(tmp_path.glob("*/*/checkpoint.json")), process)
    assert len(processes.members(process)) > 1
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    said = process.communicate(timeout=120)[0]
    assert (process.returncode, said) == (130, "")
    processes.wait_until(lambda: not processes.members(process), seconds=20)
    assert not any(tmp_path.glob("*/locks/*"))
    assert any(tmp_path.glob("*/*/checkpoint.json"))


BLOCKS = 6
SOAK_JOBS = [
    ("out.zarr", []),
    ("out.mkv", []),  # from a colour clip
    ("out.mkv", ["--workers", "2"]),
    ("out.zarr", ["--workers", "2"]),
    ("out.tif", []),
    ("out.zarr", ["--method", "alternating", "--support", "5"]),
]


@pytest.mark.skipif("BIGCP_SOAK_KILLS" not in os.environ, reason="run by `make soak`")
def test_soak(source, clip, tmp_path, processes, assert_undisturbed):
    """Kill the client, a worker or everything at random moments after a job has taken its lock."""
    draw, kills, jobs = random.Random(int(os.environ.get("BIGCP_SOAK_SEED", 0))), Counter(), 0
    folder = tmp_path / "job"

    def start(out, flags):
        locks = f"{out.name}*/locks/[0-9a-f]*"
        stale, env = set(out.parent.glob(locks)), {"DASK_BIGCP__CHECKPOINT_SECONDS": "0.5"}
        given = clip if out.suffix == ".mkv" else source
        process = processes.bigcp("deconvolve", given, out, "--quiet", *flags, env=env)
        processes.wait_until(
            lambda: set(out.parent.glob(locks)) - stale or process.poll() is not None
        )
        return process

    def wait_for_a_moment(process, seconds, is_video):
        """Estimating takes most of a small job's time, so most kills are aimed past it."""
        if is_video and draw.random() < 0.7:
            pieces = len(pieces_of(folder))
            processes.wait_until(
                lambda: len(pieces_of(folder)) > pieces or process.poll() is not None
            )
            time.sleep(draw.uniform(0, 0.3))
            return
        if is_video or draw.random() < 0.3 or blocks_done(folder) == BLOCKS:
            moment = time.monotonic() + draw.uniform(0, seconds)
            processes.wait_until(lambda: time.monotonic() > moment or process.poll() is not None)
            return
        target = min(blocks_done(folder) + draw.randint(1, 3), BLOCKS)
        processes.wait_until(lambda: blocks_done(folder) >= target or process.poll() is not None)
        time.sleep(draw.uniform(0, 0.02))

    references = []
    for n, (name, flags) in enumerate(SOAK_JOBS):
        process, began = start(tmp_path / f"{n}-{name}", flags), time.monotonic()
        assert process.wait() == 0, process.stdout.read()
        references.append((tmp_path / f"{n}-{name}", time.monotonic() - began))

    while kills.total() < int(os.environ["BIGCP_SOAK_KILLS"]):
        turn = jobs % len(SOAK_JOBS)
        (name, flags), (reference, seconds) = SOAK_JOBS[turn], references[turn]
        while True:
            process = start(folder / name, flags)
            wait_for_a_moment(process, seconds, name.endswith(".mkv"))
            if process.poll() is None:
                kills[kill(process, draw), stage_of(folder)] += 1
            said = process.communicate(timeout=600)[0]  # ends when the orphans have gone, too
            if process.returncode != -signal.SIGKILL:
                break
        # A run that was killed after its last step has left a finished output.
        assert process.returncode == 0 or "exists; pass --overwrite" in said, said
        assert_undisturbed(folder / name, reference=reference)
        shutil.rmtree(folder)
        jobs += 1
        print(f"job {jobs} equals an undisturbed run; {kills.total()} kills so far", flush=True)
    for (victim, stage), count in sorted(kills.items()):
        print(f"{count:4} of {victim} while {stage}")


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


def blocks_done(folder):
    with suppress(FileNotFoundError):  # the job deletes the folder as it ends
        return len(list(folder.glob("*/done/[0-9]*")))
    return 0


def pieces_of(folder):
    with suppress(FileNotFoundError):
        return list(folder.glob("*/pieces/*.nut"))
    return []


def stage_of(folder):
    if pieces_of(folder):
        return "joining a video" if any(folder.glob("*.bigcp.json")) else "restoring and encoding"
    if any(folder.glob("*/plan.json")):
        return "restoring" if blocks_done(folder) < BLOCKS else "finishing"
    return "estimating" if any(folder.glob("*/job.json")) else "starting or exiting"
