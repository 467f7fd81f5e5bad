import itertools
from fractions import Fraction

import av
import numpy as np
import pytest
import xarray as xr
from av.video.reformatter import Interpolation

from bigcp import io
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.io.formats.video.frames import Decoder

FILM = Fraction(24000, 1001)
EXACT = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def scene(frames=40, rows=32, columns=48):
    time, y, x, channel = np.ogrid[:frames, :rows, :columns, :3]
    return (128 + 90 * np.sin(time / 3 + y / 17 + x / 23 + channel)).astype("uint8")


def write(path, codec="libx264", stamps=range(40), rate=FILM, pixels="yuv420p", **options):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate, options={"g": "12", "bf": "2", **options})
        stream.height, stream.width, stream.pix_fmt = 32, 48, pixels
        for stamp, picture in zip(stamps, scene(), strict=True):
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = stamp, 1 / rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def decoded(path, pixels="rgb24"):
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        pictures = np.array([f.to_ndarray(format=pixels, interpolation=EXACT) for f in frames])
        return pictures, container.streams.video[0].guessed_rate, [frame.time for frame in frames]


def test_runs_that_overlap_decode_each_frame_once(tmp_path, monkeypatch):
    monkeypatch.setattr("bigcp.io.formats.video.read._CHUNK_BYTES", 4 * 32 * 48 * 3)
    path, count, decode = write(tmp_path / "a.mp4", g="99"), itertools.count(), Decoder.decoded
    volume = io.open_volume(path)
    expected = np.moveaxis(decoded(path)[0], -1, 0)

    def counted(*given):
        return (frame for frame, _ in zip(decode(*given), count, strict=False))

    monkeypatch.setattr(Decoder, "decoded", counted)
    for start in range(0, 32, 8):
        source = Source(volume.transpose("channel", ...).data)
        region = np.s_[0:3, start : start + 16, 0:32, 0:48]
        np.testing.assert_array_equal(source.task(region)(), expected[region])
    assert next(count) == 40


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "libx264", {}),
        ("a.mkv", "libx264", {"x264-params": "open-gop=1"}),
        ("a.avi", "libx264", {}),
        ("a.avi", "mpeg4", {}),
        ("a.ts", "libx264", {}),
        ("a.mpg", "mpeg2video", {}),
    ],
)
def test_frames_in_any_order_are_those_of_a_plain_decode(tmp_path, part, name, codec, options):
    path = write(tmp_path / name, codec, **options)
    volume, expected = io.open_volume(path), decoded(path)[0]
    assert (volume.dims, volume.shape) == (("time", "y", "x", "channel"), expected.shape)
    assert volume.frame_rate == "24000/1001"
    for start in (30, 11, 13, 15, 0, 39, 23, 22):
        span = slice(start, start + 2)
        np.testing.assert_array_equal(part(volume, span), expected[span])


@pytest.mark.parametrize("suffix", ["mkv", "avi", "mp4", "mov", "webm"])
def test_the_exact_rate_and_the_colours_are_kept(tmp_path, computed, suffix):
    volume = io.open_volume(write(tmp_path / "a.mp4"))
    io.save_volume(computed(volume), tmp_path / f"b.{suffix}")
    pictures, rate, _ = decoded(tmp_path / f"b.{suffix}")
    assert rate == FILM and io.open_volume(tmp_path / f"b.{suffix}").frame_rate == "24000/1001"
    error = np.abs(pictures.astype(float) - volume.values).mean()
    assert error <= (0 if suffix in ("mkv", "avi") else 2.5)


def test_the_rate_survives_zarr_and_follows_a_stride(tmp_path):
    io.save_volume(io.open_volume(write(tmp_path / "a.mp4"))[::2], tmp_path / "b.zarr")
    io.save_volume(io.open_volume(tmp_path / "b.zarr"), tmp_path / "c.mp4")
    assert decoded(tmp_path / "c.mp4")[1] == FILM / 2


def test_uneven_frame_times_are_kept(tmp_path):
    path = write(tmp_path / "a.mp4", stamps=[*range(20), *range(25, 45)])
    io.save_volume(io.open_volume(path), tmp_path / "b.mp4")
    np.testing.assert_allclose(decoded(tmp_path / "b.mp4")[2], decoded(path)[2], atol=1e-4)


@pytest.mark.parametrize(("dtype", "gain"), [("uint8", 1), ("uint16", 257)])
def test_grey_with_odd_sides(tmp_path, dtype, gain):
    grey = xr.DataArray(scene(5, 31, 47)[..., 0].astype(dtype) * gain)
    io.save_volume(grey, tmp_path / "a.mkv")
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.mkv"), grey)
    io.save_volume(grey, tmp_path / "a.mp4")
    np.testing.assert_allclose(decoded(tmp_path / "a.mp4")[0][..., 1], grey / gain, atol=6)
    np.testing.assert_allclose(io.open_volume(tmp_path / "a.mp4"), grey, atol=6 * gain)


def test_a_phone_video_stays_upright(tmp_path):
    volume = io.open_volume(write(tmp_path / "a.mp4")).assign_attrs(rotation=-90)
    io.save_volume(volume, tmp_path / "b.mp4")
    assert io.open_volume(tmp_path / "b.mp4").rotation == -90


def test_floats_of_unknown_range_are_not_turned_into_a_black_video(tmp_path):
    with pytest.raises(InputError, match="--dtype uint8"):
        io.check_writable(xr.DataArray(scene() / 255), tmp_path / "a.mp4")


def test_a_playlist_is_not_followed(tmp_path):
    write(tmp_path / "a.mp4")
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.mp4\n")
    with pytest.raises(InputError, match="is not video"):
        io.open_volume(tmp_path / "list.mp4")


def flat_frames(path, pixels, full_range, triples):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25, width=16, height=16, pix_fmt=pixels)
        stream.codec_context.colorspace, stream.codec_context.color_range = 1, 1 + full_range
        for triple in triples:
            frame = av.VideoFrame(16, 16, pixels)
            frame.colorspace, frame.color_range = 1, 1 + full_range
            for plane, level in zip(frame.planes, triple, strict=True):
                plane.update(bytes([level]) * plane.buffer_size)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p", "yuv444p"])
@pytest.mark.parametrize("full_range", [False, True])
def test_colours_are_those_of_bt709(tmp_path, pixels, full_range):
    stored = np.random.default_rng(0).integers([70, 112, 112], [180, 144, 144], (60, 3))
    black, spans = ([0, 128, 128], 255) if full_range else ([16, 128, 128], [219, 224, 224])
    to_ycbcr = [[0.2126, 0.7152, 0.0722], [-0.1146, -0.3854, 0.5], [0.5, -0.4542, -0.0458]]
    expected = 255 * np.linalg.solve(to_ycbcr, ((stored - black) / spans).T).T
    volume = io.open_volume(flat_frames(tmp_path / "a.mkv", pixels, full_range, stored))
    error = volume.values[:, 5, 5] - expected
    assert np.abs(error).max() < 0.6 and np.abs(error.mean(0)).max() < 0.15


@pytest.mark.parametrize("picture", [scene(8), scene(8)[..., 0], scene(8).astype("u2") * 256])
def test_three_generations_do_not_darken(tmp_path, picture):
    volume = xr.DataArray(picture)
    for generation in range(3):
        io.save_volume(volume, tmp_path / f"{generation}.mp4")
        volume = io.open_volume(tmp_path / f"{generation}.mp4")
    assert abs(volume.values.mean() - picture.mean()) < 0.004 * picture.mean()
    assert np.std(volume.values - picture.astype(float)) < 0.025 * picture.mean()  # nor shift


@pytest.mark.parametrize("rate", ["1000", "2000", "2997/2", "250000"])
@pytest.mark.parametrize("suffix", ["mkv", "webm", "mp4", "avi"])
def test_high_speed_frames_keep_their_order_and_rate(tmp_path, part, rate, suffix):
    ramp = np.broadcast_to(np.arange(0, 240, 6, "u1")[:, None, None], (40, 16, 16))
    io.save_volume(xr.DataArray(ramp, attrs={"frame_rate": rate}), tmp_path / f"a.{suffix}")
    volume = io.open_volume(tmp_path / f"a.{suffix}")
    assert volume.frame_rate == rate
    np.testing.assert_allclose(volume.time, np.arange(40) / float(Fraction(rate)))
    for start in (21, 8, 11, 37, 0, 3):
        np.testing.assert_allclose(part(volume, slice(start, start + 3)), ramp[start:][:3], atol=2)


def test_shared_stamps_with_reordered_frames(tmp_path, part):
    path = write(tmp_path / "a.mkv", rate=Fraction(3000))
    volume, expected = io.open_volume(path), decoded(path)[0]
    assert volume.frame_rate == "3000"
    for start in (30, 12, 13, 11, 0, 39, 24, 23):
        np.testing.assert_array_equal(part(volume, slice(start, start + 1))[0], expected[start])


def test_a_time_step_of_microseconds_is_a_frame_rate(tmp_path):
    time = ("time", 2.0 * np.arange(5), {"units": "us"})
    volume = xr.DataArray(scene(5)[..., 0], {"time": time}, ("time", "y", "x"))
    io.save_volume(volume, tmp_path / "a.mov")
    np.testing.assert_allclose(decoded(tmp_path / "a.mov")[2], 2e-6 * np.arange(5))


def display_matrix(path):
    with av.open(str(path)) as container:
        matrix = next(container.decode(video=0)).side_data.get("DISPLAYMATRIX")
        return matrix and np.frombuffer(matrix, "i4")[[0, 1, 3, 4]].tolist()


@pytest.mark.parametrize("turn", [0, 90, 180, -90])
@pytest.mark.parametrize("mirrored", [False, True])
def test_all_eight_orientations_are_kept(tmp_path, turn, mirrored):
    with av.open(str(tmp_path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", 25, width=48, height=32)
        stream.set_display_rotation(turn, vflip=mirrored)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(scene(1)[0])) + stream.encode())
    names = ["a.mp4", "b.avi", "c.mkv", "d.zarr", "e.webm", "f.mov"]
    for source, copy in itertools.pairwise(tmp_path / name for name in names):
        io.save_volume(io.open_volume(source), copy)
        if copy.suffix not in (".avi", ".zarr"):
            assert display_matrix(copy) == display_matrix(tmp_path / "a.mp4")


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "webm", "avi"])
@pytest.mark.parametrize("aspect", ["4/3", "10/11"])
def test_the_pixel_aspect_is_kept(tmp_path, suffix, aspect):
    path = tmp_path / f"a.{suffix}"
    io.save_volume(xr.DataArray(scene(3), attrs={"pixel_aspect_ratio": aspect}), path)
    assert io.open_volume(path).pixel_aspect_ratio == aspect
    np.testing.assert_allclose(io.open_volume(path), scene(3), atol=10)
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        assert suffix == "avi" or stream.sample_aspect_ratio == Fraction(aspect)
        assert "title" not in stream.metadata


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("a.ts", "libx264", "yuv420p"),
        ("a.m2ts", "libx264", "yuv420p"),
        ("a.mpg", "mpeg1video", "yuv420p"),
        ("a.vob", "mpeg2video", "yuv420p"),
        ("a.gif", "gif", "rgb8"),
        ("a.ogv", "libvpx", "yuv420p"),
        ("a.y4m", "rawvideo", "yuv420p"),
    ],
)
def test_a_cut_stream_is_no_shorter_video(tmp_path, name, codec, pixels):
    path = write(tmp_path / name, codec, pixels=pixels)
    assert len(io.open_volume(path)) == 40
    data = path.read_bytes()
    for share in (0.55, 0.7, 0.9):
        path.write_bytes(data[: int(share * len(data)) | 1])
        with pytest.raises(InputError, match="truncated"):
            io.open_volume(path)


def test_a_recording_that_stops_within_a_frame_loses_just_that(tmp_path):
    path = write(tmp_path / "a.ts", "libx264", qp="0", g="1")
    whole = io.open_volume(path).values
    path.write_bytes(path.read_bytes()[: -188 * 2])
    with pytest.warns(UserWarning, match="last 1 of 40 frames"):
        np.testing.assert_array_equal(io.open_volume(path), whole[:-1])


@pytest.mark.parametrize(("pixels", "top"), [("rgba", 255), ("rgba64le", 65535)])
def test_alpha_is_no_colour_and_comes_back_untouched(tmp_path, computed, pixels, top):
    rgba = np.random.default_rng(0).integers(0, top, (3, 8, 12, 4), np.min_scalar_type(top))
    with av.open(str(tmp_path / "a.mov"), "w") as container:
        stored = "rgba" if top == 255 else "rgba64be"
        stream = container.add_stream("png", 25, width=12, height=8, pix_fmt=stored)
        for picture in rgba:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, pixels)))
        container.mux(stream.encode())
    volume = io.open_volume(tmp_path / "a.mov")
    np.testing.assert_array_equal(volume, rgba[..., :3])
    io.save_volume(computed(volume), tmp_path / "b.mkv")
    np.testing.assert_array_equal(decoded(tmp_path / "b.mkv", pixels)[0], rgba)
    assert "the alpha band" in io.output_notes(volume, tmp_path / "b.mp4")[0]


@pytest.mark.parametrize("name", ["b.mkv", "b.mp4"])
def test_a_tag_need_not_be_utf_8(tmp_path, name):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        container.metadata["title"] = "Caf#"
        stream = container.add_stream("ffv1", 25, width=48, height=32)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(scene()[0], "rgb24")))
        container.mux(stream.encode())
    (tmp_path / "a.mkv").write_bytes((tmp_path / "a.mkv").read_bytes().replace(b"f#", b"f\xe9", 1))
    io.save_volume(io.open_volume(tmp_path / "a.mkv"), tmp_path / name)
    assert io.open_volume(tmp_path / name).shape == (1, 32, 48, 3)
    assert b"Caf" in (tmp_path / name).read_bytes()
