"""Whatever an output cannot hold is told: in the result, on the terminal, and as a warning."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.ndimage import gaussian_filter

import bigcp
from bigcp import io
from bigcp.cli import main
from bigcp.errors import InputError
from bigcp.jobs.stored import load_result


@pytest.fixture
def small(volume):
    return volume[:3, :16, :16]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: v.assign_coords(z=[0, 1, 5]), "the coordinate z"),
        (lambda v: v.assign_coords(z=("z", [0, 2, 4], {"units": "hPa"})), "the coordinate z"),
        (lambda v: v.rename(z="time").assign_coords(time=pd.date_range("2020", periods=3)), "time"),
        (lambda v: v.rename(z="band").assign_coords(band=[450, 550, 650]), "the coordinate band"),
        (lambda v: v.assign_coords(crs=((), 0, {"crs_wkt": "..."})), "the georeference"),
        (lambda v: v.assign_coords(alpha=v[0].variable), "the alpha band"),
    ],
)
def test_ome_zarr_tells_of_what_plain_zarr_keeps(change, words, small, tmp_path):
    with pytest.warns(UserWarning, match=f"OME-Zarr cannot hold.*{words}") as told:
        bigcp.save_volume(change(small), tmp_path / "a.ome.zarr")
    assert told[-1].filename == __file__
    assert io.output_notes(change(small), "a.zarr") == []


def test_an_image_that_loses_nothing_gets_no_note(small, tmp_path):
    stained = small.rename(z="channel").assign_coords(channel=["dapi", "gfp", "rfp"])
    with warnings.catch_warnings(action="error", category=UserWarning):
        bigcp.save_volume(stained, tmp_path / "a.ome.zarr")
        bigcp.save_volume(bigcp.open_volume(tmp_path / "a.ome.zarr"), tmp_path / "b.zarr")


def test_a_note_reaches_the_terminal_and_stays_with_the_result(
    small, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    bigcp.save_volume(small, "in.ome.zarr")
    zarr.open_group("in.ome.zarr").create_group("labels")
    np.save("psf.npy", np.ones((1, 3, 3)))
    line = "deconvolve in.ome.zarr out.zarr --kernel psf.npy --noise 0.01 --alpha 0.002"
    assert main(line.split()) == 0
    note = load_result("out.zarr").notes[-1]
    assert '"labels"' in note
    assert note in capsys.readouterr().out


def test_a_job_has_notes_and_no_warnings(small, quick, tmp_path):
    uneven = small.assign_coords(z=[0, 1, 5])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cannot hold")
        result = bigcp.deconvolve(uneven, out=tmp_path / "a.ome.zarr", **quick)
    assert "OME-Zarr cannot hold the coordinate z" in result.notes[-1]


@pytest.mark.parametrize("version", [2, 3])
def test_a_lazy_coordinate_is_written_a_chunk_at_a_time(version, small, quick, tmp_path):
    opacity = da.arange(256, dtype="u1").reshape(16, 16).rechunk(((3, 8, 5), 16))
    given = small.assign_coords(alpha=(("y", "x"), opacity))
    given.encoding["zarr_format"] = version
    bigcp.deconvolve(given, out=tmp_path / "a.zarr", **quick)
    stored = xr.open_zarr(tmp_path / "a.zarr").cells.alpha
    assert (stored.dtype, stored.encoding["chunks"]) == ("u1", (8, 16))
    np.testing.assert_array_equal(stored, opacity)
    assert io.read_record(tmp_path / "a.zarr")["complete"]


def as_first_release(path):
    group = zarr.open_group(path, use_consolidated=False)
    group.attrs["bigcp"] = {k: v for k, v in group.attrs["bigcp"].items() if k != "reading"}


def test_an_older_result_opens_though_its_input_now_reads_otherwise(small, quick, tmp_path):
    np.save(tmp_path / "in.npy", small)
    bigcp.deconvolve(tmp_path / "in.npy", out=tmp_path / "a.zarr", **quick)
    np.save(tmp_path / "in.npy", small + 1)
    with pytest.raises(InputError, match="does not hold the values"):
        load_result(tmp_path / "a.zarr")
    as_first_release(tmp_path / "a.zarr")
    assert "values differ" in load_result(tmp_path / "a.zarr").notes[-1]


def test_an_older_result_keeps_its_restored_alpha_band(volume, tmp_path):
    four = volume[:4, :16, :16].rename(z="channel").transpose("y", "x", "channel")
    options = {"kernel": np.ones((3, 3)), "noise": 0.01, "alpha": 0.002}
    made = bigcp.deconvolve(four, out=tmp_path / "a.zarr", **options)
    as_first_release(tmp_path / "a.zarr")
    three = four[..., :3].assign_coords(alpha=four[..., 3].variable.chunk())
    opened = load_result(tmp_path / "a.zarr", observed=three)
    np.testing.assert_array_equal(opened.restored, made.restored)


@pytest.mark.parametrize(("dtype", "told"), [("same", True), (None, False)])
def test_light_that_is_clipped_is_told(tmp_path, dtype, told):
    rng = np.random.default_rng(0)
    spots = gaussian_filter(3e4 * (rng.random((10, 32, 32)) < 0.005), 1.5)
    counts = xr.DataArray(rng.poisson(spots / 6 + 20).clip(0, 255).astype("u1"), dims=tuple("zyx"))
    optics = bigcp.Optics(1.2, 520, confocal=True, voxel_nm=(200, 70, 70))
    result = bigcp.deconvolve(counts, kernel=optics, out=tmp_path / "out.zarr", dtype=dtype)
    assert any("were clipped" in note for note in result.notes) == told
