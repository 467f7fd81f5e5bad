"""Video is encoded while it is restored, and still resumes."""

import json
from functools import cache
from pathlib import Path

import av
import dask
import numpy as np
import pytest

import bigcp
from bigcp.cli import main
from bigcp.errors import RunError
from bigcp.io.formats.video import codecs
from bigcp.jobs.destination import Destination
from bigcp.jobs.resume import streaming_encoder

QUICK = {"kernel": bigcp.Gaussian(fwhm=1.5), "noise": 3, "alpha": 0.5}
FAR_AWAY = b"\xa0" * 12  # a piece's last bytes say how far back its index lies


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """Of two blocks, each of 8 whole frames."""
    monkeypatch.setattr(streaming_encoder, "BLOCKS_PER_THREAD", 1)
    monkeypatch.setattr("bigcp.chunked.plan._UNIT", (8, 64, 96))
    with dask.config.set({"num_workers": 2, "bigcp.block-voxels": 8 * 64 * 96}):
        yield


@pytest.fixture
def expected(clip, short_runs):
    return undisturbed(clip).copy()


@cache
def undisturbed(clip):
    return bigcp.deconvolve(clip, **QUICK).restored.values.round().clip(0, 255)


def work_of(out):
    return Path(f"{out}.bigcp-work")


def frames(path):
    return bigcp.open_volume(path).values.astype(float)


@pytest.mark.parametrize("suffix", ["mkv", "avi", "mp4", "webm"])
def test_a_stopped_job_keeps_pieces_and_not_their_blocks(
    clip, tmp_path, interrupt, watch, expected, suffix
):
    out = tmp_path / f"out.{suffix}"
    interrupt(clip, steps=6, out=out, **QUICK)
    assert (work_of(out) / "pieces" / "0-16.nut").exists()
    kept = {int(path.parts[-4]) for path in work_of(out).glob("restored.zarr/*/c/*/*/*/*")}
    assert min(kept) >= 2
    with watch() as watcher:
        bigcp.deconvolve(clip, out=out, **QUICK)
    assert watcher.count("Restoring") <= 3
    errors = np.abs(frames(out) - expected).mean(axis=(1, 2, 3))
    assert errors.max() < (0.01 if suffix in ("mkv", "avi") else 4)
    np.testing.assert_allclose(bigcp.open_volume(out).time, np.arange(56) / 25, atol=1e-3)
    assert not work_of(out).exists()


def test_a_job_resumes_only_with_its_own_codec(clip, tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    out = tmp_path / "out.mp4"
    line = ["deconvolve", str(clip), str(out), "--select", "time=8:", "--codec", "hevc", "--quiet"]
    line += ["--fwhm", "1.5", "--noise", "3", "--alpha", "0.5"]
    with monkeypatch.context() as stopped:
        stopped.setattr(Destination, "finish", stop)
        assert main(line) == 130
    assert (work_of(out) / "pieces" / "0-16.nut").exists()
    assert main([*line, "--crf", "30"]) == 2
    assert "crf was None and is now 30" in capsys.readouterr().err
    assert main(line) == 0
    with av.open(str(out)) as container:
        assert container.streams.video[0].codec_context.codec_tag == "hvc1"
    assert np.abs(frames(out) - frames(clip)[8:]).mean(axis=(1, 2, 3)).max() < 6


def test_channels_that_stay_apart_and_time_stored_backwards(clip, tmp_path):
    volume = bigcp.open_volume(clip)[:52][::-1].transpose("channel", ...)
    options = {**QUICK, "kernel": [np.ones((1, 3, n)) for n in (1, 3, 5)]}
    bigcp.deconvolve(volume, out=tmp_path / "out.mkv", **options)
    whole = bigcp.deconvolve(volume, **options).restored.transpose(..., "channel")
    assert np.abs(frames(tmp_path / "out.mkv") - whole.values.clip(0, 255)).max() < 1


@pytest.mark.parametrize("end", [FAR_AWAY, bytes(12)], ids=["far", "zero"])
def test_a_damaged_piece_is_named_and_can_be_made_again(clip, tmp_path, interrupt, expected, end):
    out = tmp_path / "out.mkv"
    interrupt(clip, steps=6, out=out, **QUICK)
    piece = work_of(out) / "pieces" / "0-16.nut"
    piece.write_bytes(piece.read_bytes()[: piece.stat().st_size // 2] + end)
    with pytest.raises(RunError, match=r"0-16\.nut is damaged; delete it"):
        bigcp.deconvolve(clip, out=out, **QUICK)
    piece.unlink()
    bigcp.deconvolve(clip, out=out, **QUICK)
    assert np.abs(frames(out) - expected).max() <= 1


def test_pieces_from_another_encoder_are_encoded_again(
    clip, tmp_path, interrupt, expected, monkeypatch
):
    out = tmp_path / "out.mp4"
    with monkeypatch.context() as other:
        other.setitem(codecs.OPTIONS[codecs.H264], "coder", "cavlc")
        interrupt(clip, steps=6, out=out, **QUICK)
    bigcp.deconvolve(clip, out=out, **QUICK)
    assert np.abs(frames(out) - expected).mean(axis=(1, 2, 3)).max() < 4


def test_a_job_of_version_2_resumes(clip, tmp_path, interrupt, watch, monkeypatch):
    """It learnt each channel apart, and kept floats until the end."""
    out = tmp_path / "out.mkv"
    with monkeypatch.context() as old:
        old.setattr(Destination, "pieces", None)
        old.setattr("bigcp.jobs.channels.Work._as_colour", None)
        old.setattr("bigcp.jobs.resume.ledger.FORMAT_VERSION", 2)
        expected = bigcp.deconvolve(clip, **QUICK).restored.values.clip(0, 255)
        interrupt(clip, steps=4, out=out, **QUICK)
    stored = json.loads((work_of(out) / "restored.zarr/restored/zarr.json").read_text())
    assert stored["data_type"] == "float32"
    with watch() as watcher:
        bigcp.deconvolve(clip, out=out, **QUICK)
    assert watcher.count("Restoring") <= 3 * 7 - 4
    assert np.abs(frames(out) - expected).max() < 1


def test_the_pieces_of_a_video_in_a_bucket_lie_there_too(clip, s3, interrupt, expected):
    options = {"out": s3.url("out.mkv"), "storage_options": s3.options, **QUICK}
    interrupt(clip, steps=6, **options)
    piece = f"{s3.bucket}/out.mkv.bigcp-work/pieces/0-16.nut"
    whole = s3.fs.cat_file(piece)
    s3.fs.pipe_file(piece, whole[: len(whole) // 2] + FAR_AWAY)
    with pytest.raises(RunError, match=r"0-16\.nut is damaged"):
        bigcp.deconvolve(clip, **options)
    s3.fs.pipe_file(piece, whole)
    restored = bigcp.deconvolve(clip, **options).restored
    assert np.abs(restored.values - expected).max() <= 1


def test_pieces_with_another_matrix_keep_their_colours(clip, tmp_path, interrupt):
    out, volume = tmp_path / "out.webm", bigcp.open_volume(clip)
    volume = volume.copy(data=volume.data // np.uint8([1, 4, 4]))  # red enough to show a shift
    interrupt(volume, steps=6, out=out, **QUICK)
    volume.encoding["colour_matrix"] = 9
    bigcp.deconvolve(volume, out=out, **QUICK)
    with av.open(str(out)) as container:
        assert {frame.colorspace for frame in container.decode()} == {9}
    assert np.abs((frames(out) - volume.values).mean(axis=(1, 2))).max() < 1.5
