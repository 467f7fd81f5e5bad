"""A reader's correction leaves what was begun or finished before it usable."""

import json
from pathlib import Path

import av
import dask
import mrcfile
import numpy as np
import pytest

import bigcp
from bigcp import io
from bigcp.errors import InputError
from bigcp.io import readings
from bigcp.io.formats.video.frames import UNBIASED
from bigcp.jobs.stored import load_result
from bigcp.location import Location

QUICK = {"kernel": np.ones((1, 3, 3)), "noise": 3, "alpha": 0.5}


@pytest.fixture
def tall(tmp_path):
    """Untagged, and high enough for HD."""
    with av.open(str(tmp_path / "in.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25, width=16, height=592)
        for picture in np.random.default_rng(0).integers(0, 255, (16, 592, 16, 3), "u1"):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture)))
        container.mux(stream.encode())
    with dask.config.set({"bigcp.block-voxels": 8 * 192 * 16}):
        yield tmp_path / "in.mp4"


def begin(interrupt, volume, out):
    interrupt(volume, steps=2, out=out, **QUICK)
    job = Path(f"{out}.bigcp-work/job.json")
    job.write_text(
        json.dumps({k: v for k, v in json.loads(job.read_text()).items() if k != "reading"})
    )


@pytest.mark.parametrize("reading", [1, 2])
def test_a_video_job_goes_on_with_the_values_that_it_began_with(tall, tmp_path, interrupt, reading):
    earlier, out = io.open_as_read(Location.of(tall), None, reading), tmp_path / "out.zarr"
    flags = {} if reading == 1 else {"interpolation": UNBIASED}
    with av.open(str(tall)) as container:  # as FFmpeg converts them when it is told nothing
        frames = [frame.to_ndarray(format="rgb24", **flags) for frame in container.decode()]
    np.testing.assert_array_equal(earlier, frames)
    cut = slice(2, None) if reading == 2 else slice(None)
    begin(interrupt, earlier[cut], out)
    blocks = len(list(tmp_path.glob("out.zarr.bigcp-work/done/*")))
    kept = {path: path.stat().st_mtime_ns for path in out.glob("*/c/*/*/*/*")}
    with pytest.raises(InputError, match="different job"):
        bigcp.deconvolve(bigcp.open_volume(tall)[cut] // 2, out=out, **QUICK)
    result = bigcp.deconvolve(bigcp.open_volume(tall)[cut] if cut.start else tall, out=out, **QUICK)
    assert blocks and any(path.stat().st_mtime_ns == was for path, was in kept.items())
    assert "An earlier release began this job" in result.notes[-1]
    assert io.read_record(out)["reading"] == reading
    assert abs(result.restored.mean() - earlier[cut].mean()) < 0.3
    if not cut.start:
        assert not any("values differ" in note for note in load_result(out).notes)


def test_a_video_that_has_changed_is_still_refused(tall, tmp_path, interrupt):
    begin(interrupt, io.open_as_read(Location.of(tall), None, 2), tmp_path / "out.zarr")
    bigcp.save_volume(255 - bigcp.open_volume(tall).drop_encoding(), tmp_path / "other.mp4")
    (tmp_path / "other.mp4").replace(tall)
    with pytest.raises(InputError, match="the input has changed"):
        bigcp.deconvolve(tall, out=tmp_path / "out.zarr", **QUICK)


def test_a_job_on_an_imod_file_keeps_its_coordinates(tmp_path, interrupt, volume):
    path, out = tmp_path / "in.rec", tmp_path / "out.zarr"
    with mrcfile.new(path, volume.values.astype("f4")) as file:
        file.voxel_size, file.header.origin = 2, (100, 0, 0)
    path.write_bytes((data := path.read_bytes())[:152] + b"IMOD" + data[156:])
    begin(interrupt, io.open_as_read(Location.of(path), None, 2), out)
    assert bigcp.deconvolve(path, out=out, **QUICK).restored.x[0] == 100
    assert bigcp.deconvolve(path, out=out, overwrite=True, **QUICK).restored.x[0] == -100
    assert io.read_record(out)["reading"] == readings.CURRENT
