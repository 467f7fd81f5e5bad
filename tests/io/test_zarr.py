import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from bigcp import io
from bigcp.errors import InputError, RunError

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
WHOLE = (slice(0, 18), slice(0, 22))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", [None, "same"])
def test_xarray_reads_back_what_it_wrote(tmp_path, values, computed, version, dtype):
    heat = np.where(values < 20, np.nan, 280 + values / 100)
    coords = {"time": pd.date_range("2020", periods=5), "lon": (("y", "x"), values[0] / 2)}
    given = xr.DataArray(heat, coords, ("time", "y", "x"), "heat", {"units": "K"})
    packed = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -1}
    given.to_dataset().assign_attrs(title="Heat").to_zarr(
        tmp_path / "in.zarr", zarr_format=version, encoding={"heat": packed | {"chunks": (1, 5, 5)}}
    )
    io.save_volume(computed(io.open_volume(tmp_path / "in.zarr")), tmp_path / "o.zarr", dtype=dtype)
    back = xr.open_zarr(tmp_path / "o.zarr", consolidated=True, zarr_format=version)
    xr.testing.assert_allclose(back.heat, given)
    assert (back.heat.attrs, back.title) == ({"units": "K"}, "Heat")
    assert back.heat.encoding["dtype"] == ("int16" if dtype else "float32")


@pytest.mark.parametrize("version", [2, 3])
def test_a_float_fill_value_is_missing(tmp_path, values, version):
    given = xr.DataArray(np.where(values < 20, np.nan, values), name="a")
    given.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"a": {"_FillValue": -9999.0}})
    xr.testing.assert_identical(io.open_volume(tmp_path / "a.zarr"), given)


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_array_keeps_its_zeros_and_gets_no_labels(tmp_path, values, version):
    zarr.create_array(tmp_path / "a.zarr", data=values % 3, zarr_format=version)
    volume = io.open_volume(tmp_path / "a.zarr")
    xr.testing.assert_identical(volume, xr.DataArray(values % 3))
    io.save_volume(volume, tmp_path / "b.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "b.zarr").volume, values % 3)


def test_sharded_and_zipped_stores(tmp_path, values):
    with zarr.storage.ZipStore(tmp_path / "a.zarr.zip", mode="w") as store:
        zarr.create_array(store, name="raw/a", data=values, chunks=(1, 9, 11), shards=(5, 18, 22))
    volume = pickle.loads(pickle.dumps(io.open_volume(tmp_path / "a.zarr.zip")))
    np.testing.assert_array_equal(volume, values)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_stale_chunks_and_codecs_do_not_break_a_write(tmp_path, stack, name):
    stack.chunk(z=2, y=7).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    ragged = xr.open_zarr(tmp_path / "in.zarr").nuclei[1:, 3:].transpose().chunk(x=(3, 12, 7))
    ragged.attrs = {"array": np.arange(2), "none": None, "flag": True, "nested": {"a": [1]}}
    io.save_volume(ragged, tmp_path / name)
    xr.testing.assert_equal(io.open_volume(tmp_path / name), ragged)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_valid_and_keeps_the_voxel_size(tmp_path, stack, computed, version):
    validator = pytest.importorskip("ome_zarr_models")
    channels = xr.concat([stack, stack + 1], pd.Index(["dapi", "gfp"], name="channel"))
    channels.encoding = {"zarr_format": version, "ome_levels": 2}
    io.save_volume(channels.transpose("x", "channel", "z", "y"), tmp_path / "in.ome.zarr")
    opened = io.open_volume(tmp_path / "in.ome.zarr")
    io.save_volume(computed(opened), tmp_path / "out.zarr", dtype="same")
    group = zarr.open_group(tmp_path / "out.zarr", mode="r")
    image = validator.open_ome_zarr(group, version={2: "0.4", 3: "0.5"}[version])
    multiscale = (image.attributes if version == 2 else image.ome_attributes).multiscales[0]
    assert [(axis.type, axis.unit) for axis in multiscale.axes] == [
        ("channel", None),
        *[("space", "micrometer")] * 3,
    ]
    scales = [level.coordinateTransformations[0].scale for level in multiscale.datasets]
    np.testing.assert_allclose(scales, [[1, 0.3, 0.13, 0.11], [1, 0.3, 0.26, 0.22]])
    np.testing.assert_array_equal(group["0"], channels)
    np.testing.assert_allclose(group["1"], channels.coarsen(y=2, x=2).mean(), atol=0.5)
    assert io.open_volume(tmp_path / "out.zarr").channel.values.tolist() == ["dapi", "gfp"]
    coarse = io.open_volume(tmp_path / "out.zarr", variable="1")
    np.testing.assert_allclose(coarse.x, stack.x.coarsen(x=2).mean())


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_a_store_is_written_in_halves_and_refused_until_finished(tmp_path, stack, name):
    path = tmp_path / name
    for _ in range(2):  # as when the first run was stopped while creating it
        writer = io.create_zarr(stack, path, chunks=(2, 18, 22), dtype="uint8", record={"a": 1})
    writer((slice(0, 2), *WHOLE), stack.values[:2] + 0.3)
    with pytest.raises(InputError, match=r"unfinished.*again"):
        io.open_volume(path)
    with pytest.raises(InputError, match="unfinished"):
        io.open_volume(path / writer.array)
    resumed = pickle.loads(pickle.dumps(io.zarr_writer(stack, path, dtype="uint8")))
    resumed((slice(2, 5), *WHOLE), stack.values[2:] - 0.3)
    io.update_record(path, {"b": 2})
    io.finish_zarr(resumed, {"c": 3})
    xr.testing.assert_allclose(io.open_volume(path), stack)
    assert io.read_record(path).items() >= {"a": 1, "b": 2, "c": 3, "complete": True}.items()


def write_version_1(path, version=1):
    marker = {"format_version": version, "complete": True, "variable": "restored"}
    files = {".zgroup": {"zarr_format": 2}, ".zattrs": {"bigcp": marker}}
    for name in ("restored", "other"):
        (path / name).mkdir(parents=True)
        (path / name / "0.0.0").write_bytes(name[:4].encode())
        files[f"{name}/.zattrs"] = {"_ARRAY_DIMENSIONS": ["z", "y", "x"]}
        files[f"{name}/.zarray"] = json.loads(
            '{"shape": [1, 2, 2], "chunks": [1, 2, 2], "dtype": "|u1", "fill_value": null,'
            '"order": "C", "filters": null, "compressor": null, "zarr_format": 2}'
        )
    for name, content in files.items():
        (path / name).write_text(json.dumps(content))
    return path


def test_version_1_opens(tmp_path):
    volume = io.open_volume(write_version_1(tmp_path))
    assert (volume.name, volume.dims, volume.values.tobytes()) == ("restored", (*"zyx",), b"rest")


@pytest.mark.parametrize("function", [io.open_volume, io.read_record])
def test_a_newer_version_is_refused(tmp_path, function):
    with pytest.raises(InputError, match=r"newer bigcp.*upgrade"):
        function(write_version_1(tmp_path, version=99))


def test_a_corrupt_chunk_is_named(tmp_path, stack, part):
    io.save_volume(stack.chunk(z=1), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/nuclei/c/3/0/0").write_bytes(b"rubbish")
    with pytest.raises(RunError, match=r"\[3:4, 0:18, 0:22\] of .*a.zarr"):
        part(io.open_volume(tmp_path / "a.zarr"))
