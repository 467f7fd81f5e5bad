import json
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import bigcp
from bigcp.chunked import blocks
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.jobs.resume import fingerprint
from bigcp.methods import auto


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def test_a_result_opens_with_plain_xarray(undisturbed, volume):
    dataset = xr.open_zarr(undisturbed)
    xr.testing.assert_identical(dataset["cells"].copy(data=volume.data), volume)
    assert 0.005 < np.std(dataset["cells"].values - volume.values) < 0.2
    record = dataset.attrs["bigcp"]
    assert (record["format_version"], record["complete"]) == (5, True)
    assert (record["settings"]["method"], record["kernel"]["format_version"]) == ("auto", 1)
    assert [path.name for path in undisturbed.parent.iterdir()] == ["out.zarr"]


def test_finished_work_is_not_done_again(
    source, out, interrupt, watch, assert_undisturbed, monkeypatch
):
    interrupt(source, out=out)
    done = len(list(out.parent.glob("*/done/[0-9]*")))
    with pytest.raises(InputError, match=r"unfinished.*same command"):
        bigcp.open_volume(out)
    monkeypatch.delattr(auto, "learn")
    with watch() as seen:
        bigcp.deconvolve(source, out=out)
    total = zarr.open_array(out / "cells").nchunks
    assert 2 <= done < total
    assert seen.count("Restoring") == total - done
    assert_undisturbed(out)


def test_the_same_command_resumes_even_with_overwrite(source, out, quick, interrupt, watch):
    interrupt(source, out=out, overwrite=True, **quick)
    with watch() as seen:
        bigcp.deconvolve(source, out=out, overwrite=True, **quick)
    assert any("resumed" in stage for stage in seen.counts)


def test_a_task_may_run_twice(source, out, assert_undisturbed, monkeypatch):
    run = blocks.run

    def twice(source, job, plan, write, regions, name):
        run(source, job, plan, write, [r for region in regions for r in (region, region)])

    monkeypatch.setattr(blocks, "run", twice)
    bigcp.deconvolve(source, out=out)
    assert_undisturbed(out)


def test_alternating_goes_on_from_its_checkpoint(volume, tmp_path, out, interrupt, watch):
    method = bigcp.Alternating(max_iterations=5, discrepancy_stop=False)
    small, options = volume[:, :32, :48], {"method": method, "support": 3}
    whole = bigcp.deconvolve(small, out=tmp_path / "whole.zarr", **options)
    with dask.config.set({"bigcp.checkpoint-seconds": 0}):
        interrupt(small, "Alternating", 3, out=out, **options)
    (index,) = tmp_path.glob("*/checkpoints-0/checkpoint.json")
    record = json.loads(index.read_text())
    record["state"]["history"][0]["mark"] = "from the checkpoint"
    index.write_text(json.dumps(record))
    resumed = bigcp.deconvolve(small, out=out, **options)
    assert resumed.history[0]["mark"] == "from the checkpoint"
    assert len(resumed.history) == 5
    np.testing.assert_allclose(resumed.restored, whole.restored, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"alpha": 0.5}, "alpha was 0.002 and is now 0.5"),
        ({"kernel": np.ones((1, 5, 5))}, "the kernel differs"),
        ({"dtype": "float64"}, "dtype was None and is now float64"),
    ],
)
def test_changed_settings_are_named(change, words, source, out, quick, interrupt, snapshot):
    interrupt(source, out=out, **quick)
    before = snapshot(out.parent)
    with pytest.raises(InputError, match=words):
        bigcp.deconvolve(source, out=out, **quick | change)
    assert snapshot(out.parent) == before


@pytest.mark.parametrize(("read_whole_below", "words"), [(2**28, "values"), (0, "files")])
def test_one_changed_voxel_is_noticed(
    read_whole_below, words, source, tmp_path, out, quick, interrupt, monkeypatch
):
    monkeypatch.setattr(fingerprint, "READ_WHOLE_BELOW", read_whole_below)
    copy = shutil.copytree(source, tmp_path / "in.zarr")
    interrupt(copy, out=out, **quick)
    zarr.open_array(copy / "cells")[1, 20, 70] = 5
    with pytest.raises(InputError, match=rf"the input has changed \(its {words}\)"):
        bigcp.deconvolve(copy, out=out, **quick)
    anew = bigcp.deconvolve(copy, out=out, overwrite=True, **quick)
    fresh = bigcp.deconvolve(copy, out=tmp_path / "fresh.zarr", **quick)
    np.testing.assert_array_equal(anew.restored, fresh.restored)


def test_the_same_values_are_the_same_input_in_any_chunks(volume, monkeypatch):
    def of(array):
        return fingerprint.fingerprint(volume, [Source(array.data)], [])

    whole = of(volume)
    monkeypatch.setattr(fingerprint, "PIECE", "16KiB")
    assert of(volume.chunk(z=3, x=50)) == whole != of(volume[:, ::-1])
    assert of(volume.astype(float)) != of(-volume.astype(float))


@pytest.mark.parametrize("change", [{}, {"alpha": 0.01}])
def test_a_deleted_output_is_written_anew(change, source, tmp_path, out, quick, interrupt):
    interrupt(source, out=out, **quick)
    shutil.rmtree(out)
    again = bigcp.deconvolve(source, out=out, **quick | change)
    fresh = bigcp.deconvolve(source, out=tmp_path / "fresh.zarr", **quick | change)
    np.testing.assert_array_equal(again.restored, fresh.restored)


def test_other_formats_resume_too(source, tmp_path, interrupt, watch, assert_undisturbed):
    out = tmp_path / "out.tif"
    interrupt(source, out=out)
    with pytest.raises(InputError, match="unfinished"):
        bigcp.open_volume(out)
    with watch() as seen:
        bigcp.deconvolve(source, out=out)
    assert any("resumed" in stage for stage in seen.counts)
    assert_undisturbed(out)
    assert list(tmp_path.iterdir()) == [out]


def test_blocks_land_in_their_places(out):
    """Backward time in a ragged number of blocks, channels, a batch and an odd order."""
    values = np.random.default_rng(0).random((20, 2, 19, 2, 18)).astype("f4")
    dims = ("x", "channel", "time", "run", "y")
    volume = xr.DataArray(values, {"time": np.arange(19.0)[::-1]}, dims)
    options = {"kernel": np.ones((1, 1, 1)), "noise": 1e-6, "alpha": 1e-7}
    with dask.config.set({"bigcp.block-voxels": 8 * 20 * 18}):
        result = bigcp.deconvolve(volume, out=out, **options)
    assert zarr.open_array(out / "volume").chunks[2] < 19
    xr.testing.assert_allclose(result.restored, volume, atol=1e-4)


def test_a_volume_that_proves_unusable_leaves_nothing(source, out, monkeypatch):
    def refuse(*_):
        raise InputError("unusable")

    monkeypatch.setattr(auto, "learn", refuse)
    with pytest.raises(InputError, match="unusable"):
        bigcp.deconvolve(source, out=out)
    assert not any(out.parent.iterdir())


def test_a_job_planned_for_more_memory_says_so(source, out, quick, interrupt):
    interrupt(source, out=out, **quick)
    (file,) = out.parent.glob("*/plan.json")
    stored = json.loads(file.read_text())
    stored["plan"]["peak_bytes"] = 2**50
    file.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="planned for more memory"):
        bigcp.deconvolve(source, out=out, **quick)


@pytest.mark.parametrize("name", ["job.json", "plan.json", "estimate-0.json"])
def test_progress_of_a_newer_format_is_refused(name, source, out, quick, interrupt):
    interrupt(source, out=out, **quick)
    (file,) = out.parent.glob(f"*/{name}")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*upgrade bigcp"):
        bigcp.deconvolve(source, out=out, **quick)
