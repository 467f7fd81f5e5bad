"""The sensor with everything at once: in blocks, in a stored result, and on the command line."""

import json

import dask
import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.cli import main
from bigcp.jobs.stored import load_result


def push_broom(shot):
    rng = np.random.default_rng(0)
    clean = shot("cube", planes=16).clean.pad(x=(0, 70), mode="symmetric")
    levels = rng.uniform(0.003, 0.02, (16, 1, 1))
    cube = clean + rng.normal(0, levels, clean.shape) + rng.normal(0, 0.01, (16, 1, 150))
    cube.values[rng.random(cube.shape) < 3e-4] += 1
    cube[3, :, 100] = cube[9, :, 41] = 0.2
    return cube.where(cube.x + cube.y > 30, 0).astype(np.float32)


def camcorder(shot):
    taken = shot("video", planes=24)
    noisy = taken.noisy(0.01).pad(y=(0, 80), mode="symmetric")
    frames = noisy[0::2].where(noisy.y % 2 == 1, noisy[1::2])
    frames[:, 70, 30] = frames[:, 101, 52] = -0.5
    frames[:, 80:90:3, 40:60] += 0.3
    return frames.clip(max=0.85).where(frames.x > 9, 0).astype(np.float32)


@pytest.mark.parametrize(
    ("recording", "found"),
    [
        (push_broom, ["stripes", "blank", "defective", "dead_elements"]),
        (camcorder, ["interlaced", "blank", "defective", "saturated"]),
    ],
)
def test_any_chunking_agrees_with_one_block(shot, recording, found):
    volume, kernel = recording(shot), shot("stack").kernel.isel(z=0, drop=True)
    results = []
    for voxels, chunks in ((1e9, -1), (3e4, {"x": 7, "y": 51})):
        with dask.config.set({"bigcp.block-voxels": voxels}):
            results.append(bigcp.deconvolve(volume.chunk(chunks), kernel=kernel))
    whole, cut = (result.restored for result in results)
    assert all(results[0].sensor[name].any() for name in found)
    xr.testing.assert_identical(*(result.sensor for result in results))
    assert cut.data.npartitions > 2 * whole.data.npartitions
    error = ((cut - whole) / (whole.max() - whole.min())).compute()
    assert abs(error).max() < 2e-3
    assert error.std() < 2e-4


def test_a_stored_result_has_the_same_values_and_sensor(shot, tmp_path):
    volume = push_broom(shot)
    kept = bigcp.deconvolve(volume, kernel=np.ones((1, 3, 3)))
    bigcp.deconvolve(volume, kernel=np.ones((1, 3, 3)), out=tmp_path / "out.zarr")
    stored = load_result(tmp_path / "out.zarr", observed=volume)
    np.testing.assert_allclose(stored.restored, kept.restored, atol=2e-3)
    xr.testing.assert_identical(stored.sensor, kept.sensor)
    assert "stripes mended" in repr(stored)


def test_the_command_says_what_it_kept(shot, tmp_path, capsys):
    volume, (source, out, page) = (
        push_broom(shot),
        (tmp_path / n for n in ("a.zarr", "b.zarr", "b.html")),
    )
    bigcp.save_volume(volume, source)
    flags = ["--keep-defects", "--json", "--report", str(page)]
    assert main(["deconvolve", str(source), str(out), *flags]) == 0
    sensor = json.loads(capsys.readouterr().out)["sensor"]
    assert (sensor["dead_elements"], sensor["mended"], len(sensor["noise"])) == (2, False, 16)
    assert (bigcp.open_volume(out)[3, :, 100] == np.float32(0.2)).all()
    assert "--keep-defects" in page.read_text()


def test_each_channel_has_its_own():
    noise = np.random.default_rng(0).normal(10, [[[[1]]], [[[3]]]], (2, 8, 48, 48))
    volume = xr.DataArray(noise, {"channel": ["a", "b"]}, ("channel", "z", "y", "x"))
    sensor = bigcp.deconvolve(volume, kernel=np.ones((1, 1, 1))).sensor
    assert sensor.noise.sel(channel="b") == pytest.approx(3, rel=0.05)
    assert sensor.kind.values.tolist() == ["white", "white"]
