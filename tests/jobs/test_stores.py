"""Stores that refuse, fail or answer oddly: nothing is lost, and nothing passes for success."""

import base64
import json
import re
import threading
import urllib.parse
import uuid
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import bigcp
from bigcp.errors import InputError, RunError
from bigcp.io import azure_copy, replacing
from bigcp.jobs import faults
from bigcp.location import Location

OLD = xr.DataArray(np.full((2, 8, 8), 10, "f4"), dims=("band", "y", "x"), name="v")
NEW = xr.DataArray(np.full((3, 8, 8), 500, "f4"), dims=("band", "y", "x"), name="v")


class Bucket:
    """Moto's, but it answers 503 to the writes for which ``fails(key)``."""

    def __init__(self):
        self.fails, self.requests = lambda key: False, []
        self.name, self._moto = uuid.uuid4().hex, DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.options = {
            "endpoint_url": f"http://127.0.0.1:{self.server.server_port}",
            "config_kwargs": {"retries": {"total_max_attempts": 1}},
        }
        self.fs = s3fs.S3FileSystem(use_listings_cache=False, **self.options)

    def _answer(self, request, start):
        method, key = request["REQUEST_METHOD"], request["PATH_INFO"][34:]
        self.requests.append((method, key))
        if method == "PUT" and self.fails(key):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start("503 Slow Down", [])
            return [b"<Error><Code>SlowDown</Code><Message/></Error>"]
        return self._moto(request, start)

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def save(self, volume, key):
        bigcp.save_volume(volume, self.url(key), overwrite=True, storage_options=self.options)

    def open(self, key):
        return bigcp.open_volume(self.url(key), storage_options=self.options)

    def contents(self):
        return {key[33:]: self.fs.cat_file(key) for key in self.fs.find(self.name)}

    def deny_deletes(self, prefix):
        rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
        rule["Resource"] = f"arn:aws:s3:::{self.name}/{prefix}*"
        policy = json.dumps({"Version": "2012-10-17", "Statement": [rule]})
        self.fs.call_s3("put_bucket_policy", Bucket=self.name, Policy=policy)


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    made = Bucket()
    threading.Thread(target=made.server.serve_forever, args=(0.01,), daemon=True).start()
    made.fs.mkdir(made.name)
    yield made
    made.server.shutdown()


@pytest.mark.parametrize("prefix", ["", "out.zarr/", "out.zarr.bigcp-work/done/"])
def test_a_job_that_may_not_delete_never_passes_off_the_earlier_result(prefix, bucket, quick):
    options = {"out": bucket.url("out.zarr"), "storage_options": bucket.options, **quick}
    bigcp.deconvolve(OLD, **options)
    bucket.fs.pipe_file(f"{bucket.name}/out.zarr.bigcp-work/done/0-0-0-0", b"{}")
    bucket.deny_deletes(prefix)
    with pytest.raises(InputError, match="deleted"):
        bigcp.deconvolve(NEW, overwrite=True, **options)
    np.testing.assert_allclose(bucket.open("out.zarr"), OLD, rtol=1e-3)


@pytest.mark.parametrize("prefix", ["", "a.zarr/", "a.zarr/v/"])
def test_a_save_that_may_not_delete_keeps_the_old_store(prefix, bucket):
    bucket.save(NEW.chunk(band=1), "a.zarr")
    bucket.deny_deletes(prefix)
    with pytest.raises(InputError, match="deleted"):
        bucket.save(OLD, "a.zarr")
    xr.testing.assert_equal(bucket.open("a.zarr"), NEW)


def test_a_chunk_costs_one_request(bucket):
    bucket.save(OLD, "a.zarr")
    volume, bucket.requests = bucket.open("a.zarr"), []
    xr.testing.assert_equal(volume.compute(), OLD)
    assert bucket.requests == [("GET", "a.zarr/v/c/0/0/0")]


def test_an_overwrite_leaves_the_new_store_alone(bucket):
    bucket.save(OLD.rename("other"), "a.zarr")
    bucket.fs.call_s3("put_object", Bucket=bucket.name, Key="a.zarr/made-by-a-console/")
    bucket.save(NEW, "a.zarr")
    xr.testing.assert_equal(bucket.open("a.zarr"), NEW)
    keys = {key for key in bucket.fs.find(bucket.name) if not key.endswith("/")}
    assert {key[33:] for key in keys} == {
        f"a.zarr/{name}" for name in ("zarr.json", "v/zarr.json", "v/c/0/0/0")
    }


@pytest.mark.parametrize(
    ("name", "failing"),
    [
        ("a.zarr", r"\.bigcp-new-.*/c/"),
        ("a.zarr", r"\.bigcp-old-"),
        ("a.zarr", r"a\.zarr/v/c/2"),
        ("a.img", r"a\.hdr"),
    ],
)
def test_a_failed_overwrite_leaves_everything_as_it_was(name, failing, bucket):
    bucket.save(OLD.chunk(band=1), name)
    before, bucket.fails = bucket.contents(), re.compile(failing).match
    with pytest.raises(RunError):
        bucket.save(NEW.chunk(band=1), name)
    assert bucket.contents() == before


def test_a_store_that_cannot_be_put_back_is_kept_beside(bucket):
    bucket.save(OLD, "a.zarr")
    bucket.fails = re.compile(r"a\.zarr/").match
    with pytest.raises(RunError, match="is whole at") as failure:
        bucket.save(NEW, "a.zarr")
    xr.testing.assert_equal(bucket.open(str(failure.value).rpartition("/")[2]), OLD)
    with pytest.raises(InputError):
        bucket.open("a.zarr")


class Files(BaseHTTPRequestHandler):
    """Serves a folder as Azure does: a range needs its start, or else all the file is sent."""

    def do_GET(self):
        server, url = self.server, urllib.parse.urlsplit(self.path)
        file = self.blob(self.path)
        if server.outage:
            server.outage -= 1
            return self.answer(503)
        if "comp=list" in url.query:
            return self.answer(200, self.listing(url.query), {"Content-Type": "application/xml"})
        if not file.is_file():
            return self.answer(server.missing, headers={"x-ms-error-code": "BlobNotFound"})
        data, asked = file.read_bytes(), self.headers["x-ms-range"] or self.headers["Range"]
        server.ranges.append(asked)
        if file in server.copies and not asked:
            return self.answer(200, data, self.copy_state(file))
        span = server.takes_ranges and re.fullmatch(r"bytes=(\d+)-(\d*)", asked or "")
        if not span:
            return self.answer(200, data)
        start, stop = int(span[1]), min(int(span[2] or len(data)) + 1, len(data))
        self.answer(
            206, data[start:stop], {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"}
        )

    def do_PUT(self):
        """A copy is pending and its blob empty, until it has been asked about twice."""
        file = self.blob(self.path)
        if self.headers["x-ms-copy-action"] == "abort":
            del self.server.copies[file]
            return self.answer(204)
        if file in self.server.copies:
            return self.answer(409, headers={"x-ms-error-code": "PendingCopyOperation"})
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"")
        self.server.copies[file] = [self.blob(self.headers["x-ms-copy-source"]), 0]
        self.answer(202, headers={"x-ms-copy-status": "pending", "x-ms-copy-id": "1"})

    def copy_state(self, file):
        copy = self.server.copies[file]
        copy[1] += 1
        status = self.server.copy_ends(copy[0]) if copy[1] > 1 else "pending"
        if status == "success":
            file.write_bytes(copy[0].read_bytes())
        if status != "pending":
            del self.server.copies[file]
        return {"x-ms-copy-status": status, "x-ms-copy-id": "1", "x-ms-copy-progress": "0/9"}

    def do_DELETE(self):
        if not (file := self.blob(self.path)).is_file():
            return self.answer(404, headers={"x-ms-error-code": "BlobNotFound"})
        file.unlink()
        self.answer(202)

    def blob(self, url):
        path = urllib.parse.unquote(urllib.parse.urlsplit(url).path)
        return self.server.folder / path.removeprefix("/account/box").lstrip("/")

    def listing(self, query):
        prefix, folder = dict(urllib.parse.parse_qsl(query)).get("prefix", ""), self.server.folder
        names = [str(p.relative_to(folder)) for p in folder.rglob("*") if p.is_file()]
        below = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
        kind = "<Properties><BlobType>BlockBlob</BlobType></Properties>"
        entries = {
            f"<BlobPrefix><Name>{prefix}{name.partition('/')[0]}/</Name></BlobPrefix>"
            if "/" in name and "delimiter" in query
            else f"<Blob><Name>{prefix}{name}</Name>{kind}</Blob>"
            for name in below
        }
        blobs = f"<Blobs>{''.join(sorted(entries))}</Blobs>"
        return f'<EnumerationResults ContainerName="box">{blobs}</EnumerationResults>'.encode()

    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        usual = {"Content-Length": len(body), "x-ms-blob-type": "BlockBlob"}
        for name, value in (usual | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(faults, "BRIEF_PAUSES", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        server.folder, server.url = tmp_path, f"http://127.0.0.1:{server.server_port}"
        server.outage, server.missing, server.takes_ranges, server.ranges = 0, 404, True, []
        account = f"AccountName=account;AccountKey={base64.b64encode(b'dummy').decode()}"
        server.azure = {"connection_string": f"{account};BlobEndpoint={server.url}/account"}
        server.copies = {}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("way", ["az", "http", "http without ranges"])
def test_shards_are_read_without_counting_from_the_end(way, site, volume):
    values = volume.values[:2, :16, :16].copy()
    values[1] = 0  # this shard is not stored
    zarr.create_array(site.folder / "a.zarr", data=values, chunks=(1, 8, 8), shards=(1, 16, 16))
    site.takes_ranges = way != "http without ranges"
    url, options = ("az://box", site.azure) if way == "az" else (site.url, None)
    np.testing.assert_array_equal(
        bigcp.open_volume(f"{url}/a.zarr", storage_options=options), values
    )
    assert any(site.ranges)
    assert not [asked for asked in site.ranges if asked and "=-" in asked]


@pytest.mark.parametrize("end", ["success", "failed", "pending"])
def test_on_azure_a_source_stays_until_its_copy_is_whole(end, site, monkeypatch):
    monkeypatch.setattr(azure_copy, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(azure_copy, "STALLED_AFTER", 0.01)
    for name, values in (("a.zarr", OLD), ("draft.zarr", OLD + 1)):
        zarr.create_array(site.folder / name, data=values.values)
    site.copy_ends = lambda source: end if "draft.zarr" in source.parts else "success"
    places = [Location.of(f"az://box/{name}", site.azure) for name in ("a.zarr", "draft.zarr")]
    with nullcontext() if end == "success" else pytest.raises(OSError, match="Azure's copy"):
        replacing.replace_store(*places)
    np.testing.assert_array_equal(zarr.open_array(site.folder / "a.zarr"), OLD + (end == "success"))
    assert not site.copies


@pytest.mark.parametrize("ask", ["exists", "is_file", "size", "stamp", "open"])
def test_a_busy_web_server_has_not_said_that_a_file_is_missing(ask, site):
    site.outage = 100
    with pytest.raises(Exception, match="503") as failure:
        getattr(Location.of(f"{site.url}/in.npy"), ask)()
    assert faults.will_pass(failure.value)


def test_opening_outlasts_a_short_outage_and_names_a_long_one(site):
    np.save(site.folder / "in.npy", OLD)
    site.outage = 4
    assert bigcp.open_volume(f"{site.url}/in.npy").shape == OLD.shape
    site.outage = 100
    with pytest.raises(InputError, match="503"):
        bigcp.open_volume(f"{site.url}/in.npy")


@pytest.mark.parametrize("missing", [404, 403, 500])
def test_a_job_outlasts_a_web_servers_outage(missing, site, volume, quick, watch):
    np.save(site.folder / "in.npy", volume[:2, :24, :24])
    remote = bigcp.open_volume(f"{site.url}/in.npy")
    site.missing, site.outage = missing, 2
    with watch("The store is failing", 0, lambda: None):
        result = bigcp.deconvolve(remote, out=site.folder / "out.zarr", **quick)
    expected = bigcp.deconvolve(volume[:2, :24, :24].values, **quick)
    np.testing.assert_allclose(result.restored, expected.restored, atol=1e-5)
