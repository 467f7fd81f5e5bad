"""Many files as one job."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.cli import main
from bigcp.errors import RunError
from bigcp.jobs.folder import job, names
from bigcp.jobs.stored import load_result
from bigcp.location import Location

DEEP = "--fwhm z=2.4,y=2.4,x=2.4"


def stack(brightness, seed, planes=8, step=0.1):
    rng, spots = np.random.default_rng(seed), np.zeros((planes, 32, 32))
    spots[tuple(rng.integers(2, (planes - 2, 30, 30), (8, 3)).T)] = brightness
    values = 100 + rng.poisson(ndimage.gaussian_filter(spots, 1.02) + 5)
    coords = {d: (d, step * np.arange(32), {"units": "micrometer"}) for d in "yx"}
    return xr.DataArray(values.astype("u2"), coords, ("z", "y", "x"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bigcp.save_volume(stack(3000, 0), "in/a.tif")
    bigcp.save_volume(stack(30_000, 1, planes=10).chunk(z=2), "in/b.zarr")
    bigcp.save_volume(stack(9000, 2, planes=6), "in/c.nc")

    def run(line):
        code = main(["deconvolve", *line.split(), "--json", "--quiet"])
        printed, errors = capsys.readouterr()
        return code, json.loads(printed), errors

    return run


def listed(folder="out"):
    return sorted(path.name for path in Path(folder).iterdir())


def calibration(path):
    (estimate,) = load_result(path)._estimates
    return estimate.alpha, estimate.noise, estimate.dark_level, estimate.model.solver.rounds


def test_files_of_any_size_and_format_share_one_calibration(run):
    code, said, _ = run(f"in/a.tif in/b.zarr in/c.nc out/ {DEEP} --report page.html")
    assert (code, listed(), said["skipped"]) == (0, ["a.tif", "b.zarr", "c.nc"], [])
    assert len({calibration(file["output"]) for file in said["files"]}) == 1
    for name in listed():
        assert bigcp.open_volume(f"out/{name}").max() > 1.5 * bigcp.open_volume(f"in/{name}").max()
    assert "--like" in Path("page.html").read_text(encoding="utf-8")
    alike = bigcp.deconvolve("in/c.nc", like="out/a.tif").restored
    np.testing.assert_allclose(alike, bigcp.open_volume("out/c.nc"), rtol=1e-5)
    assert "a.tif exists" in run(f"in/* out/ {DEEP}")[2]


def test_the_sample_reaches_across_the_files(run):
    for name, level in (("a", 1), ("b", 4)):
        noise = np.random.default_rng(level).normal(0, level, (64, 64))
        np.save(
            f"{name}.npy", ndimage.gaussian_filter(1.0 * data.camera()[:64, 180:244], 1) + noise
        )
    line = "--support 1 --dims y,x --overwrite"
    alone = [run(f"{name}.npy one.npy {line}")[1]["noise"] for name in "ab"]
    usual, soft = (
        run(f"{two} {line}")[1] for two in ("a.npy b.npy o/", "b.npy a.npy o/ --smoothing 2")
    )
    assert usual["noise"] == pytest.approx(alone[0], 0.05) and alone[1] > 3 * alone[0]
    assert usual["noise"] == pytest.approx(soft["noise"], 0.05)
    assert any("grainy" in note for note in usual["files"][1]["notes"])
    assert soft["alpha"] > 1.3 * usual["alpha"]


def test_bad_files_are_named_and_can_follow_later(run):
    Path("in/d.tif").write_bytes(b"II*\0 not a picture")
    Path("in/b.zarr/volume/c/1/0/0").write_bytes(b"damaged")  # it opens, and fails when sampled
    code, said, errors = run(f"in/* out/ {DEEP}")
    assert (code, listed()) == (2, [".bigcp-work", "a.tif", "c.nc"])
    assert sorted(Path(file["input"]).name for file in said["skipped"]) == ["b.zarr", "d.tif"]
    assert "d.tif" in errors and "b.zarr" in errors
    assert "different job: smoothing was" in run(f"in/* out/ {DEEP} --smoothing 2")[2]
    written = Path("out/a.tif").stat().st_mtime_ns
    for name in ("b.zarr", "d.tif"):
        bigcp.save_volume(stack(20_000, 3), f"in/{name}", overwrite=True)
    assert (run(f"in/* out/ {DEEP}")[0], listed()) == (0, listed("in"))
    assert len({calibration(f"out/{name}") for name in listed()}) == 1
    assert Path("out/a.tif").stat().st_mtime_ns == written


def test_a_stopped_job_goes_on_without_learning_again(run, monkeypatch):
    assert run(f"in/* whole/ {DEEP}")[0] == 0
    finish = job.Destination.finish

    def failing(self, record):
        if self.is_zarr:
            raise RunError("the store is gone")
        finish(self, record)

    with monkeypatch.context() as patch:
        patch.setattr(job.Destination, "finish", failing)
        assert run(f"in/* out/ {DEEP}")[0] == 1
    monkeypatch.setattr(job.FolderJob, "_learn", pytest.fail)
    assert (run(f"in/* out/ {DEEP}")[0], listed()) == (0, listed("in"))
    for name in listed():
        xr.testing.assert_equal(*(bigcp.open_volume(f"{at}/{name}") for at in ("out", "whole")))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("in/a.tif coarse.tif out/", "voxel size along y: .*100 nm.*200 nm"),
        ("in/a.tif two.zarr out/", "number of channels"),
        ("in/a.tif other/A.tif out/", "would both be written"),
        ("in/a.tif in/c.nc in/", "over or into the input"),
        ("in/a.tif in/c.nc in/b.zarr", "names a file or a store"),
        ("in/a.tif in/c.nc other/", "not an output of bigcp"),
        ("in/a.tif in/c.nc out/ --method alternating", "the paper's method"),
        ("in/a.tif in/c.nc out/ --dtype text", "dtype"),
        ("in/a.tif in/c.nc out/ --noise 1/2", "2 values"),
        ("none.tif nor.tif out/", "none of the inputs"),
        ("in/*.czi out/", "no file matches"),
    ],
)
def test_refusals_come_before_any_work(run, tmp_path, line, said):
    bigcp.save_volume(stack(1, 0, step=0.2), "coarse.tif")
    bigcp.save_volume(stack(1, 0).expand_dims(channel=2), "two.zarr")
    for name in ("A.tif", "c.nc"):
        bigcp.save_volume(stack(1, 0), f"other/{name}")
    before = sorted(tmp_path.rglob("*"))
    code, _, errors = run(f"{line} --overwrite")
    assert code == 2 and re.search(said, errors), errors
    assert sorted(tmp_path.rglob("*")) == before


def test_colour_clips_of_any_length_are_sampled_as_one_film(run):
    for n, frames in enumerate((4, 6)):
        sharp = np.stack([data.astronaut()[90 * n + t :][:64, 200:264] for t in range(frames)])
        seen = ndimage.gaussian_filter(1.0 * sharp, (0, 1, 1, 0))
        seen += np.random.default_rng(n).normal(0, 3, seen.shape)
        clip = xr.DataArray(seen.astype("f4"), dims=("time", "y", "x", "channel"))
        bigcp.save_volume(clip, f"clips/{n}.zarr")
    assert run("clips/* out/ --fwhm 2.35")[0] == 0
    (model, other) = (load_result(f"out/{n}.zarr")._estimates[0].model for n in (0, 1))
    assert model.motion and model.colour and model.prior.alpha == other.prior.alpha
    assert np.std(bigcp.open_volume("out/1.zarr") - sharp) < 0.85 * np.std(seen - sharp)


def test_a_format_that_is_only_read_gets_the_nearest(tmp_path):
    starts = {"a.b.czi": b"ZISRAWFILE", "c.png": b"\x89PNG\r\n", "d.gif": b"GIF89a"}
    for name, start in starts.items():
        (tmp_path / name).write_bytes(start)
    outputs = [names.output_of(Location.of(tmp_path / name), Location.of("out")) for name in starts]
    assert [output.name for output in outputs] == ["a.b.ome.tif", "c.tif", "d.mp4"]
