"""The record in each format, spelled out. These samples must never be changed."""

import json

import av
import h5netcdf
import nibabel as nib
import numpy as np
import pytest
import rasterio
import tifffile

from bigcp import io
from bigcp.errors import InputError

RECORD = '{"format_version": 1, "job": "a b", "complete": true}'
VALUES = np.arange(512, dtype="uint8").reshape(2, 16, 16)


def netcdf(path):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"z": 2, "y": 16, "x": 16}
        file.create_variable("volume", ("z", "y", "x"), data=VALUES)
        file.attrs["bigcp"] = RECORD


def plain_tiff(path):
    description = (
        '{"shape": [2, 16, 16], "axes": "QYX", "dims": ["depth", "y", "x"], "variable": "a", '
        '"attrs": {"units": "K"}, "spacings": {"depth": [0.5, 3.0, "meter"]}, "bigcp": '
    )
    tifffile.imwrite(path, VALUES, description=description + RECORD + "}", metadata=None)


def imagej(path):
    description = f"ImageJ=1.11a\nimages=2\nslices=2\nbigcp={RECORD}\n"
    tifffile.imwrite(path, VALUES, description=description, metadata=None)


def ome_tiff(path):
    description = (
        '<?xml version="1.0"?><OME><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" '
        'Type="uint8" SizeX="16" SizeY="16" SizeZ="2" SizeC="1" SizeT="1"><TiffData IFD="0" '
        'PlaneCount="2"/></Pixels></Image><StructuredAnnotations><MapAnnotation><Value>'
        f'<M K="bigcp">{RECORD}</M></Value></MapAnnotation></StructuredAnnotations></OME>'
    )
    tifffile.imwrite(path, VALUES, description=description, metadata=None)


def geotiff(path):
    grid = rasterio.Affine(2, 0, 0, 0, -2, 0)
    with rasterio.open(path, "w", "GTiff", 16, 16, 2, "EPSG:4326", grid, "uint8") as raster:
        raster.write(VALUES)
        raster.update_tags(bigcp=RECORD)


def envi(path):
    path.write_bytes(VALUES.tobytes())
    path.with_suffix(".hdr").write_text(
        "ENVI\nsamples = 16\nlines = 16\nbands = 2\ndata type = 1\ninterleave = bsq\n"
        'bigcp = {%7B"format_version":%201%2C%20"job":%2, 0"a%20b"%2C%20"complete":%20true%7D}\n'
    )


def nifti(path):
    image = nib.Nifti1Image(VALUES, np.eye(4))
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, f"bigcp {RECORD}".encode()))
    nib.save(image, path)


def video(path):
    with av.open(str(path), "w") as container:
        container.metadata["comment"] = f"bigcp {RECORD}"
        stream = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt="gray")
        for picture in [*VALUES, None]:
            frame = None if picture is None else av.VideoFrame.from_ndarray(picture, "gray")
            container.mux(stream.encode(frame))


@pytest.mark.parametrize(
    ("write", "suffix"),
    [
        *((write, "tif") for write in (plain_tiff, imagej, ome_tiff, geotiff)),
        *((netcdf, "nc"), (envi, "img"), (nifti, "nii"), (video, "mkv")),
    ],
)
def test_version_1_is_recognised(tmp_path, write, suffix):
    write(path := tmp_path / f"a.{suffix}")
    assert io.read_record(path) == {"format_version": 1, "job": "a b", "complete": True}
    np.testing.assert_array_equal(io.open_volume(path), VALUES)


def test_version_1_of_the_labels_in_a_plain_tiff(tmp_path):
    plain_tiff(tmp_path / "a.tif")
    volume = io.open_volume(tmp_path / "a.tif")
    assert (volume.name, volume.units, volume.depth.values.tolist()) == ("a", "K", [3, 3.5])


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.img", "a.nii", "a.nc", "a.mkv"])
def test_a_long_record_takes_little_room(tmp_path, stack, name):
    taps = np.random.default_rng(0).random((40, 30)).tolist()
    record = {"kernel": [taps] * 4, "estimates": [taps] * 4, "job": "a"}
    io.write_volume(stack, tmp_path / f"bare-{name}")
    io.write_volume(stack, tmp_path / name, record=record)
    assert io.read_record(tmp_path / name).items() >= record.items()
    bare, full = (sum(f.stat().st_size for f in tmp_path.glob(start)) for start in ("bare*", "a.*"))
    assert full - bare < len(json.dumps(record)) / 8


def test_a_packed_record_of_version_3_opens(tmp_path):
    packed = (
        "_Td6WFoAAATm1rRGAgAhARYAAAB0L-WjAQAVeyJub3RlcyI6IFsiQSBub3Rl"
        "LiJdfQAAAClEQPwCkgKmAAEuFlYJVd8ftvN9AQAAAAAEWVo="
    )
    said = {"axes": "YX", "bigcp": {"format_version": 4, "complete": True, "packed": packed}}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 2), "u1"), metadata=said)
    assert io.read_record(tmp_path / "a.tif")["notes"] == ["A note."]
    said["bigcp"]["packed"] = packed[:40]
    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 2), "u1"), metadata=said)
    with pytest.raises(InputError, match=r"record in .* is damaged"):
        io.open_volume(tmp_path / "a.tif")
