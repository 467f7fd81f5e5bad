"""The kernels of a video's frames: stored beside the result, resumed, and used again."""

import json
import shutil

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.chunked import table
from bigcp.cli import main
from bigcp.jobs.stored import load_result
from bigcp.methods.finders import per_frame

SOFT = [False] * 9 + [True] * 11


@pytest.fixture(scope="module")
def clip(footage):
    return footage([1.5 * soft for soft in SOFT]).assign_coords(time=np.arange(20.0)).rename("clip")


@pytest.fixture(scope="module")
def done(clip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("done")
    bigcp.save_volume(clip, folder / "in.zarr")
    return folder, bigcp.deconvolve(folder / "in.zarr", out=folder / "out.zarr")


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with dask.config.set({"bigcp.block-voxels": 10 * 64 * 32}):
        yield


def softness(kernel):
    return [kernel.at(time=n).to_xarray().size > 1 for n in range(len(SOFT))]


def test_a_stored_result_is_that_of_one_block_in_memory(clip, done):
    folder, result = done
    with dask.config.set({"bigcp.block-voxels": clip.size}):
        assert float(abs(bigcp.deconvolve(clip).restored - result.restored).max()) < 2e-3
    assert softness(load_result(folder / "out.zarr").kernel) == SOFT
    assert {path.name for path in folder.glob("out*")} == {"out.zarr", "out.zarr.bigcp-kernels"}


def test_a_stopped_pass_keeps_its_finished_chunks(clip, done, tmp_path, monkeypatch):
    asked, rows = [], per_frame._rows

    def failing_once(sensor, search, wanted, *rest):
        if wanted.start == 16 and "stopped" not in asked:
            asked.append("stopped")
            raise KeyboardInterrupt
        asked.extend(range(wanted.start, wanted.stop))
        return rows(sensor, search, wanted, *rest)

    def in_order(tasks, sources, advance):
        for task in tasks:
            task()

    monkeypatch.setattr(per_frame, "_rows", failing_once)
    monkeypatch.setattr(table, "submit", in_order)
    with pytest.raises(KeyboardInterrupt):
        bigcp.deconvolve(done[0] / "in.zarr", out=tmp_path / "out.zarr")
    result = bigcp.deconvolve(done[0] / "in.zarr", out=tmp_path / "out.zarr")
    assert sorted(asked[:16]) + asked[16:] == [*range(16), "stopped", *range(16, 20)]
    xr.testing.assert_equal(result.restored, done[1].restored)


def test_a_saved_kernel_and_a_result_serve_again(clip, done, tmp_path):
    folder, result = done
    result.kernel.save(tmp_path / "kernel.json")
    assert json.loads((tmp_path / "kernel.json").read_text())["format_version"] == 2
    for n, kernel in enumerate((tmp_path / "kernel.json", folder / "out.zarr")):
        again = bigcp.deconvolve(
            clip, kernel=kernel, alpha=result.alpha, out=tmp_path / f"{n}.zarr"
        )
        xr.testing.assert_allclose(again.restored, result.restored, atol=1e-4)
        assert softness(load_result(tmp_path / f"{n}.zarr", observed=clip).kernel) == SOFT
    with pytest.raises(ValueError, match=r"'time': 20.*'time': 12"):
        bigcp.restore(clip[:12], result.kernel)


def test_indices_are_the_volumes_own_where_time_runs_backwards(clip, done, tmp_path):
    backwards = clip[::-1]
    result = bigcp.deconvolve(backwards, out=tmp_path / "out.zarr")
    assert softness(result.kernel) == SOFT[::-1]
    again = bigcp.restore(backwards, tmp_path / "out.zarr", alpha=result.alpha)
    xr.testing.assert_allclose(again, done[1].restored[::-1], atol=2e-3)


def test_a_result_opens_without_its_table_and_says_so(done, tmp_path):
    out = shutil.copytree(done[0] / "out.zarr", tmp_path / "out.zarr")
    assert any("bigcp-kernels is missing" in note for note in load_result(out).notes)
    with pytest.raises(ValueError, match="copy that folder"):
        bigcp.blur(np.ones((20, 8, 8)), out)


def test_an_overwrite_with_one_kernel_leaves_no_table(done, tmp_path):
    folder = shutil.copytree(done[0], tmp_path / "copy")
    words = ["deconvolve", str(folder / "in.zarr"), str(folder / "out.zarr"), "--overwrite"]
    assert main([*words, "--varies", "none", "--report", str(tmp_path / "page.html")]) == 0
    assert [path.name for path in folder.glob("out*")] == ["out.zarr"]
    assert "--varies none" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_plot_and_the_report_show_the_change(done, tmp_path):
    result = done[1]
    widths = result.kernel.plot().axes[-1].lines[0].get_ydata()
    plt.close("all")
    assert (np.array(widths) > 1).tolist() == SOFT
    result.report(tmp_path / "page.html")
    assert "width along time" in (tmp_path / "page.html").read_text(encoding="utf-8")
