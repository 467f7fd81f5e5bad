"""A job whose workers are all gone ends, in whatever stage, and can be resumed."""

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import bigcp
from bigcp.cli import main
from bigcp.errors import RunError


@pytest.fixture
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        dask.config.set({"bigcp.worker-wait-seconds": 0.3}),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as started,
    ):
        started.lose_workers = lambda: started.sync(_close_workers, started)
        yield started


async def _close_workers(cluster):
    for worker in cluster.workers.values():
        await worker.close()


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        ("Sampling", "out.zarr"),
        ("Choosing", "out.zarr"),
        ("Restoring", "out.zarr"),
        ("building the pyramid", "out.ome.zarr"),
        ("writing", "out.npy"),
    ],
)
def test_a_job_ends_and_resumes(stage, name, cluster, volume, quick, watch, tmp_path):
    small, options = volume[:, :40, :40].copy(), {**quick, "alpha": None}
    small.encoding["ome_levels"] = 2
    said = "no worker joined" if stage == "Choosing" else "lost all its workers"  # it needs none
    with (
        Client(cluster),
        pytest.raises(RunError, match=rf"{said}.*0\.3 s.*continues"),
        watch(stage, 0, cluster.lose_workers),
    ):
        bigcp.deconvolve(small, out=tmp_path / name, **options)
    resumed = bigcp.deconvolve(small, out=tmp_path / name, **options)
    expected = bigcp.deconvolve(small, out=tmp_path / "undisturbed.zarr", **options)
    np.testing.assert_allclose(resumed.restored, expected.restored, atol=1e-5)


def test_the_papers_method_ends_and_the_users_futures_stay(cluster, volume, watch):
    with Client(cluster) as client:
        theirs = client.submit(abs, -1, resources={"absent": 1})
        with (
            pytest.raises(RunError, match="lost all"),
            watch("Alternating", 1, cluster.lose_workers),
        ):
            bigcp.deconvolve(volume[:, :32, :32], method="alternating", support=3)
        assert theirs.status == "pending"


def test_a_worker_that_comes_in_time_carries_on(cluster, volume, quick, watch, tmp_path):
    def replace_workers():
        cluster.lose_workers()
        cluster.scale(2)

    with (
        dask.config.set({"bigcp.worker-wait-seconds": 120}),
        Client(cluster),
        watch("Restoring", 0, replace_workers),
    ):
        result = bigcp.deconvolve(volume[:2, :24, :24], out=tmp_path / "out.zarr", **quick)
    assert np.isfinite(result.restored).all()


def test_the_command_exits_with_1(cluster, source, tmp_path, monkeypatch, capsys):
    from bigcp.cli.terminal import Terminal

    def stage(terminal, name, total):
        if name == "Restoring":
            cluster.lose_workers()
        return shown(terminal, name, total)

    shown = Terminal.stage
    monkeypatch.setattr(Terminal, "stage", stage)
    line = ["deconvolve", source, tmp_path / "out.zarr", "--scheduler", cluster.scheduler_address]
    np.save(tmp_path / "psf.npy", np.ones((1, 3, 3)))
    assert main([*map(str, line), f"--kernel={tmp_path}/psf.npy", "--alpha=0.002"]) == 1
    assert "lost all its workers" in capsys.readouterr().err
