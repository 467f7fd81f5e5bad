"""Starting and joining clusters, and the checks of their workers."""

import os
import socket
from importlib import metadata

import dask
import psutil
import pytest
from distributed import LocalCluster
from distributed.security import Security

import bigcp
from bigcp.chunked import preflight
from bigcp.chunked.cluster import connect
from bigcp.errors import InputError, RunError
from bigcp.location import Location

IN_PROCESS = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True, scope="module")
def stores_come_first(source, undisturbed):
    """Made later, they would be sent to a class's cluster, which may have no worker."""


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "--workers 0"),
        ({"workers": 10**6}, "a number from 1 to"),
        ({"memory_limit": "lots"}, "not a size"),
        ({"memory_limit": "4"}, "too little"),
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "one or the other"),
        ({"scheduler": "absent.json"}, "does not exist"),
        ({"scheduler": "nonsense://"}, "cannot join"),
    ],
)
def test_bad_cluster_options(options, words):
    with pytest.raises(InputError, match=words), connect(**options):
        pass
    assert dask.config.get("scheduler", None) is None


def test_a_scheduler_that_does_not_answer():
    with socket.socket() as silent, dask.config.set({"bigcp.connect-seconds": 0.2}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot join.*{address}"), connect(address):
            pass


def test_a_cluster_with_no_workers_is_not_waited_for_for_ever(volume):
    with (
        LocalCluster(n_workers=0, protocol="tcp://", **IN_PROCESS) as cluster,
        dask.config.set({"scheduler-address": cluster.scheduler_address}),
        dask.config.set({"bigcp.worker-wait-seconds": 0}),
        connect(),
        pytest.raises(RunError, match="no worker joined"),
    ):
        bigcp.deconvolve(volume)


class TestWithAWorkerProcess:
    """One cluster, secured by Dask's TLS settings, whose worker has no keys to any store."""

    @pytest.fixture(scope="class")
    @staticmethod
    def client(tmp_path_factory):
        keys, folder = Security.temporary(), tmp_path_factory.mktemp("tls")
        (folder / "cert.pem").write_text(keys.tls_client_cert)
        (folder / "key.pem").write_text(keys.tls_client_key)
        pair = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
        tls = {"ca-file": pair["cert"], "client": pair, "scheduler": pair, "worker": pair}
        settings = {f"distributed.comm.tls.{name}": value for name, value in tls.items()}
        settings["distributed.comm.require-encryption"] = True
        with dask.config.set(settings), pytest.MonkeyPatch.context() as patch:
            patch.delenv("AWS_ACCESS_KEY_ID")
            patch.delenv("AWS_SECRET_ACCESS_KEY")
            patch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(folder / "none"))
            patch.setenv("AWS_CONFIG_FILE", str(folder / "none"))
            with connect(workers=1) as client:
                patch.undo()
                yield client

    def test_a_job_runs_over_tls(self, client, source, tmp_path, assert_undisturbed):
        assert client.scheduler.address.startswith("tls://")
        with connect(client.scheduler.address):
            bigcp.deconvolve(source, out=tmp_path / "out.zarr")
        assert_undisturbed(tmp_path / "out.zarr")

    def test_a_client_without_the_keys_is_turned_away(self, client, tmp_path):
        strangers = Security.temporary()
        (tmp_path / "own.pem").write_text(strangers.tls_client_key + strangers.tls_client_cert)
        own = {"cert": str(tmp_path / "own.pem"), "key": None}
        with (
            dask.config.set({"distributed.comm.tls.client": own, "bigcp.connect-seconds": 0.5}),
            pytest.raises(InputError, match="TLS settings"),
            connect(client.scheduler.address),
        ):
            pass

    def test_everything_listens_on_loopback(self, client):
        pids = [os.getpid(), *client.run(os.getpid).values()]
        sockets = [c for pid in pids for c in psutil.Process(pid).net_connections()]
        listening = [c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN]
        assert len(listening) >= 4
        assert set(listening) == {"127.0.0.1"}

    def test_credentials_that_only_the_client_has(self, client, s3, source, tmp_path):
        options = {"endpoint_url": s3.endpoint}
        for ends, words in [
            ((s3.url("in.zarr"), tmp_path / "out.zarr"), "see the input"),
            ((source, s3.url("out.zarr")), "write beside the output"),
        ]:
            with pytest.raises(InputError, match=f"worker tls.*{words}.*lacks credentials"):
                bigcp.deconvolve(ends[0], out=ends[1], storage_options=options)
        assert s3.fs.ls(s3.bucket) == [f"{s3.bucket}/in.zarr"]
        assert not any(tmp_path.iterdir())

    def test_a_path_that_only_the_client_sees(self, client, volume, source):
        with dask.config.set(scheduler="synchronous"):
            bigcp.save_volume(volume, "memory://private.zarr", overwrite=True)
        with pytest.raises(InputError, match=r"see the input.*only the client sees"):
            bigcp.deconvolve("memory://private.zarr")
        with pytest.raises(InputError, match=r"beside the output.*only the client sees"):
            bigcp.deconvolve(source, out="memory://unseen.zarr")

    def test_another_version_on_the_workers(self, client, source, monkeypatch):
        monkeypatch.setattr(preflight, "version", lambda: "99.0")
        words = f"has bigcp {metadata.version('bigcp')}, and the client has 99.0"
        with pytest.raises(InputError, match=words):
            bigcp.deconvolve(source)

    def test_a_late_worker_checks_for_itself(self, client):
        private = Location.of("memory://private.json")
        private.write_json({})
        with pytest.raises(RunError, match="only the client sees"):
            client.submit(preflight.check_this_worker, preflight.Needs((private,))).result()
