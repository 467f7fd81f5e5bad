"""Zeiss's own library writes the files."""

import numpy as np
import pytest

from bigcp import io
from bigcp.errors import InputError

czi = pytest.importorskip("pylibCZIrw.czi")

COMPRESSIONS = [
    "uncompressed:",
    "zstd0:ExplicitLevel=1",
    "zstd1:ExplicitLevel=1",
    "zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack",
]


def write(path, planes, compression=COMPRESSIONS[0], **metadata):
    with czi.create_czi(str(path), compression_options=compression) as file:
        for data, where in planes:
            file.write(np.ascontiguousarray(data), **where)
        file.write_metadata(**metadata)
    return path


def stack_of(values, **where):
    return [(plane, {"plane": {"Z": z}, **where}) for z, plane in enumerate(values)]


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_planes_in_any_order_and_compression(tmp_path, values, part, compression):
    data = values * 200 + np.arange(6, dtype="u2").reshape(3, 2, 1, 1, 1)
    places = list(np.ndindex(data.shape[:3]))[::-1]
    planes = [(data[at], {"plane": dict(zip("TCZ", at, strict=True))}) for at in places]
    labels = {"channel_names": {0: "DAPI", 1: "GFP"}, "scale_x": 1e-7, "scale_z": 3e-7}
    volume = io.open_volume(write(tmp_path / "a.czi", planes, compression, **labels))
    assert volume.dims == ("time", "channel", "z", "y", "x")
    np.testing.assert_array_equal(volume.values, data, strict=True)
    spans = (slice(1, 3), slice(1, 2), slice(2, 4), slice(3, 9))
    np.testing.assert_array_equal(part(volume, *spans), data[spans])
    assert list(volume.channel) == ["DAPI", "GFP"]
    assert (volume.x.step, volume.z.step) == pytest.approx((0.1, 0.3))


@pytest.mark.parametrize("compression", COMPRESSIONS[::3])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_colours_come_as_rgb(tmp_path, values, compression, dtype):
    bgr = values[:3].T.astype(dtype)
    volume = io.open_volume(write(tmp_path / "a.czi", [(bgr, {})], compression))
    assert volume.dims == ("y", "x", "channel")
    np.testing.assert_array_equal(volume, bgr[..., ::-1])


@pytest.mark.parametrize(("corner", "dtype"), [((-5, 7), "u2"), ((-2, 12), "f4")])
def test_a_mosaic_is_composed_as_its_library_does(tmp_path, values, part, corner, dtype):
    planes = [*stack_of(values, location=(-20, 7)), *stack_of(values + 1000, location=corner)]
    path = write(tmp_path / "a.czi", planes)
    with czi.open_czi(str(path)) as file:
        expected = np.stack([file.read(plane={"Z": z})[..., 0] for z in range(5)])
    expected = np.where(expected, expected, np.nan)  # it fills the gaps with zeros
    volume = io.open_volume(path)
    assert volume.dtype == dtype
    np.testing.assert_array_equal(volume, expected)
    spans = (slice(1, 3), slice(2, 15), slice(10, 30))
    np.testing.assert_array_equal(part(volume, *spans), expected[spans])


def test_a_plane_that_was_never_taken_is_missing(tmp_path, values):
    planes = stack_of(values)
    volume = io.open_volume(write(tmp_path / "a.czi", planes[:2] + planes[3:]))
    assert np.isnan(volume[2]).all()
    np.testing.assert_array_equal(volume[3:], values[3:])


def test_a_scene_is_chosen(tmp_path, values):
    other = values[:, :9] + 1
    path = write(tmp_path / "a.czi", stack_of(values) + stack_of(other, scene=1, location=(90, 0)))
    with pytest.raises(InputError, match=r"several images: 0 .*1 .*\(5, 9, 22\).*--variable"):
        io.open_volume(path)
    np.testing.assert_array_equal(io.open_volume(path, variable="1"), other)
    with pytest.raises(InputError, match="no one image '2'"):
        io.open_volume(path, variable="2")


def test_a_cut_file_is_refused(tmp_path, values):
    path = write(tmp_path / "a.czi", stack_of(values))
    data = path.read_bytes()
    for length in (100, len(data) // 2, len(data) - 200):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            io.open_volume(path)
