"""Real processes, really killed. Each job must end equal to an undisturbed one."""

import os
import signal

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
    # It comes while the client waits: in a finalizer, Python would drop it.
    endless = f"""
import contextlib, pathlib, sys, time, bigcp
from bigcp import progress
from bigcp.chunked.cluster import connect
folder = pathlib.Path({str(tmp_path)!r})
def long_block():
    (folder / "busy").touch()
    time.sleep(600)
def advance(steps):
    if any(folder.glob("*/*/checkpoint.json")):
        client.submit(long_block).result()
def stage(name, total):
    return contextlib.nullcontext(advance)
try:
    with connect(workers=1) as client, progress.listening(stage):
        method = bigcp.Alternating(max_iterations=10**6, discrepancy_stop=False)
        bigcp.deconvolve({str(source)!r}, method=method, out=folder / "out.zarr")
except KeyboardInterrupt:
    sys.exit(130)
"""
    process = processes.python("-c", endless, env={"DASK_BIGCP__CHECKPOINT_SECONDS": "0"})
    processes.wait_until((tmp_path / "busy").exists, process)
    assert len(processes.members(process)) > 1
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    said = process.communicate(timeout=120)[0]
    assert (process.returncode, said) == (130, "")
    processes.wait_until(lambda: not processes.members(process), seconds=20)
    assert not any(tmp_path.glob("*/locks/*"))
    assert any(tmp_path.glob("*/*/checkpoint.json"))
