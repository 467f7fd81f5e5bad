"""A flash and a click at the same moment must stay together."""

import re
from fractions import Fraction

import av
import dask
import numpy as np
import pytest

import bigcp
from bigcp import io
from bigcp.cli import main

HERTZ, FRAMES, FLASH = 48000, 50, 30
CUES = [(0.2, 0.4, b"one"), (1.0, 0.6, b"<b>two</b>")]
MILLI = Fraction(1, 1000)


def film(path, sound="aac", picture_at=0.0, sound_at=0.0, cues=()):
    with av.open(str(path), "w") as container:
        codec = "libvpx" if path.suffix == ".webm" else "mpeg4"
        video = container.add_stream(codec, 25, width=32, height=32)
        audio = container.add_stream(sound, HERTZ, layout="mono")
        audio.metadata["language"], container.metadata["title"] = "fra", "A <film>"
        if cues:
            text = container.add_mux_stream("subrip", time_base=MILLI)
            container.add_attachment("a.ttf", "font/ttf", b"glyphs")
            chapter = {"id": 1, "start": 1000, "end": 2000, "time_base": MILLI}
            container.set_chapters([chapter | {"metadata": {"title": "Second"}}])
        packets = []
        for at in range(FRAMES):
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 40 + 180 * (at == FLASH), "u1"))
            frame.pts, frame.time_base = at + round(25 * picture_at), Fraction(1, 25)
            packets += video.encode(frame)
        samples = np.zeros((1, round((picture_at + 2.2 - sound_at) * HERTZ)), "f4")
        click = round((picture_at + FLASH / 25 - sound_at) * HERTZ)
        samples[0, click : click + 480] = 0.8 * np.sin(np.arange(480) / 4)
        tone = av.AudioFrame.from_ndarray(samples, "fltp", "mono")
        tone.sample_rate, tone.pts, tone.time_base = (
            HERTZ,
            round(sound_at * HERTZ),
            Fraction(1, HERTZ),
        )
        packets += video.encode() + audio.encode(tone) + audio.encode()
        for start, length, words in cues:
            cue = av.Packet(words)
            cue.stream, cue.time_base, cue.duration = text, MILLI, round(1000 * length)
            cue.pts = cue.dts = round(1000 * start)
            packets.append(cue)
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def lag(path):
    """Seconds from the flash to the click."""
    with av.open(str(path)) as container:
        flash = next(
            f.time for f in container.decode(video=0) if f.to_ndarray(format="gray").mean() > 150
        )
    with av.open(str(path)) as container:
        for frame in container.decode(audio=0):
            samples = frame.to_ndarray()[0]
            loud = np.abs(samples) > (0.4 if samples.dtype.kind == "f" else 13000)
            if loud.any():
                return frame.time + loud.argmax() / HERTZ - flash
    raise AssertionError("no click")


def packets(path, kind):
    with av.open(str(path)) as container:
        streams = [stream for stream in container.streams if stream.type == kind]
        found = [p for p in container.demux(streams) if p.size] if streams else []
        return [
            (float(p.pts * p.time_base), float(p.duration * p.time_base), bytes(p)) for p in found
        ]


def payload(path, kind="audio"):
    return b"".join(data for *_, data in packets(path, kind))


@pytest.mark.parametrize(
    ("source", "sound", "copy"),
    [
        ("a.mp4", "aac", "b.mp4"),
        ("a.mp4", "aac", "b.mkv"),
        ("a.mkv", "aac", "b.mov"),
        ("a.mov", "pcm_s16le", "b.mkv"),
        ("a.webm", "libopus", "b.webm"),
        ("a.ts", "ac3", "b.mp4"),
    ],
)
@pytest.mark.parametrize("starts", [(0, 0), (0.4, 0), (0, 0.3)], ids=str)
def test_sound_is_untouched_and_in_step(tmp_path, computed, source, sound, copy, starts):
    source, copy = film(tmp_path / source, sound, *starts), tmp_path / copy
    io.save_volume(computed(io.open_volume(source)), copy)
    assert payload(copy) == payload(source)
    assert lag(copy) == pytest.approx(lag(source), abs=0.002)
    volume = io.open_volume(copy)
    assert (len(volume), volume.frame_rate, volume.time.step) == (FRAMES, "25", 0.04)
    with av.open(str(copy)) as container:
        assert container.streams.audio[0].language == "fra"


def test_the_command_keeps_the_sound_of_a_selection_in_step(tmp_path):
    source, out = film(tmp_path / "a.mp4"), tmp_path / "b.mkv"
    flags = "--select t=20:40,x=:16 --codec h264 --fwhm 1.5 --noise 1 --alpha 0.1 --quiet"
    assert main(["deconvolve", str(source), str(out), *flags.split()]) == 0
    restored = io.open_volume(out)
    assert restored.shape == (20, 32, 16, 3)
    assert restored.mean(["y", "x", "channel"]).argmax("time") == FLASH - 20
    assert lag(out) == pytest.approx(lag(source), abs=0.002)
    assert sum(length for _, length, _ in packets(out, "audio")) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("copy", ["b.mp4", "b.mkv", "b.avi"])
@pytest.mark.parametrize("frames", [np.s_[20:40], np.s_[10::4], np.s_[:]], ids=str)
def test_sound_follows_a_cut(tmp_path, copy, frames):
    source = film(tmp_path / "a.mp4")
    volume = io.open_volume(source)[frames]
    io.save_volume(volume, tmp_path / copy)
    # AVI has no stamps: its sound starts with a whole packet.
    assert lag(tmp_path / copy) == pytest.approx(lag(source), abs=0.022 if "avi" in copy else 0.002)
    assert payload(tmp_path / copy) in payload(source)
    length = len(packets(tmp_path / copy, "audio")) * 1024 / HERTZ
    assert length == pytest.approx(0.8 if frames.stop else 2.2 - float(volume.time[0]), abs=0.05)
    assert len(io.open_volume(tmp_path / copy)) == len(volume)


def test_subtitles_fonts_and_chapters_follow_too(tmp_path):
    source = film(tmp_path / "a.mkv", "flac", cues=CUES)
    io.save_volume(io.open_volume(source), tmp_path / "b.mkv")
    assert packets(tmp_path / "b.mkv", "subtitle") == CUES
    io.save_volume(io.open_volume(source)[30:], tmp_path / "c.mkv")
    ((start, length, words),) = packets(tmp_path / "c.mkv", "subtitle")
    first_frame = packets(tmp_path / "c.mkv", "video")[0][0]
    assert (start, length, words) == (first_frame, 0.4, CUES[1][2])
    with av.open(str(tmp_path / "b.mkv")) as container:
        assert container.streams.attachments[0].data == b"glyphs"
        (chapter,) = container.chapters()
        assert (chapter["start"] * chapter["time_base"], chapter["metadata"]["title"]) == (
            1,
            "Second",
        )
        assert container.metadata["title"] == "A <film>"


def test_a_whole_run_keeps_the_sound(tmp_path):
    source = film(tmp_path / "a.mp4")
    bigcp.deconvolve(source, kernel=np.ones((1, 1, 1)), alpha=0.1, noise=1, out=tmp_path / "b.mp4")
    assert payload(tmp_path / "b.mp4") == payload(source)


def test_a_real_clip_keeps_both_sounds_and_both_subtitles(shared, tmp_path):
    source = shared / "formats/clips/nasa_13013.mp4"
    io.save_volume(io.open_volume(source)[:, :16, :16], tmp_path / "b.mp4")
    for kind in ("audio", "subtitle"):
        ours, theirs = (
            sorted((p[0], p[2]) for p in packets(f, kind)) for f in (tmp_path / "b.mp4", source)
        )
        assert ours == theirs


@pytest.mark.parametrize(
    ("copy", "lost", "sounds"),
    [
        ("b.mp4", r"subtitles in stream 2 \(subrip\) and the attachment.*\.mkv can", 1),
        ("b.webm", r"sound in stream 1 \(aac\).*\.webm cannot hold", 0),
        ("b.avi", "subtitles.*chapters", 1),
        ("b.zarr", "sound.*subtitles.*chapters", None),
    ],
)
def test_what_a_container_cannot_hold_gets_a_note(tmp_path, copy, lost, sounds):
    volume = io.open_volume(film(tmp_path / "a.mkv", cues=CUES))
    assert io.output_notes(volume, tmp_path / "b.mkv") == []
    with pytest.warns(UserWarning) as notes:
        io.save_volume(volume, tmp_path / copy)
    assert re.search(lost, " ".join(str(note.message) for note in notes))
    if sounds is not None:
        with av.open(str(tmp_path / copy)) as container:
            assert (len(container.streams.audio), len(container.streams.subtitles)) == (sounds, 0)


def test_sound_that_would_be_out_of_step_is_left_out_with_a_note(tmp_path):
    volume = io.open_volume(film(tmp_path / "a.mp4")).compute()
    slow = volume.assign_coords(time=("time", volume.time.values * 2, {"units": "s"}))
    for at, changed in enumerate([volume[::-1], slow, volume]):
        if changed is volume:
            (tmp_path / "a.mp4").unlink()
        with pytest.warns(UserWarning, match="lacks the sound"):
            io.save_volume(changed, tmp_path / f"{at}.mp4")
        assert packets(tmp_path / f"{at}.mp4", "audio") == []


@pytest.mark.parametrize("sound_at", [0.0, 0.4])
def test_sound_stays_in_step_with_frames_that_were_encoded_in_pieces(
    tmp_path, monkeypatch, sound_at
):
    source, out = film(tmp_path / "in.mp4", picture_at=0.2, sound_at=sound_at), tmp_path / "out.mp4"
    monkeypatch.setattr("bigcp.jobs.resume.streaming_encoder.BLOCKS_PER_THREAD", 0)
    monkeypatch.setattr("bigcp.chunked.plan._UNIT", (8, 32, 32))
    with dask.config.set({"bigcp.block-voxels": 8 * 32 * 32}):
        bigcp.deconvolve(source, out=out, kernel=np.ones((1, 3, 3)), noise=3, alpha=0.5)
    with av.open(str(out)) as video:
        assert sum(packet.is_keyframe for packet in video.demux(video=0)) >= FRAMES / 8
    with av.open(str(out)) as video:
        shown = [(frame.to_ndarray().mean(), frame.time) for frame in video.decode(video=0)]
    with av.open(str(out)) as video:
        click = max((np.abs(f.to_ndarray()).max(), f.time) for f in video.decode(audio=0))[1]
    assert shown.index(max(shown)) == FLASH
    assert abs(max(shown)[1] - click) < 0.03


def test_the_sound_of_joined_streams_stays_with_its_pictures(tmp_path):
    (tmp_path / "joined.ts").write_bytes(2 * film(tmp_path / "a.ts", "ac3").read_bytes())
    volume = io.open_volume(tmp_path / "joined.ts")
    assert len(volume) == 2 * FRAMES
    io.save_volume(volume[FRAMES + 10 :], tmp_path / "b.mkv")
    assert lag(tmp_path / "b.mkv") == pytest.approx(lag(tmp_path / "a.ts"), abs=0.002)
