import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io

from bigcp import io
from bigcp.errors import InputError


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, dict(hdf5plugin.Zstd())], ids=str)
def test_the_only_volume_is_found_with_its_voxel_size(tmp_path, values, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["notes"], file["table"] = "text", np.eye(3)
        dataset = file.create_dataset("scan/raw", data=values.astype(">u2"), **options)
        dataset.attrs.update(element_size_um=[2, 0.5, 0.25], stain=np.bytes_("dapi"))
    volume = io.open_volume(tmp_path / "a.h5")
    np.testing.assert_array_equal(volume, values)
    assert (volume.name, volume.stain, volume.dtype) == ("raw", "dapi", np.dtype("uint16"))
    assert [volume[dim].values[1] for dim in "zyx"] == [2, 0.5, 0.25]


def test_dimension_labels_and_scales(tmp_path, values):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"], file["time"] = values, np.arange(5) / 2
        file["time"].make_scale()
        file["a"].dims[0].attach_scale(file["time"])
        file["a"].dims[2].label = "x"
    volume = io.open_volume(tmp_path / "a.h5")
    assert (volume.dims, volume.time.values[1]) == (("time", "dim_1", "x"), 0.5)


def test_matlab_73_has_matlabs_axis_order(tmp_path, values, part):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["cube"] = values.T
        file["#refs#/a"] = values
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    volume = io.open_volume(tmp_path / "a.mat")
    np.testing.assert_array_equal(part(volume, *np.s_[1:4, 2:9]), values[1:4, 2:9])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32", "float64", "int64"])
def test_matlab_5(tmp_path, values, compressed, dtype):
    cube = values.astype(dtype)
    cells = np.array([1, "a"], dtype=object)
    content = {"note": "text", "cells": cells, "d": cube, "scan": {"id": "x", "raw": cube[:2]}}
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=compressed)
    with pytest.raises(InputError, match=r"d \(5, 18, 22\), scan.raw \(2, 18, 22\).*--variable d"):
        io.open_volume(tmp_path / "a.mat")
    volume = io.open_volume(tmp_path / "a.mat", variable="d")
    np.testing.assert_array_equal(volume[1:4, ::2, 3:].values, cube[1:4, ::2, 3:], strict=True)
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.mat", variable="scan.raw"), cube[:2])


def test_complex_values_are_not_read_as_their_real_part(tmp_path, values):
    scipy.io.savemat(tmp_path / "a.mat", {"k": values * 1j})
    with pytest.raises(InputError, match="magnitude"):
        io.open_volume(tmp_path / "a.mat")


def test_a_virtual_dataset_needs_all_its_sources(tmp_path, values):
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    for at, plane in enumerate(values):
        with h5py.File(tmp_path / f"{at}.h5", "w") as file:
            file["plane"] = plane
        layout[at] = h5py.VirtualSource(f"{at}.h5", "plane", plane.shape)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("stack", layout)
    volume = io.open_volume(tmp_path / "all.h5")
    np.testing.assert_array_equal(volume, values)
    assert len(volume.encoding["files"]) == 6
    h5py.File(tmp_path / "3.h5", "w").close()
    with pytest.raises(InputError, match=r"plane in 3\.h5"):
        io.open_volume(tmp_path / "all.h5")
    (tmp_path / "1.h5").unlink()
    with pytest.raises(InputError, match=r"plane in 1\.h5"):
        io.open_volume(tmp_path / "all.h5")


@pytest.mark.parametrize("target", ["/scan/data", "/scan"])
def test_an_external_link_is_followed_or_named(tmp_path, values, target):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["scan/data"] = values
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/linked"], file["flat"] = h5py.ExternalLink("frames.h5", target), values[0]
    np.testing.assert_array_equal(io.open_volume(tmp_path / "master.h5"), values)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(InputError, match=r"frames\.h5"):
        io.open_volume(tmp_path / "master.h5")
    assert io.open_volume(tmp_path / "master.h5", variable="flat").shape == (18, 22)
