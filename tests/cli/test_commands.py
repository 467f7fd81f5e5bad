import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import bigcp
from bigcp.chunked.source import Source
from bigcp.cli import main
from bigcp.jobs.resume.marks import plan_output
from bigcp.metrics import psnr

PHOTO = skimage.data.camera()[::2, ::2] / 255
SHARP = np.stack([PHOTO[y : y + 48, x : x + 48] for y in (40, 80, 120, 160) for x in (90, 140)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(1).normal(0, 0.01, SHARP.shape)
    blurred = (ndimage.gaussian_filter(SHARP, (0, 1.2, 1.2)) + noise).astype(np.float32)
    xr.DataArray(blurred, dims=("z", "y", "x"), name="cells").to_zarr("in.zarr", consolidated=False)
    return tmp_path


@pytest.fixture
def bigcp_says(capsys):
    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def gain(path):
    return psnr(bigcp.open_volume(path), SHARP) - psnr(bigcp.open_volume("in.zarr"), SHARP)


def test_a_piped_run_on_a_local_cluster(folder):
    line = "-m bigcp deconvolve in.zarr out.zarr --workers 1 --report out.html"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert gain("out.zarr") > 1
    assert re.search(r"dashboard +http://127\.0\.0\.1:\d+/", done.stderr)
    assert "z (8): space" in done.stderr
    assert "Restoring: done in" in done.stderr
    assert re.search(r"x: FWHM [\d.]+ samples before, [\d.]+ samples after", done.stdout)
    assert not re.search(r"[\x00-\x09\x0b-\x1f]", done.stdout + done.stderr)
    assert "bigcp deconvolve " in (folder / "out.html").read_text()


def test_a_measured_psf_quietly_and_a_report_later(bigcp_says, folder):
    y, x = np.ogrid[-8:8, -6:10]
    np.save("psf.npy", np.rint(100 + 5000 * np.exp(-(y**2 + x**2) / 2.88)).astype("u2"))
    assert bigcp_says("deconvolve in.zarr out.npy --kernel psf.npy --quiet") == (0, "", "")
    assert gain("out.npy") > 1
    (folder / "in.zarr").rename("moved.zarr")
    code, _, errors = bigcp_says("report out.npy")
    assert (code, "--input" in errors) == (2, True)
    assert bigcp_says("report out.npy --input moved.zarr")[0] == 0
    assert "A background of 100 was taken off" in (folder / "out.html").read_text()
    assert "--overwrite" in bigcp_says("report out.npy --input moved.zarr")[2]


def test_json_holds_what_the_flags_asked_for(bigcp_says):
    flags = "--method alternating --dims time,y,x --causal-len 2 --support y=3,x=5 --rank 2"
    code, printed, _ = bigcp_says(f"deconvolve in.zarr out.zarr {flags} --noise 0.1 --json")
    record = json.loads(printed)
    assert (code, record["roles"]["time"]) == (0, "time")
    assert record["noise"] == pytest.approx(0.1)
    [kernel] = record["kernel"]["kernels"]
    assert [np.shape(factor) for factor in kernel["factors"]] == [(2, 2), (3, 2), (5, 2)]
    assert kernel["first"] == [0, -1, -2]


def test_a_preview_writes_only_its_page_and_says_what_the_run_needs(bigcp_says, folder):
    flags = "--support z=1 --keep-defects --report later.html"
    code, printed, _ = bigcp_says(f"preview in.zarr look.html {flags}")
    assert code == 0
    assert re.search(r"whole run +about .+ s on \d+ thread.*\ndisk +about \d", printed)
    assert sorted(path.name for path in folder.iterdir()) == ["in.zarr", "look.html"]
    assert "OUT --dims z,y,x --support z=1 --keep-defects" in (folder / "look.html").read_text()
    assert "--overwrite" in bigcp_says("preview in.zarr look.html")[2]
    (folder / "mine.html").write_text("<p>mine")
    assert "not a bigcp report" in bigcp_says("preview in.zarr mine.html --overwrite")[2]
    assert (folder / "mine.html").read_text() == "<p>mine"


def test_a_preview_takes_every_flag_of_deconvolve(bigcp_says):
    flags = (
        set(re.findall(r"\[(--[\w-]+)", bigcp_says(f"{c} --help")[1]))
        for c in ("preview", "deconvolve")
    )
    assert next(flags) == next(flags) > {"--kernel", "--workers"}


def test_info_gives_the_plan_and_writes_nothing(bigcp_says, folder):
    code, printed, _ = bigcp_says("info in.zarr")
    assert code == 0
    assert all(word in printed for word in ("y (48): space", "halo overhead", "memory", "tasks"))
    assert json.loads(bigcp_says("info in.zarr --json")[1])["plan"]["shape"] == [8, 48, 48]
    assert [path.name for path in folder.iterdir()] == ["in.zarr"]


@pytest.mark.parametrize("shutter", [0, 0.5])
def test_info_gives_the_plan_that_a_video_gets(bigcp_says, shutter):
    grey = np.stack([ndimage.gaussian_filter(PHOTO, 1)[40:104, n : n + 80] for n in range(40)])
    clip = grey[..., None] + np.random.default_rng(0).normal(0, 0.01, (*grey.shape, 3))
    bigcp.save_volume(xr.DataArray(clip, dims=("time", "y", "x", "rgb")), "v.zarr")
    np.save("point.npy", np.ones((1, 1)))
    told = json.loads(bigcp_says(f"info v.zarr --shutter {shutter} --json")[1])["plan"]
    job = bigcp.deconvolve("v.zarr", kernel="point.npy", shutter=shutter)._estimates[0].job()
    real = plan_output(Source(bigcp.open_volume("v.zarr").data[..., 0]), [job])
    assert told["halo"] == list(real.halo) == [8 if shutter else 4, 48, 48]
    assert (told["block"], told["tasks"]) == (list(real.block), real.tasks)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("deconvolve in.zarr", "OUT"),
        ("deconvolve absent.zarr out.zarr", "absent.zarr"),
        ("deconvolve in.zarr in.zarr --overwrite", "is the input"),
        ("deconvolve in.zarr out.zarr --support wide", "5,9,9"),
        ("deconvolve in.zarr out.zarr --support z=13", "8 samples"),
        ("deconvolve in.zarr out.zarr --rank 0", "rank"),
        ("deconvolve in.zarr out.zarr --noise nan", "noise"),
        ("deconvolve in.zarr out.zarr --method best", "alternating"),
        ("deconvolve in.zarr out.zarr --dims y,x", "dims"),
        ("deconvolve in.zarr out.zarr --dtype text", "text"),
        ("deconvolve in.zarr out.zarr --kernel absent.json", "absent.json"),
        ("deconvolve in.zarr out.zarr --workers 0", "--workers"),
        ("deconvolve in.zarr out.zarr --memory-limit lots", "4GiB"),
        ("deconvolve in.zarr out.zarr --report absent/r.html", "does not exist"),
        ("deconvolve in.zarr out.zarr --report in.zarr/r.html", "inside the input"),
        ("preview in.zarr", "PAGE"),
        ("preview in.zarr out.tif", "look.html"),
        ("preview in.zarr in.zarr/r.html --overwrite", "inside the input"),
        ("preview in.zarr absent/r.html", "does not exist"),
        ("preview in.zarr r.html --dtype text", "text"),
        ("preview in.zarr r.html --support z=13", "8 samples"),
        ("info in.zarr --variable other", "cells"),
        ("report in.zarr", "not a result"),
        ("demo in.zarr/zarr.json", "another folder"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(bigcp_says, folder, line, words):
    before = sorted(folder.rglob("*"))
    code, printed, errors = bigcp_says(line)
    assert (code, printed) == (2, "")
    [message] = errors.splitlines()
    assert words in message
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize("line", ["deconvolve in.zarr out.zarr --report", "preview in.zarr"])
def test_a_page_that_cannot_be_written_is_refused_before_the_work(bigcp_says, folder, line):
    (folder / "locked").mkdir(0o555)
    locked = "locked" if os.geteuid() else "/proc"  # root may write wherever files can be made
    code, printed, errors = bigcp_says(f"{line} {locked}/r.html")
    assert (code, printed) == (2, "") and "choose another folder" in errors
    assert not (folder / "out.zarr").exists()


@pytest.mark.parametrize("command", ["", "deconvolve", "preview", "info", "report", "demo"])
def test_the_examples_in_the_help_parse(bigcp_says, command):
    examples = re.findall(r"^  bigcp (.+?)(?:  |$)", bigcp_says(f"{command} --help")[1], re.M)
    assert len(examples) >= 2
    for example in examples:
        assert bigcp.cli.parser().parse_args(example.split()).command == example.split()[0]
