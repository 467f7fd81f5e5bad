import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.cli import main
from bigcp.io.selection import selected

QUICK = ["--fwhm", "2", "--noise", "0.1", "--alpha", "0.01", "--quiet"]
VALUES = np.random.default_rng(0).random((4, 24, 30), "f4")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", VALUES)


def run(line):
    try:
        return main([*line.split(), *QUICK])
    except SystemExit as stop:
        return stop.code


def test_a_part_is_restored_and_its_report_repeats_the_command():
    assert run("deconvolve in.npy out.zarr --dims z,y,x --select Z=1:,col=5:-5 --select y=:20") == 0
    part = xr.DataArray(VALUES[1:, :20, 5:-5], dims=("z", "y", "x"))
    expected = bigcp.restore(part, bigcp.Gaussian(2), noise=0.1, alpha=0.01)
    np.testing.assert_allclose(bigcp.open_volume("out.zarr"), expected, atol=1e-5)
    assert main(["report", "out.zarr", "--quiet"]) == 0
    page = html.unescape(Path("out.html").read_text(encoding="utf-8"))
    words = shlex.split(re.search(r"bigcp (deconvolve [^<]*)", page)[1])
    assert words[words.index("--select") + 1] == "z=1:,x=5:-5,y=:20"


def test_a_datasets_flags_and_coordinates_are_cut_with_its_bands():
    bands = {name: (("lat", "lon"), values) for name, values in zip("abc", VALUES, strict=False)}
    flags = (("lat", "lon"), (9 * VALUES[3]).astype("u1"))
    scene = xr.Dataset({**bands, "flags": flags}, {"lon": 0.5 * np.arange(30)})
    scene.to_netcdf("in.nc")
    assert run("deconvolve in.nc out.nc --select x=10:") == 0
    with xr.open_dataset("out.nc") as out:
        xr.testing.assert_equal(out.flags, scene.flags[:, 10:])
        assert np.corrcoef(out.b.values.ravel(), VALUES[1, :, 10:].ravel())[0, 1] > 0.5


@pytest.mark.parametrize(("first", "order"), [(2, "tff"), (3, "bff")])
def test_the_field_order_follows_the_first_row(first, order):
    video = xr.DataArray(VALUES, dims=("time", "y", "x"), attrs={"field_order": "tff"})
    video.encoding["frame_rows"] = 24
    assert selected(video, {"y": [first, None]}).field_order == order


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--select x=0:31", "outside the 30 samples of x"),
        ("--select z=4", "outside the 4 samples of z"),
        ("--select x=9:9", "is empty"),
        ("--select time=0:2", "the dimensions are z (4), y (24), x (30)"),
        ("--select x=:9,col=:9", "names x twice"),
        ("--select x=:9 --select x=:9", "named twice"),
        ("--select x=0:9:2", "no step"),
        ("--select x=0.5:2", "whole samples"),
        ("--select 0:9", "is not like"),
        ("--select x=", "is not like"),
        ("--codec hevc", "is no video"),
        ("--codec mpeg2", "invalid choice"),
    ],
)
def test_a_bad_value_is_refused_and_nothing_is_written(capsys, flags, words):
    assert run(f"deconvolve in.npy out.zarr --dims z,y,x {flags}") == 2
    assert words in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["in.npy"]
