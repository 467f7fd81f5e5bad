import numpy as np
import pytest
import xarray as xr
from spectral.io import envi

from bigcp import io
from bigcp.errors import InputError

HEADER = """ENVI
description = {a = b, at 5 µm}
samples = 22
lines = 18
bands = 5
data type = 12
interleave = bsq
wavelength = {400.5, 410,
  420, 430, 440}
"""


def write(folder, data, header=HEADER, names=("a.hdr", "a.img")):
    (folder / names[0]).write_bytes(header if isinstance(header, bytes) else header.encode())
    (folder / names[1]).write_bytes(data if isinstance(data, bytes) else data.tobytes())
    return folder / names[0]


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("order", "dtype"), [(0, "uint16"), (1, "int32"), (1, "float64")])
def test_spectral_agrees_both_ways(tmp_path, values, computed, part, interleave, order, dtype):
    cube = values.transpose(1, 2, 0).astype(dtype)
    said = {"wavelength": [400.5, 410, 420, 430, 440], "wavelength units": "nm", "fwhm": [9] * 5}
    said |= {"sensor type": "AVIRIS", "band names": list("abcde"), "bbl": [1, 1, 0, 1, 1]}
    envi.save_image(tmp_path / "a.hdr", cube, interleave=interleave, byteorder=order, metadata=said)
    volume = io.open_volume(tmp_path / "a.img")
    np.testing.assert_array_equal(part(volume, *np.s_[1:3, 4:, :9]), values[1:3, 4:, :9])
    io.save_volume(computed(volume), tmp_path / "b.hdr", dtype="same")
    back = envi.open(str(tmp_path / "b.hdr"))
    np.testing.assert_array_equal(back.open_memmap(), cube)
    assert (back.bands.centers, back.bands.bandwidths) == (said["wavelength"], said["fwhm"])
    kept = {key: said[key] for key in ("wavelength units", "sensor type", "band names", "bbl")}
    assert back.metadata.items() >= (kept | {"interleave": interleave}).items()


@pytest.mark.parametrize(
    "header",
    [
        *(HEADER.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        HEADER.replace("\n", "\r\n"),
        HEADER.replace("\n", "\r"),
        "\n" + HEADER.replace("\n", " \t\n\n").replace(" = ", "\t=  ", 1).replace("\t=  ", "="),
        HEADER.replace("data type", "; bands = 9\nData  Type").replace("bsq", "BSQ"),
        HEADER.replace("440}\n", "440,\n}"),
    ],
    ids=range(9),
)
def test_headers_as_editors_leave_them(tmp_path, values, header):
    volume = io.open_volume(write(tmp_path, values, header))
    np.testing.assert_array_equal(volume, values)
    assert volume.wavelength.values.tolist() == [400.5, 410, 420, 430, 440]
    assert volume.description == "a = b, at 5 µm"


@pytest.mark.parametrize("names", [("a.hdr", "a"), ("a.img.hdr", "a.img"), ("A.HDR", "a.Raw")])
def test_either_file_of_a_pair_may_be_named(tmp_path, values, names):
    write(tmp_path, values, names=names)
    for name in names:
        np.testing.assert_array_equal(io.open_volume(tmp_path / name), values)


def test_an_offset_and_an_ignored_value(tmp_path, values):
    header = HEADER + "header offset = 7\ndata ignore value = 9\n"
    volume = io.open_volume(write(tmp_path, b"II*\0abc" + values.tobytes(), header))
    np.testing.assert_array_equal(volume, np.where(values == 9, np.nan, values))


def test_big_endian_data_with_no_byte_order_is_not_misread(tmp_path):
    scene = np.broadcast_to(1000 + np.arange(22) * 3.7, (5, 18, 22))
    floats = write(tmp_path, scene.astype(">f4"), HEADER.replace("= 12", "= 4"))
    np.testing.assert_allclose(io.open_volume(floats), scene, rtol=1e-7)
    with pytest.raises(InputError, match="byte order = 1"):
        io.open_volume(write(tmp_path, scene.astype(">u2")))


@pytest.mark.parametrize(("dtype", "code"), [("<f4", 4), (">f4", 4), ("<f8", 5), (">f8", 5)])
def test_counts_stored_as_floats_with_no_byte_order_are_not_misread(tmp_path, values, dtype, code):
    path = write(tmp_path, values.astype(dtype), HEADER.replace("= 12", f"= {code}"))
    np.testing.assert_array_equal(io.open_volume(path), values)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 18", "lines = 1800000", "truncated, or its header is wrong"),
        ("lines = 18", "lines = 17\nheader offset = 0", "correct the header"),
        ("= 12", "= 1", "bytes more than"),
        ("lines = 18", "lines = -18", "whole number"),
        ("lines = 18", "", 'lacks the line "lines'),
        ("= 12", "= 7", "no data type 7"),
        ("= 12", "= 6", "not real numbers"),
        ("bsq", "qsb", "bsq, bil or bip"),
        ("400.5", "400,5", "decimal mark"),
        ("440}", "440", "never closed"),
        ("ENVI", "ESRI", "no ENVI header"),
    ],
)
def test_a_wrong_header_is_named(tmp_path, values, old, new, message):
    with pytest.raises(InputError, match=message):
        io.open_volume(write(tmp_path, values, HEADER.replace(old, new)))


def test_the_header_of_another_binary_is_never_replaced(tmp_path, values):
    volume = io.open_volume(write(tmp_path, values)).compute()
    with pytest.raises(InputError, match=r"header of a\.img"):
        io.save_volume(volume, tmp_path / "a.bil", overwrite=True)


def test_text_cannot_rewrite_the_header(tmp_path, values):
    attrs = {"note": "x}\nbands = 1", "lines": 2, "a\nsamples": 3}
    io.save_volume(xr.DataArray(values, attrs=attrs), tmp_path / "a.img")
    assert envi.open(str(tmp_path / "a.hdr")).shape == (18, 22, 5)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("minor", [(0, 0), (2, 6)])
def test_gaps_around_frames_are_skipped(tmp_path, values, interleave, minor):
    order = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    frames = (
        b"".join(b"<" * minor[0] + row.tobytes() + b">" * minor[1] for row in frame)
        for frame in values.astype("<u2").transpose(order)
    )
    (tmp_path / "a.img").write_bytes(b"".join(b"[[[[" + frame + b"]]" for frame in frames))
    (tmp_path / "a.hdr").write_text(
        "ENVI\nsamples = 22\nlines = 18\nbands = 5\ndata type = 12\nbyte order = 0\n"
        f"interleave = {interleave}\nmajor frame offsets = {{4, 2}}\n"
        f"minor frame offsets = {{{minor[0]}, {minor[1]}}}\n"
    )
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.img"), values)
    io.save_volume(io.open_volume(tmp_path / "a.img"), tmp_path / "b.img")
    assert "frame offsets" not in (tmp_path / "b.hdr").read_text()


@pytest.mark.parametrize("key", ["\x1b[01;31m\x1b[Kmap\x1b[m\x1b[K info", "map\u200b info"])
def test_unseen_characters_do_not_hide_a_key(tmp_path, values, key):
    (tmp_path / "a.img").write_bytes(values.tobytes())
    (tmp_path / "a.hdr").write_text(
        "ENVI\nsamples = 22\nlines = 18\nbands = 5\ndata type = 12\ninterleave = bsq\n"
        f"byte order = 0\n{key} = {{UTM, 1, 1, 500000, 4000000, 30, 30, 18, North, WGS-84}}\n",
        encoding="utf-8",
    )
    assert io.open_volume(tmp_path / "a.img").x[0] == 500015
