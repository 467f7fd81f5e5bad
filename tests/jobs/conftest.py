"""One small blurred volume, its undisturbed result, and the means to disturb a run."""

import http.client
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from skimage import data

import bigcp
from bigcp import progress

BLOCK_VOXELS = 8 * 32 * 32


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with dask.config.set({"bigcp.block-voxels": BLOCK_VOXELS}):
        yield


@pytest.fixture(scope="session")
def volume():
    random = np.random.default_rng(0)
    sharp = gaussian_filter(random.normal(size=(8, 64, 96)), 3) > 0
    values = gaussian_filter(1.0 * sharp, (0, 1.2, 1.2)) + random.normal(0, 0.01, sharp.shape)
    coords = {"x": ("x", 0.5 * np.arange(96), {"units": "micrometer"})}
    return xr.DataArray(values.astype("f4"), coords, ("z", "y", "x"), "cells", {"stain": "DAPI"})


@pytest.fixture(scope="session")
def source(volume, tmp_path_factory):
    """The volume in a store that no test changes."""
    path = tmp_path_factory.mktemp("input") / "in.zarr"
    bigcp.save_volume(volume.chunk(z=4, y=32, x=32), path)
    return path


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """A colour video of many blocks in time."""
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("input") / "in.mkv"
    sharp = gaussian_filter(random.normal(size=(56, 64, 96)), 3) > 0
    values = gaussian_filter(150.0 * sharp, (0, 1.2, 1.2))[..., None] * [1, 0.9, 0.8] + 40
    values = xr.DataArray(random.normal(values, 3), dims=("time", "y", "x", "channel"))
    bigcp.save_volume(values, path, dtype="uint8")
    return path


@pytest.fixture(scope="session")
def footage():
    """A pan over a photograph, with a Gaussian of each width on a frame of its own."""
    photo = data.camera().reshape(128, 4, 128, 4).mean((1, 3)) / 255

    def film(widths):
        planes = [gaussian_filter(photo[n : n + 64, 30:94], w) for n, w in enumerate(widths)]
        values = np.random.default_rng(0).normal(planes, 0.005).astype("f4")
        return xr.DataArray(values, dims=("time", "y", "x"))

    return film


@pytest.fixture(scope="session")
def undisturbed(source, tmp_path_factory):
    path = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    with dask.config.set({"bigcp.block-voxels": BLOCK_VOXELS}):
        bigcp.deconvolve(source, out=path)
    return path


@pytest.fixture
def assert_undisturbed(undisturbed):
    def check(path, storage_options=None, reference=undisturbed):
        found = bigcp.open_volume(path, storage_options=storage_options)
        np.testing.assert_allclose(found, bigcp.open_volume(reference), rtol=0, atol=1e-5)

    return check


@pytest.fixture
def quick():
    """Options that leave nothing to estimate."""
    return {"kernel": np.ones((1, 3, 3)), "noise": 0.01, "alpha": 0.002}


class Watcher:
    """Counts the steps of each stage, and calls ``action`` once at one of them."""

    def __init__(self, stage="", steps=0, action=None):
        self.stage, self.steps, self.action = stage, steps, action
        self.counts = Counter()

    @contextmanager
    def __call__(self, name, total):
        def advance(steps):
            self.counts[name] += steps
            if self.action and name.startswith(self.stage) and self.counts[name] >= self.steps:
                action, self.action = self.action, None
                action()

        advance(0)
        yield advance

    def count(self, stage):
        return sum(n for name, n in self.counts.items() if name.startswith(stage))


@pytest.fixture
def watch():
    @contextmanager
    def watching(*arguments):
        watcher = Watcher(*arguments)
        with progress.listening(watcher):
            yield watcher
        assert watcher.action is None, f"the run never reached {arguments[:2]}"

    return watching


@pytest.fixture
def interrupt(watch):
    """Start a job, and stop it as Ctrl-C would after some steps of a stage."""

    def stop():
        raise KeyboardInterrupt

    def run(volume, stage="Restoring", steps=2, **options):
        with pytest.raises(KeyboardInterrupt), watch(stage, steps, stop):
            bigcp.deconvolve(volume, **options)

    return run


@pytest.fixture
def snapshot():
    return lambda folder: {p: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


class Processes:
    """Starts Python processes, each in a group of its own, and ends whatever is left of them."""

    def __init__(self):
        self.started = []

    def start(self, command, env=None, folder=None):
        settings = {**os.environ, "DASK_BIGCP__BLOCK_VOXELS": str(BLOCK_VOXELS), **(env or {})}
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env={name: value for name, value in settings.items() if value is not None},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            # A test run in the background would hand down an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def python(self, *arguments, env=None):
        return self.start([sys.executable, *arguments], env)

    def bigcp(self, *arguments, env=None):
        code = "import sys; from bigcp.cli import main; sys.exit(main())"
        return self.python("-c", code, *arguments, env=env)

    @staticmethod
    def members(process):
        """The live processes of the group that ``process`` started."""
        found = []
        for other in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if os.getpgid(other.pid) == process.pid and other.status() != "zombie":
                    found.append(other)
        return found

    @staticmethod
    def wait_until(condition, process=None, seconds=240):
        deadline = time.monotonic() + seconds
        while not condition():
            assert process is None or process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def close(self):
        for process in self.started:
            for member in self.members(process):
                with suppress(psutil.Error):
                    member.kill()
            process.wait()
            process.stdout.close()


@pytest.fixture
def processes():
    started = Processes()
    yield started
    started.close()


@pytest.fixture(scope="session")
def moto_port():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


class FaultyProxy(ThreadingHTTPServer):
    """Stands before the S3 server, and spoils a share of the requests, or all while it is down."""

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Relay)
        self.upstream, self.share, self.down = upstream, 0.0, False
        self.random, self.faults = random.Random(0), Counter()
        self.bucket = f"bucket-{uuid.uuid4().hex[:8]}"
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.options = {
            "endpoint_url": self.endpoint,
            "key": "dummy-key-id",
            "secret": "dummy-secret-8f3a",
            # One try, so that faults get past botocore and reach our own retries.
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }

    def url(self, name):
        return f"s3://{self.bucket}/{name}"

    def next_fault(self):
        if not self.down and self.random.random() >= self.share:
            return None
        fault = "503" if self.down else self.random.choice(["503", "drop", "cut", "delay"])
        self.faults[fault] += 1
        return fault

    def handle_error(self, request, client_address):
        """A client that was killed has hung up."""


class Relay(BaseHTTPRequestHandler):
    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.next_fault()
        if fault == "503":
            return self.answer(503, [], b"<Error><Code>SlowDown</Code><Message/></Error>")
        if fault == "delay":
            time.sleep(0.2)
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        headers = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
        upstream.request(self.command, self.path, body, headers)
        response = upstream.getresponse()
        content = response.read()
        upstream.close()
        # A dropped answer is the harder case: the store has acted, and the client cannot know.
        if fault != "drop":
            content = content[: len(content) // 2] if fault == "cut" else content
            self.answer(response.status, response.getheaders(), content)

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers or [("Content-Length", len(content)), ("Connection", "close")]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    protocol_version = "HTTP/1.1"
    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def handle_expect_100(self):
        self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return True

    def handle(self):
        self.handle_one_request()


@pytest.fixture
def s3(moto_port, source):
    """A proxy before a new bucket that holds the volume as in.zarr."""
    import s3fs

    proxy = FaultyProxy(moto_port)
    threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
    proxy.fs = s3fs.S3FileSystem(
        endpoint_url=f"http://127.0.0.1:{moto_port}", use_listings_cache=False
    )
    proxy.fs.mkdir(proxy.bucket)
    proxy.fs.put(str(source), f"{proxy.bucket}/in.zarr", recursive=True)
    yield proxy
    proxy.shutdown()
    proxy.server_close()
