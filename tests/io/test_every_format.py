"""What holds for all formats alike."""

import functools
import http.server
import importlib.util
import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from distributed import Client

from bigcp import io
from bigcp.errors import InputError, RunError
from bigcp.io import stream

FILES = ["a.nc", "a.tif", "a.ome.tif", "geo.tif", "a.img", "a.nii", "a.nii.gz", "a.npy", "a.mkv"]
NAMES = ["a.zarr", "a.ome.zarr", *FILES]
TYPES = ["uint8", "int8", ">u2", "int16", ">i4", "uint32", "int64", "uint64", "f2", ">f4", "f8"]


def labelled(values, name):
    """Each format's own axis order, so that what is read back compares directly."""
    volume = xr.DataArray(values)
    if name.startswith("geo"):
        lon = ("dim_2", np.arange(values.shape[2]) / 64, {"units": "degrees_east"})
        return volume.assign_coords(dim_2=lon, dim_1=np.arange(values.shape[1]) / -64)
    return volume


def save(values, place, name, **options):
    io.save_volume(labelled(values, name), f"{place}/{name}", **options)
    return f"{place}/{name}"


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["a.zarr", *FILES])
def test_every_type_is_kept_or_refused_before_any_work(tmp_path, values, name):
    kept = 0
    for dtype in TYPES:
        given = (values // 2 - (0 if "u" in dtype else 60.0)).astype(dtype)
        try:
            io.check_writable(labelled(given, name), tmp_path / name, overwrite=True)
        except InputError as error:
            assert "--dtype" in str(error)
            continue
        volume = io.open_volume(save(given, tmp_path, name, overwrite=True))
        np.testing.assert_array_equal(volume, given)
        assert volume.dtype == given.dtype.newbyteorder("=")
        kept += 1
    assert kept >= (2 if name == "a.mkv" else 8)


@pytest.mark.parametrize("name", NAMES[:-1])
@pytest.mark.parametrize("shape", [(1, 7, 1), (3, 1, 4), (7, 5)], ids=str)
def test_short_axes_and_nan(tmp_path, name, shape):
    given = np.arange(np.prod(shape), dtype="float32").reshape(shape)
    given.flat[3] = np.nan
    name = name if len(shape) == 3 else name.replace("geo", "a")
    volume = io.open_volume(save(given, tmp_path, name))
    np.testing.assert_array_equal(volume.squeeze(), given.squeeze())


@pytest.mark.parametrize("name", [name for name in NAMES if name != "a.npy"] + ["a.mp4", "a.avi"])
def test_the_record_comes_back_whatever_it_holds(tmp_path, values, name):
    record = {"text": 'a, "b" = {c}\n<d> & é%41 \\', "factors": (np.arange(900) / 7).tolist()}
    path = save(values, tmp_path, name, record=record)
    assert io.read_record(path).items() >= (record | {"format_version": 5}).items()
    assert "bigcp" not in io.open_volume(path).attrs
    with pytest.raises(InputError, match="newer bigcp"):
        io.open_volume(save(values, tmp_path, name, record={"format_version": 99}, overwrite=True))


def test_other_peoples_files_have_no_record(tmp_path, values):
    tifffile.imwrite(tmp_path / "a.tif", values)
    (tmp_path / "b.nii").write_text("rubbish")
    assert [io.read_record(tmp_path / name) for name in ("a.tif", "b.nii", "c.nc", "")] == [
        None
    ] * 4


@pytest.mark.parametrize("name", NAMES)
def test_a_failed_write_leaves_what_was_there(tmp_path, values, name):
    def fail_late(block, block_id=None):
        if block_id[0] == 4:
            raise OSError(28, "No space left on device")
        return block

    save(values, tmp_path, name)
    before = content(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        save(values + 1, tmp_path, name)
    failing = da.from_array(values + 1, (1, -1, -1)).map_blocks(fail_late, meta=values[:0, :0, :0])
    with pytest.raises(RunError, match="disk is full"):
        save(failing, tmp_path, name, overwrite=True)
    assert content(tmp_path) == before and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", NAMES)
def test_each_block_is_computed_once(tmp_path, values, name):
    calls = []

    def count(block):
        calls.append(1)
        return block

    lazy = da.from_array(values, (3, 7, 12)).map_blocks(count, meta=values[:0, :0, :0])
    np.testing.assert_array_equal(io.open_volume(save(lazy, tmp_path, name)), values)
    assert len(calls) == lazy.npartitions


@pytest.mark.parametrize("name", ["a.nc", "a.tif", "geo.tif", "a.img", "a.nii.gz", "a.zarr"])
def test_memory_stays_well_below_the_volume(tmp_path, name, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_BYTES", 2**19)
    volume = da.ones((64, 256, 512), dtype="float32", chunks=(1, -1, -1))
    io.open_volume(save(volume[:2], tmp_path, name)).compute()  # imports are not the volume's
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        opened = io.open_volume(save(volume, tmp_path, name, overwrite=True))
        assert opened[30:34, 100:120, 200:220].sum() == 1600
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < volume.nbytes / 2


def foreign_files(folder, values):
    xr.DataArray(values.astype("i2")).to_netcdf(folder / "classic.nc", engine="scipy")
    scipy.io.savemat(folder / "a.mat", {"a": values}, do_compression=True)
    tifffile.imwrite(folder / "pages.tif", values, compression="zlib", metadata=None)
    tifffile.imwrite(folder / "imagej.tif", values, compression="zlib", imagej=True)
    return ["classic.nc", "a.mat", "pages.tif", "imagej.tif"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with the same values in every format."""
    folder = tmp_path_factory.mktemp("samples")
    values = np.random.default_rng(1).integers(0, 250, (6, 40, 44)).astype("uint8")
    for name in [*NAMES, "a.avi", "lossy.mp4"]:
        save(values, folder, name)
    return folder, values, [*NAMES, "a.avi", *foreign_files(folder, values)]


def test_a_cut_file_is_refused_or_still_whole(samples, tmp_path):
    folder, _, names = samples
    (tmp_path / "a.hdr").write_bytes((folder / "a.hdr").read_bytes())
    for name in [*names[2:], "lossy.mp4"]:
        data, whole = (folder / name).read_bytes(), io.open_volume(folder / name).values
        for share in (0, 0.001, 0.02, 0.3, 0.5, 0.8, 0.97):
            (tmp_path / name).write_bytes(data[: int(share * len(data))])
            try:
                volume = io.open_volume(tmp_path / name)
            except InputError as error:
                assert name in str(error)
            else:
                np.testing.assert_array_equal(volume, whole, err_msg=f"{name} cut to {share}")


def test_content_decides_not_the_name(samples, tmp_path):
    folder, values, names = samples
    for at, name in enumerate(name for name in names[2:] if name != "a.img"):
        wrong = tmp_path / f"$(x) [{at}] é.{'TIF' if name == 'a.npy' else 'npy'}"
        wrong.write_bytes((folder / name).read_bytes())
        np.testing.assert_array_equal(io.open_volume(wrong), values, err_msg=name)


def test_threads_and_other_processes_read_at_once(samples, part):
    folder, values, names = samples
    volumes = [io.open_volume(folder / name) for name in names]
    for name, volume in zip(names, volumes, strict=True):
        with ThreadPoolExecutor(6) as threads:
            spans = [slice(at, at + 1) for at in range(6)]
            planes = list(threads.map(part, [volume] * 6, spans))
        np.testing.assert_array_equal(np.concatenate(planes), values, err_msg=name)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for read in pool.map(np.asarray, volumes):
            np.testing.assert_array_equal(read, values)


def test_a_cluster_reads_and_writes(samples, tmp_path):
    folder, values, _ = samples
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, **local):
        for source, name in [("a.mkv", "b.ome.zarr"), ("a.nc", "b.zarr"), ("geo.tif", "b.tif")]:
            volume = io.open_volume(folder / source)
            io.save_volume(volume.chunk(dict.fromkeys(volume.dims, 25)) + 1, tmp_path / name)
            np.testing.assert_array_equal(io.open_volume(tmp_path / name), values + 1)


class Ranges(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if "Range" not in self.headers:
            return super().do_GET()
        start, end = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(self.translate_path(self.path), "rb") as file:  # noqa: PTH123
            data = file.read()[start : end + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


def test_over_http_with_a_token_that_is_not_kept(samples):
    folder, values, names = samples
    handler = functools.partial(Ranges, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            for name in names:
                url = f"http://127.0.0.1:{server.server_port}/{name}"
                volume = io.open_volume(url + "?sig=hunter2")
                np.testing.assert_array_equal(volume, values, err_msg=name)
                assert "hunter2" not in repr(volume.encoding)
            with pytest.raises(InputError, match=r"b\.tif does not exist"):
                io.open_volume(url.replace(name, "b.tif?sig=hunter2"))
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def s3():
    from moto.server import ThreadedMotoServer
    from s3fs import S3FileSystem

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": endpoint, "key": "testing", "secret": "testing"}
    S3FileSystem(**options).mkdir("formats")
    yield options
    server.stop()


@pytest.mark.parametrize("name", NAMES)
def test_to_and_from_s3(s3, values, name):
    save(values + 1, "s3://formats/run", name, storage_options=s3)
    url = save(values, "s3://formats/run", name, storage_options=s3, overwrite=True)
    np.testing.assert_array_equal(io.open_volume(url, storage_options=s3), values)
    assert (io.read_record(url, s3) is None) == (name == "a.npy")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.nc", "h5netcdf", "netcdf"),
        ("geo.tif", "rasterio", "geotiff"),
        ("a.nii", "nibabel", "nifti"),
        ("a.mkv", "av", "video"),
    ],
)
def test_a_missing_extra_is_named(samples, tmp_path, monkeypatch, name, module, extra):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == module else find(n))
    with pytest.raises(InputError, match=rf"bigcp\[{extra}\]"):
        io.open_volume(samples[0] / name)
    with pytest.raises(InputError, match=rf"bigcp\[{extra}\]"):
        io.check_writable(labelled(samples[1], name), tmp_path / name)
