"""A header that claims more than its file holds is refused on opening, in little memory."""

import re
import struct
import tracemalloc
import zlib

import imagecodecs
import mrcfile
import numpy as np
import pydicom
import pytest
import rasterio
import scipy.io
import tifffile
from PIL import Image
from pydicom import uid

from bigcp import io
from bigcp.errors import InputError

HUGE = 2**31 - 256


def assert_refused(path):
    io.open_volume(path.with_name(f"whole-{path.name}"))  # which also imports the reader
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"damaged|truncated"):
            io.open_volume(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.fixture
def whole(tmp_path):
    return lambda name: tmp_path / f"whole-{name}"


def changed(whole, *changes):
    """A copy with each (place, struct format, value) written into it."""
    data = bytearray(whole.read_bytes())
    for place, kind, value in changes:
        struct.pack_into(kind, data, place, value)
    (path := whole.with_name(whole.name.removeprefix("whole-"))).write_bytes(data)
    return path


def ends_of(whole, pattern):
    return [found.end() for found in re.finditer(pattern, whole.read_bytes(), re.DOTALL)]


@pytest.mark.parametrize("place", [0, 8, 92], ids=["columns", "sections", "extension"])
def test_mrc(whole, values, place):
    mrcfile.new(path := whole("a.mrc"), values).close()
    assert_refused(changed(path, (place, "<i", HUGE)))


@pytest.mark.parametrize("key", ["uiHeight", "uiWidth", "uiComp", "uiCompCount", "uiSequenceCount"])
def test_nd2(whole, shared, key):
    (path := whole("a.nd2")).write_bytes((shared / "formats/nd2/example-zstack.nd2").read_bytes())
    places = ends_of(path, f"{key}\0".encode("utf-16le"))
    for value in (200, HUGE):
        assert_refused(changed(path, *((at, "<i", value) for at in places)))


@pytest.mark.parametrize("compression", ["uncompressed:", "zstd0:ExplicitLevel=1"])
def test_czi(whole, values, compression):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path := whole("a.czi")), compression_options=compression) as file:
        for z in range(2):
            file.write(values[z], plane={"Z": z})
        file.write_metadata()
    # A dimension's entry is its name, start, size, a coordinate and the stored size.
    for name, size in ((rb"X\0{7}", 9000), (rb"X\0{7}", HUGE), (rb"Z\0{7}", HUGE)):
        sizes = [
            (at + n, "<i", size) for at in ends_of(path, name + rb"(?=[^\0]\0{7})") for n in (0, 8)
        ]
        assert_refused(changed(path, *sizes))
    starts = ends_of(path, rb"Z\0{3}(?=\x01\0{3}\x01\0{3})")
    assert_refused(changed(path, *((at, "<i", 2**26) for at in starts)))


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ExplicitVRLittleEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.RLELossless,
        uid.JPEG2000Lossless,
    ],
    ids=lambda syntax: syntax.keyword,
)
@pytest.mark.parametrize(
    "claim",
    [{"NumberOfFrames": 2**30}, {"Rows": 65535}, {"NumberOfFrames": 2**30, "Rows": 0}],
    ids=str,
)
def test_dicom(whole, tmp_path, values, syntax, claim):
    made = pydicom.Dataset()
    made.SOPClassUID = uid.MRImageStorage
    made.set_pixel_data(values, "MONOCHROME2", 16)
    if syntax == uid.JPEG2000Lossless:
        frames = [imagecodecs.jpeg2k_encode(plane, codecformat="j2k") for plane in values]
        made.PixelData = pydicom.encaps.encapsulate(frames)
    elif syntax == uid.RLELossless:
        made.compress(syntax)
    made.file_meta.TransferSyntaxUID = syntax
    made.save_as(whole("a.dcm"), enforce_file_format=True)
    made.update(claim)
    made.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert_refused(tmp_path / "a.dcm")


@pytest.mark.parametrize("compression", [None, "deflate", "lzw", "zstd"])
@pytest.mark.parametrize("is_map", [False, True])
def test_a_tiffs_page(whole, values, compression, is_map):
    path = whole("a.tif")
    if is_map:
        grid = {"transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), "compress": compression}
        with rasterio.open(path, "w", "GTiff", 22, 18, 1, dtype="uint16", **grid) as file:
            file.write(values[:1])
    else:
        tifffile.imwrite(path, values[0], compression=compression, metadata=None)
    with tifffile.TiffFile(path) as file:
        tags = [file.pages[0].tags[key].valueoffset for key in ("ImageWidth", "ImageLength")]
    for place in tags:
        assert_refused(changed(path, (place, "<H", 9000)))


@pytest.mark.parametrize(
    ("name", "said"),
    [("a.tif", r"(?<=es=)5"), ("a.ome.tif", r'(?<=SizeZ=")5'), ("a.ome.tif", r'(?<=Count=")5')],
)
def test_a_tiffs_description(whole, values, name, said):
    options = {"imagej": name == "a.tif", "compression": "zlib", "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(whole(name), values, **options)
    path = changed(whole(name))
    tifffile.tiffcomment(path, re.sub(said, "20000000", tifffile.tiffcomment(path)))
    assert_refused(path)


def test_pictures(whole, values):
    for name in ("a.png", "a.bmp", "a.jpg"):
        Image.fromarray(values[0].astype("u1")).save(whole(name))
    header = b"IHDR" + struct.pack(">II", 9000, 9000) + whole("a.png").read_bytes()[24:29]
    assert_refused(changed(whole("a.png"), (12, "17s", header), (29, ">I", zlib.crc32(header))))
    assert_refused(changed(whole("a.bmp"), (22, "<i", 9000)))
    assert_refused(
        changed(whole("a.jpg"), (ends_of(whole("a.jpg"), b"\xff\xc0...")[0], ">H", 9000))
    )


def test_matlab_does_not_read_on_into_the_next_variable(whole, values):
    scipy.io.savemat(path := whole("a.mat"), {"a": values, "text": "x" * 9000})
    assert_refused(changed(path, (ends_of(path, struct.pack("<II", 5, 12))[0], "<i", 9)))


def test_a_length_is_never_taken_on_trust(whole, values):
    with (path := whole("a.npy")).open("wb") as file:
        np.lib.format.write_array(file, values, (2, 0))
    assert_refused(changed(path, (8, "<I", HUGE)))


@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.bmp", "zlib.tif", "lzw.tif", "zstd.tif", "jpeg.tif"]
)
def test_a_blank_picture_is_no_false_claim(tmp_path, name):
    blank = np.zeros((1500, 2000), "u1")
    if name.endswith(".tif"):
        tifffile.imwrite(tmp_path / name, blank, compression=name[:-4], rowsperstrip=1504)
    else:
        Image.fromarray(blank).save(tmp_path / name, optimize=True)
    assert io.open_volume(tmp_path / name).shape == blank.shape
