"""A player shows the output as it showed the input. FFmpeg's decoders and filters are the judge."""

import ctypes
import io as streams
import platform
from fractions import Fraction

import av
import numpy as np
import pytest
import xarray as xr

from bigcp import io
from bigcp.errors import InputError
from bigcp.io.encoder import Encoder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BT601, BT709, BT2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)
RED = np.array([79, 112, 198])
DISPLAY = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(40000000,50)"
HDR10 = {"x264-params": f"cll=4000,400:mastering-display={DISPLAY}"}


def film(path, frames, codec="libx264", options=None, tags=None, muxer=None, **settings):
    frames = list(frames)
    with av.open(path, "w", muxer, container_options=settings.pop("muxing", {})) as container:
        container.metadata.update(tags or {})
        stream = container.add_stream(codec, 25, options=options or {})
        stream.width, stream.height = frames[0].width, frames[0].height
        stream.pix_fmt = settings.pop("pix_fmt", "yuv420p")
        for name, value in settings.items():
            setattr(stream.codec_context, name, value)
        for frame in [*frames, None]:
            container.mux(stream.encode(frame))
    return path


def red(width=32, height=32):
    planes = np.broadcast_to(RED[:, None, None], (3, height, width)).astype("u1")
    return [av.VideoFrame.from_ndarray(planes, "yuv444p") for _ in range(2)]


def as_rgb(ycbcr, weights):
    y, cb, cr = (ycbcr - [16, 128, 128]) / [219, 224, 224]
    r, b = y + 2 * (1 - weights[0]) * cr, y + 2 * (1 - weights[1]) * cb
    return np.array([r, (y - weights[0] * r - weights[1] * b) / (1 - sum(weights)), b])


def decoded(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0))


def ycbcr(frame):
    return frame.reformat(format="yuv444p").to_ndarray()[:, 9, 9].astype(int)


def notes(volume, path):
    return " ".join(io.output_notes(volume, path))


@pytest.mark.parametrize(
    ("size", "tag", "weights"),
    [((1280, 16), 2, BT709), ((16, 720), 2, BT709), ((720, 576), 2, BT601), ((1280, 16), 6, BT601)],
)
def test_an_untagged_matrix_is_the_one_that_players_assume(tmp_path, size, tag, weights):
    volume = io.open_volume(film(tmp_path / "a.mp4", red(*size), colorspace=tag))
    np.testing.assert_allclose(volume[0, 9, 9], 255 * as_rgb(RED, weights), atol=2)
    io.save_volume(volume[:, :16, :16], tmp_path / "b.mp4")
    frame = decoded(tmp_path / "b.mp4")[0]
    assert frame.colorspace == (1 if weights is BT709 else 6)
    np.testing.assert_allclose(ycbcr(frame), RED, atol=1)


def hdr_of(frame):
    display, levels = map(
        frame.side_data.get, ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL")
    )
    ratios = display and np.divide(*np.frombuffer(display, "i4", 20).reshape(10, 2).T).round(6)
    said = display and ratios.tolist(), levels and np.frombuffer(levels, "u4").tolist()
    return frame.color_primaries, frame.color_trc, *said


@pytest.mark.parametrize(("transfer", "options"), [(16, HDR10), (18, {})], ids=["HDR10", "HLG"])
def test_hdr_passes_through_every_container(tmp_path, transfer, options):
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": transfer}
    source = film(tmp_path / "a.mp4", red(), options=options, pix_fmt="yuv420p10le", **tags)
    expected, volume = hdr_of(decoded(source)[0]), io.open_volume(source)
    assert bool(expected[2]) == bool(options)
    np.testing.assert_allclose(volume[0, 9, 9] / 65535, as_rgb(RED, BT2020), atol=0.01)
    assert "HDR" in notes(volume, tmp_path / "b.avi")
    for name in ("b.avi", "c.zarr", "d.mkv", "e.webm", "f.mov"):
        io.save_volume(volume.assign_attrs(pixel_aspect_ratio="4/3"), tmp_path / name)
        volume = io.open_volume(tmp_path / name)
        assert volume.pixel_aspect_ratio == "4/3"
        if name[0] in "def":
            frame = decoded(tmp_path / name)[0]
            assert hdr_of(frame) == expected
        if name[0] in "ef":
            assert (frame.colorspace, frame.format.name) == (9, "yuv420p10le")
            np.testing.assert_allclose(ycbcr(frame), RED, atol=2)
    io.save_volume(Encoder("hevc").applied(volume), tmp_path / "g.mp4")
    assert hdr_of(decoded(tmp_path / "g.mp4")[0]) == expected
    lost = notes(Encoder("av1").applied(volume), tmp_path / "h.mp4")
    assert ("mastering_display" in lost) == bool(options)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can soil new memory")
@pytest.mark.parametrize("frames", [1, 2, 3])
def test_a_few_frames_of_hevc_are_timed_whatever_the_memory_held(tmp_path, frames):
    volume, m_perturb = xr.DataArray(np.zeros((frames, 32, 32), "u1")), -6
    ctypes.CDLL(None).mallopt(m_perturb, 256)  # new bytes are all ones
    try:
        io.save_volume(Encoder("hevc").applied(volume), tmp_path / "a.mp4")
    finally:
        ctypes.CDLL(None).mallopt(m_perturb, 0)
    assert [frame.time for frame in decoded(tmp_path / "a.mp4")] == [n / 25 for n in range(frames)]


@pytest.mark.parametrize(
    "attrs", [{"color_transfer": "pq"}, {"mastering_display": "a:crf=51"}, {"field_order": 1}]
)
def test_an_attribute_that_means_nothing_is_refused_before_the_work(tmp_path, attrs):
    with pytest.raises(InputError, match=next(iter(attrs))):
        io.check_writable(xr.DataArray(np.zeros((2, 8, 8), "u1"), attrs=attrs), tmp_path / "a.mp4")


def filtered(frame, *step):
    graph = av.filter.Graph()
    source = graph.add_buffer(template=frame, time_base=Fraction(1, 25))
    graph.link_nodes(source, graph.add(*step), graph.add("buffersink")).configure()
    graph.push(frame)
    return graph.pull()


def first_field(path):
    """The colour that a deinterlacer shows first, or None for progressive frames."""
    frame = decoded(path)[0]
    field = filtered(frame, "separatefields").to_ndarray(format="rgb24").mean((0, 1))
    return (field > 128).tolist() if frame.interlaced_frame else None


def combs(order, rows=32):
    picture = np.resize(np.uint8([[220, 30, 30], [30, 30, 220]]), (rows, 3))[:, None].repeat(32, 1)
    frames = (av.VideoFrame.from_ndarray(picture, "rgb24") for _ in range(8))
    return (filtered(frame, "setfield", order).reformat(format="yuv420p") for frame in frames)


@pytest.mark.parametrize("order", ["tff", "bff"])
@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mpg", "mpeg2video")])
def test_the_same_field_is_shown_first(tmp_path, order, name, codec):
    source = film(tmp_path / name, combs(order), codec, {"flags": "+ildct+ilme"})
    volume, expected = io.open_volume(source), [order == "tff", False, order == "bff"]
    assert (volume.field_order, first_field(source)) == (order, expected)
    for copy, part in {
        "b.mp4": volume,
        "b.mkv": volume,
        "b.avi": volume,
        "c.mov": volume[:, :30],
    }.items():
        io.save_volume(part, tmp_path / copy)
        assert first_field(tmp_path / copy) == expected
    io.save_volume(volume[::-1], tmp_path / "backwards.mp4")
    assert first_field(tmp_path / "backwards.mp4") == expected[::-1]
    assert notes(volume, tmp_path / "b.mp4") == ""
    assert "odd row" in notes(volume[:, 4:], tmp_path / "b.mp4")
    assert "not deinterlace" in notes(volume, tmp_path / "b.webm")
    assert "not deinterlace" in notes(volume[:, :31], tmp_path / "b.mp4")


@pytest.mark.parametrize(("name", "pixels"), [("a.mp4", "yuv444p"), ("a.webm", "yuv420p")])
def test_an_odd_size_is_420_or_says_that_it_is_not(tmp_path, name, pixels):
    volume = xr.DataArray(np.full((2, 17, 21, 3), 90, "u1"))
    io.save_volume(volume, tmp_path / name)
    frame = decoded(tmp_path / name)[0]
    assert (frame.format.name, frame.height, frame.width) == (pixels, 17, 21)
    assert ("4:4:4" in notes(volume, tmp_path / name)) == (pixels == "yuv444p")


def test_a_webm_holds_ten_bits(tmp_path, capfd):
    steps = np.broadcast_to(np.arange(30000, 30600, 100, "u2")[:, None, None], (6, 16, 16))
    io.save_volume(xr.DataArray(steps), tmp_path / "a.webm")
    assert decoded(tmp_path / "a.webm")[0].format.name == "yuv420p10le"
    np.testing.assert_allclose(io.open_volume(tmp_path / "a.webm"), steps, rtol=0.012)
    assert capfd.readouterr().err == ""


def test_deep_grey_has_the_levels_of_ten_bit_video(tmp_path):
    levels = np.broadcast_to(np.uint16([0, 32768, 65535])[:, None, None], (3, 16, 16))
    io.save_volume(xr.DataArray(levels), tmp_path / "a.mp4")
    stored = [np.frombuffer(frame.planes[0], "<u2")[0] for frame in decoded(tmp_path / "a.mp4")]
    np.testing.assert_allclose(stored, [64, 502, 940], atol=1)


def test_frames_that_no_encoder_takes_are_refused_before_the_work(tmp_path):
    wide = xr.DataArray(np.zeros((2, 2, 20000), "u1"))
    with pytest.raises(InputError, match=r"20000×2.*write \.mkv"):
        io.check_writable(wide, tmp_path / "a.mp4")
    io.save_volume(wide, tmp_path / "a.mkv")
    assert decoded(tmp_path / "a.mkv")[0].width == 20000


@pytest.mark.parametrize(
    "times", [[0, 0.04, 0.08, 0.4, 0.44, 1.2], [0, 0.013, 0.05, 0.31, 0.33, 0.9]], ids=str
)
def test_uneven_frames_in_an_avi_are_shown_when_they_were(tmp_path, times):
    ramp = np.broadcast_to(np.arange(0, 240, 40, "u1")[:, None, None], (6, 16, 16))
    volume = xr.DataArray(ramp, {"time": ("time", times, {"units": "s"})}, ("time", "y", "x"))
    io.save_volume(volume.assign_attrs(frame_rate="25"), tmp_path / "a.avi")
    np.testing.assert_allclose([f.time for f in decoded(tmp_path / "a.avi")], times, atol=0.004)
    np.testing.assert_array_equal(io.open_volume(tmp_path / "a.avi"), ramp)
    np.testing.assert_allclose(io.open_volume(tmp_path / "a.avi").time, times, atol=0.004)


def test_a_tag_is_kept_or_named(tmp_path):
    tags = {"location": "+48.8577+002.2950/", "com.apple.quicktime.model": "A phone", "title": "Ä"}
    source = film(tmp_path / "a.mov", red(), tags=tags, muxing={"movflags": "use_metadata_tags"})
    volume = io.open_volume(source)
    for name in ("b.mp4", "b.mov", "b.mkv", "b.webm"):
        io.save_volume(volume[::-1], tmp_path / name)
        with av.open(str(tmp_path / name)) as container:
            assert tags.items() <= {k.lower(): v for k, v in container.metadata.items()}.items()
        assert io.read_record(tmp_path / name) and notes(volume, tmp_path / name) == ""
    assert "location" in notes(volume, tmp_path / "b.zarr")
    assert "location" in (said := notes(volume, tmp_path / "b.avi")) and "title" not in said


def recording(codec, first, seed):
    """Thirty frames from the time ``first`` on, each of its own noise."""
    pictures = np.random.default_rng(seed).integers(0, 255, (30, 32, 32, 3), "u1")
    frames = [av.VideoFrame.from_ndarray(picture) for picture in pictures]
    for at, frame in enumerate(frames):
        frame.pts = first + at
    options = {"g": "6", "bf": "2", "sc_threshold": "1000000000" if codec != "libx264" else "0"}
    return film(streams.BytesIO(), frames, codec, options, muxer="mpegts").getvalue()


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
@pytest.mark.parametrize(
    "starts", [(5, 35, 65), (5, 5, 5), (9000, 32, 50000), (5, 32, 40)], ids=str
)
def test_joined_transport_streams_are_one_video(tmp_path, part, codec, starts):
    parts = [recording(codec, first, seed) for seed, first in enumerate(starts)]
    for seed, data in enumerate(parts):
        (tmp_path / f"{seed}.ts").write_bytes(data)
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    expected = np.concatenate([io.open_volume(tmp_path / f"{seed}.ts") for seed in range(3)])
    volume = io.open_volume(tmp_path / "a.ts")
    assert len(volume) == len(decoded(tmp_path / "a.ts")) == 90
    np.testing.assert_allclose(volume.time, np.arange(90) / 25)
    for start in (70, 28, 59, 0, 87, 31):
        np.testing.assert_array_equal(part(volume, slice(start, start + 3)), expected[start:][:3])


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_lost_packet_is_no_join(tmp_path, codec):
    data = recording(codec, 5, 0)
    with av.open(streams.BytesIO(data)) as container:
        starts = [packet.pos for packet in container.demux() if packet.size]
    for start in starts[6:13]:  # each place in a group of pictures
        (tmp_path / "a.ts").write_bytes(data[: start + 188] + data[start + 2 * 188 :])
        with pytest.raises(InputError, match="damaged"):
            io.open_volume(tmp_path / "a.ts")
