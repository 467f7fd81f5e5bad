"""A preview gives the run's own values, from a bounded part of the volume."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.chunked.plan import Plan
from bigcp.chunked.resources import Resources
from bigcp.jobs import forecast, preview
from bigcp.jobs.channels import Work
from bigcp.jobs.request import Request
from bigcp.location import Location
from bigcp.methods.finders import per_frame
from bigcp.report import page

LENS = bigcp.CPKernel([[0.25, 0.5, 0.25]] * 2, dims=("y", "x"))
PLAN = Plan((64, 64, 64), (32, 32, 32), (4, 4, 4), (32,) * 3, 1.5, 2, 1000, Resources(0, 1, 1000))


@pytest.fixture
def glimpse_of(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_VOXELS", 5000)

    def run(volume, dtype=None, write=True, **options):
        work = Work.of(volume, Request(**options))
        trial = preview.Preview(work, Location.of(tmp_path / "look.html"), dtype)
        glimpse = trial.run()
        if write:
            trial.write(glimpse, [])
        return glimpse

    return run


def test_it_shows_what_the_run_gives_and_knows_its_size(footage, glimpse_of, tmp_path):
    clip = footage([1] * 12).assign_coords(time=np.arange(12.0)[::-1])
    clip[:, :, 33] = 0  # a dead column, which is known by its place
    volume = xr.concat([clip, 2 * clip], "channel").transpose("x", "time", "channel", "y")
    glimpse = glimpse_of(volume, kernel=LENS, write=False)
    shown = glimpse.result.restored.compute()
    whole = bigcp.deconvolve(volume, kernel=LENS, out=tmp_path / "out.zarr").restored
    assert 0 < shown.count() <= 5000
    assert shown.isel(x=33).count()
    assert float(abs(shown - whole).max()) < 4e-3
    stored = sum(p.stat().st_size for p in (tmp_path / "out.zarr").glob("*/c/**/*") if p.is_file())
    assert glimpse.forecast.zarr_bytes == pytest.approx(stored, rel=0.1)
    assert glimpse.forecast.file_bytes == pytest.approx(stored + 4 * volume.size, rel=0.1)


def test_footage_is_also_sized_as_an_mp4(footage, glimpse_of, monkeypatch, tmp_path):
    monkeypatch.setattr(page, "_VOXELS", 10**6)
    floats = footage([1] * 12)
    clip = (255 * floats).clip(0, 255).astype("u1")
    needs = glimpse_of(clip, kernel=LENS, write=False).forecast
    bigcp.deconvolve(clip, kernel=LENS, out=tmp_path / "out.mp4")
    assert (tmp_path / "out.mp4").stat().st_size < needs.mp4_bytes < needs.zarr_bytes
    assert glimpse_of(floats, kernel=LENS, write=False).forecast.mp4_bytes is None


def test_a_terabyte_is_read_no_more_than_a_gigabyte(footage, glimpse_of):
    class Tiled:
        """Stands for a store, and counts the voxels that are asked of it."""

        dtype, ndim, chunks, tile = np.dtype("f4"), 3, (16, 64, 64), footage([1] * 16).values

        def __init__(self, shape):
            self.shape, self.read = shape, 0

        def __getitem__(self, region):
            at = [
                np.arange(*s.indices(n)) % c
                for s, n, c in zip(region, self.shape, self.chunks, strict=True)
            ]
            self.read += np.prod(list(map(len, at)))
            return self.tile[np.ix_(*at)]

    stores, needs = [Tiled((256, 1024, 1024)), Tiled((4096, 8192, 8192))], []
    deep = bigcp.CPKernel([[0.25, 0.5, 0.25]] * 3)  # it draws on every side of what is shown
    for store in stores:
        volume = xr.DataArray(
            da.from_array(store, (256, 512, 512), name=False), dims=("z", "y", "x")
        )
        needs.append(glimpse_of(volume, "uint8", kernel=deep, noise=0.005, alpha=0.001).forecast)
    assert stores[1].read < 1.5 * stores[0].read
    assert needs[1].file_bytes / needs[0].file_bytes == pytest.approx(1024, rel=0.1)


def test_only_the_frames_that_are_shown_get_a_kernel(footage, glimpse_of, monkeypatch, tmp_path):
    asked, rows = [], per_frame._rows

    def counting(sensor, search, wanted, *rest):
        asked.extend(range(wanted.start, wanted.stop))
        return rows(sensor, search, wanted, *rest)

    monkeypatch.setattr(per_frame, "_rows", counting)
    monkeypatch.setattr(page, "_VOXELS", 8 * 64 * 64)
    glimpse = glimpse_of(footage([0] * 12 + [1.5] * 12), varies="time")
    assert (glimpse.box[0], len(asked)) == (slice(8, 16), 8 + 8)  # and 8 for the weight
    soft = [glimpse.result.kernel.at(time=n).to_xarray().size > 1 for n in range(8, 16)]
    assert soft == [False] * 4 + [True] * 4
    assert glimpse.kernel.varies == ()
    assert "only the frames that it shows" in (tmp_path / "look.html").read_text(encoding="utf-8")


def test_the_papers_method_runs_on_the_part_and_says_so(footage, glimpse_of):
    stacks = xr.concat([footage([1] * 8).rename(time="z")] * 3, "time")
    glimpse = glimpse_of(stacks, method=bigcp.Alternating(max_iterations=2), support=3, write=False)
    shown = glimpse.result.restored.compute()
    assert 0 < shown.count() == shown[glimpse.box].size <= 5000
    assert float(abs(shown - stacks).mean()) < 0.02
    assert "the whole run will find" in glimpse.result.notes[-1]


def test_a_box_that_exceeds_the_memory_is_cut_like_the_run():
    fits, too_large = (slice(8, 40),) * 3, (slice(8, 40), slice(8, 40), slice(8, 56))
    assert preview._regions(fits, PLAN) == [fits]
    assert [region[2] for region in preview._regions(too_large, PLAN)] == [
        slice(8, 40),
        slice(40, 56),
    ]


def test_a_part_is_scaled_by_what_it_computes_and_decodes():
    corner = [(slice(0, 12),) * 3]  # 16 samples with its halo, in one chunk of 32
    assert forecast.computed(PLAN, corner) == 1.5 * 4**3
    assert forecast.decoded(PLAN, corner, (32, 32, 32)) == 2 * 2**3
