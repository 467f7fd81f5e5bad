import gzip

import mrcfile
import numpy as np
import pytest

from bigcp import io
from bigcp.errors import InputError


def write(path, values, **header):
    with mrcfile.new(path, values) as file:
        file.voxel_size = (1.1, 1.3, 2.5)
        for key, value in header.items():
            file.header[key] = value
    return path


def patch(path, at, data):
    content = bytearray(path.read_bytes())
    content[at : at + len(data)] = data
    path.write_bytes(content)


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", "<f4", ">f4"])
def test_values_and_grid(tmp_path, values, part, dtype):
    data = (values // 2).astype(dtype)
    volume = io.open_volume(write(tmp_path / "a.mrc", data, nxstart=-2))
    assert volume.dims == ("z", "y", "x")
    np.testing.assert_array_equal(part(volume, slice(1, 3), slice(4, 9)), data[1:3, 4:9])
    np.testing.assert_allclose(volume.x[:2], [-2.2, -1.1])
    assert (volume.z.step, volume.z.units) == (2.5, "angstrom")


def test_the_axes_follow_the_header(tmp_path, values):
    path = write(tmp_path / "a.map", values, mapc=3, mapr=1, maps=2, origin=(10, 20, 30))
    volume = io.open_volume(path)
    assert volume.dims == ("y", "x", "z")
    np.testing.assert_allclose(volume.z[:2], [30, 32.5])


def test_gzipped_and_after_an_extended_header(tmp_path, values):
    with mrcfile.new(tmp_path / "a.map.gz", values, compression="gzip") as file:
        file.set_extended_header(np.ones(160, "u1").view("V1"))
    volume = io.open_volume(tmp_path / "a.map.gz")
    np.testing.assert_array_equal(volume, values)
    assert not volume.coords  # the file states no voxel size


@pytest.mark.parametrize(("name", "header"), [("a.mrc", {"ispg": 0, "mz": 1}), ("tilts.st", {})])
def test_a_stack_of_pictures_has_no_depth(tmp_path, values, name, header):
    assert io.open_volume(write(tmp_path / name, values, **header)).dims == ("dim_0", "y", "x")


def test_a_stack_of_volumes(tmp_path, values):
    data = np.stack([values, values + 1])
    volume = io.open_volume(write(tmp_path / "a.mrc", data))
    assert volume.dims == ("series", "z", "y", "x")
    np.testing.assert_array_equal(volume, data)


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_imod_says_whether_bytes_are_signed(tmp_path, values, flags, dtype):
    data = values.astype("u1")
    path = write(tmp_path / "a.rec", data.view("i1"))
    patch(path, 152, b"IMOD" + flags.to_bytes(4, "little"))
    np.testing.assert_array_equal(io.open_volume(path).values, data.view(dtype), strict=True)


def test_an_old_file_has_no_stamps(tmp_path, values):
    path = write(tmp_path / "a.mrc", values)
    patch(path, 208, bytes(8))
    np.testing.assert_array_equal(io.open_volume(path), values)


def test_what_cannot_be_read_is_named(tmp_path, values):
    with pytest.raises(InputError, match="complex"):
        io.open_volume(write(tmp_path / "c.mrc", values.astype("c8")))
    with pytest.raises(InputError, match="mode 101"):
        io.open_volume(write(tmp_path / "b.mrc", values, mode=101))
    path = write(tmp_path / "a.mrc", values)
    path.write_bytes(path.read_bytes()[:-1])
    (tmp_path / "a.map.gz").write_bytes(gzip.compress(path.read_bytes()))
    for name in ("a.mrc", "a.map.gz"):
        with pytest.raises(InputError, match="truncated"):
            io.open_volume(tmp_path / name)


@pytest.mark.parametrize(("flags", "first"), [(1, -100), (5, 100)])
def test_imod_says_which_way_the_origin_points(tmp_path, values, flags, first):
    """A part cut from x = 100 on has IMOD's origin -100, which is stored as 100 with flag 4."""
    path = write(tmp_path / "a.rec", values, origin=(100, 0, 50))
    patch(path, 152, b"IMOD" + flags.to_bytes(4, "little"))
    volume = io.open_volume(path)
    assert [float(volume[dim][0]) for dim in "xyz"] == [first, 0, first / 2]
