"""A video's motion, from the call to the report."""

import json
import tracemalloc
from dataclasses import replace
from functools import cache, partial

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.chunked import blocks
from bigcp.chunked.resources import Resources
from bigcp.chunked.source import Source
from bigcp.methods.channels import all_channels
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders.motion import pane_for
from bigcp.methods.model import Model
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.methods.tuning import Finding
from bigcp.methods.video import following, motion_of
from bigcp.numerics.estimation import flow
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.tiles import Tiles
from bigcp.report import excerpt

POINT = np.ones((1, 1, 1))


@cache
def filmed(name="astronaut", shutter=0.6, frames=8):
    """A photograph from a shaking camera, and the same in the middle of each exposure."""
    photo = np.atleast_3d(getattr(data, name)()).reshape(256, 2, 256, 2, -1).mean((1, 3, 4), "f4")
    fine = ndimage.zoom(photo, 4, order=3, grid_mode=True, mode="reflect")

    def at(t):
        y, x = np.rint(4 * (45 + np.array([12 * np.sin(0.9 * t + 1), 18 * np.sin(0.7 * t)])))
        return fine[int(y) :: 4, int(x) :: 4][:128, :160]

    moments = shutter * np.linspace(-0.48, 0.48, 25)
    blurred = np.array([np.mean([at(t + u) for u in moments], axis=0) for t in range(frames)])
    blurred += np.random.default_rng(0).standard_normal(blurred.shape, "f4")
    return blurred, np.array([at(t) for t in range(frames)])


def video(values):
    return xr.DataArray(values, dims=("time", "y", "x", "rgb")[: values.ndim])


def gains(observed, restored, sharp):
    """In dB, for each frame."""
    before, after = (np.square(v - sharp)[:, 8:-8, 8:-8].mean((1, 2)) for v in (observed, restored))
    return 10 * np.log10(before / after)


@pytest.fixture(scope="module")
def found():
    return bigcp.deconvolve(video(filmed()[0]))


def test_the_shutter_is_found_and_every_frame_gains(found):
    observed, sharp = filmed()
    streaks = found._estimates[0].streaks
    assert streaks.shutters == pytest.approx([0.6], abs=0.11)
    assert streaks.longest == pytest.approx(0.6 * 15, rel=0.3)
    assert f"motion blur: shutter {streaks.shutters[0]:g}, streaks of up to" in repr(found)
    each = gains(observed, found.restored.values, sharp)
    assert each.mean() > 3 and each.min() > 0
    assert not any("denoised" in note for note in found.notes)


def test_the_report_draws_the_streaks(found, tmp_path):
    found.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The streaks over frame" in page and "Motion blur with streaks of up to" in page
    assert "blurred along the streaks too" in page and "should show only noise" not in page


def test_the_residual_takes_account_of_the_streaks(found):
    """The true frames leave little but the noise, whose deviation is 1."""
    estimate, box = found._estimates[0], np.s_[0:8, 0:128, 0:160]
    cut = partial(excerpt.cut, *map(video, filmed()), found._layout, box, [Taps.identity()])
    plain, streaked = (cut(motions)[0].residual[1:-1] for motions in ([], [estimate.streaks]))
    assert np.std(streaked[:, 8:-8, 8:-8]) < min(0.25 * np.std(plain), 3)


def test_cuts_flashes_and_sharp_shots_come_to_no_harm(found):
    """The model of one shot, on a video that also has a sharp one, a flash and a passer-by."""
    shots = (filmed(), filmed("camera", shutter=0))
    observed, sharp = (np.concatenate(both) for both in zip(*shots, strict=True))
    for frames in (observed, sharp):
        frames[2] += 40
        frames[5, 40:80, 60:100] = 250
    restored = found._estimates[0].model(observed)
    assert gains(observed, restored, sharp).min() > -0.3
    assert np.abs(restored - sharp)[8:].max() < 8
    for n in (1, 3, 4, 6, 7):  # no ghost beside them
        assert np.abs(ndimage.uniform_filter(restored[n] - sharp[n], 21)).max() < 8


@pytest.mark.parametrize("screened", [(128, 160), (112, 144)], ids=["whole frames", "a part"])
def test_a_short_blurred_shot_in_a_sharp_video_is_found(monkeypatch, screened):
    monkeypatch.setattr("bigcp.methods.finders.motion._SCREENED", screened)
    still, shaken = filmed("camera", shutter=0), filmed()
    observed, sharp = (
        np.concatenate([a, a[::-1], a[:3], b, a[:5], a[4::-1], a])
        for a, b in zip(still, shaken, strict=True)
    )
    settings = Settings(("time", "space", "space"), is_video=True)
    found = survey(Source(observed), settings)
    motion = motion_of(found, settings, blind=True)[0]
    assert motion.shutters == pytest.approx([0.6], abs=0.16) and 19 <= motion.shown["frame"] < 27
    model = following(Model.usual(Uniform(Taps.identity()), found.sensor, found.basis), motion)
    each = gains(observed[12:32], model(observed[12:32]), sharp[12:32])
    assert each[7:15].mean() > 3 and each.min() > -0.3


def test_a_sharp_clip_that_shakes_has_no_shutter(monkeypatch):
    monkeypatch.setattr("bigcp.methods.auto._chosen", lambda *_, **__: Finding())
    assert "motion blur" not in repr(bigcp.deconvolve(video(filmed("camera", shutter=0)[0])))


def test_a_stated_shutter_goes_on_top_of_a_known_lens(tmp_path):
    observed, sharp = filmed()
    bell = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)
    soft = ndimage.convolve(observed, lens := np.outer(bell, bell)[None] / bell.sum() ** 2)
    alone = bigcp.deconvolve(video(soft), kernel=lens, noise=1)
    both = bigcp.deconvolve(video(soft), kernel=lens, noise=1, shutter=0.6, out=tmp_path / "a.zarr")
    assert "motion blur" not in repr(alone) and "shutter 0.6," in repr(both)
    assert gains(alone.restored.values, both.restored.values, sharp).mean() > 1.5


@pytest.mark.parametrize(
    "profiles",
    [([1], [1, 4, 1], [1, 2, 1]), ([1], [1], [1] * 5), ([1, 3], [1], [1])],
    ids=["bell", "box", "trail"],
)
def test_another_blur_gets_its_own_solver(found, profiles):
    """As ``error_ratio`` needs it: the same as a model that was made for that blur."""
    estimate, blur = found._estimates[0], Uniform(Taps.separable(profiles).normalised())
    first, block = estimate.model, filmed()[0][:4, :64, :64]
    direct = first.with_kernel(blur.taps).with_alpha(first.prior.alpha).for_the_volume(blur)
    swapped = estimate.with_blur(blur).model
    np.testing.assert_array_equal(swapped(block), following(direct, first.motion)(block))


def test_a_second_pass_would_sharpen_a_codecs_errors(scenes):
    sharp, bell = filmed(shutter=0)[1], Taps.separable([[1], *[[1, 6, 15, 20, 15, 6, 1]] * 2])
    kernel = bell.normalised().dense()
    observed = 255 * scenes.through_h264(video(ndimage.convolve(sharp, kernel) / 255), 28)
    estimate = bigcp.deconvolve(observed.chunk(), kernel=kernel, smoothing=1.01)._estimates[0]
    single, block = estimate.model, observed.values.astype("f4")
    assert Estimate.from_dict(estimate.to_dict()).model.solver.is_single_pass
    twice = replace(single, solver=Tiles())
    assert gains(twice(block), single(block), sharp).mean() > 0

    block[:, 60:63, 40:120] = 250 - np.arange(80) % 2  # a caption, which no lens has blurred
    naive = replace(single, fidelity=replace(single.fidelity, robust=0))
    robust, ringing = (np.abs(m(block) - block)[:, 56:67, 40:120].mean() for m in (single, naive))
    assert robust < ringing / 2


@pytest.fixture(scope="module")
def in_colour():
    grey = filmed(frames=22)[0][:, :71, :101]
    values = np.stack([grey, 0.8 * grey + 20, 0.6 * grey + 0.2 * grey[:, ::-1]])
    values[:, 9, 20:30, 20:30] = np.nan
    result = bigcp.deconvolve(video(np.moveaxis(values, 0, -1)).chunk(), kernel=POINT, shutter=0.6)
    model = result._estimates[0].model
    return values, replace(model, colour=replace(model.colour, halved=True))


@pytest.mark.parametrize("shutters", [(), (0.3, 0.6)])
def test_any_cut_gives_the_same_result(in_colour, shutters):
    values, model = in_colour
    motion = replace(model.motion, pane=(48, 101), shutters=shutters, stated=False)
    source, job = all_channels(Source(values)), replace(model, motion=motion).job()
    assert job.halo[0] == (8 if shutters else 4)
    whole = blocks.one(source, job, np.s_[0:22, 0:71, 0:101]).compute()
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(values))
    with dask.config.set({"bigcp.block-voxels": 1}):
        np.testing.assert_allclose(blocks.lazy(source, job).compute(), whole, atol=1e-3)
    part = np.s_[13:15, 41:53, 7:90]
    np.testing.assert_allclose(blocks.one(source, job, part), whole[:, *part], atol=1e-3)


@pytest.mark.parametrize("profile", [[1.0], [0.2] * 5], ids=["point", "TV as the pilot"])
def test_the_model_is_stored_whole_and_keeps_to_its_memory(found, in_colour, profile):
    (values, other), blur = in_colour, Uniform(Taps.separable([[1.0], [1.0], profile]))
    model = Model.usual(blur, other.sensor, other.basis).for_the_volume(blur)
    model = replace(following(model, other.motion), colour=other.colour)
    assert bool(model.solver.pilot) == (len(profile) > 1)
    stored = json.dumps(replace(found._estimates[0], taps=model.blur.middle, model=model).to_dict())
    expected = model(values)
    tracemalloc.start()
    again = Estimate.from_dict(json.loads(stored)).model(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(again, expected)
    assert 0.4 < peak / model.peak_bytes(values.shape[1:]) <= 1


def test_panes_are_even_parts_of_the_frame():
    assert pane_for((9, 720, 1280)) == (720, 1280)
    assert pane_for((9, 2160, 3840)) == (1088, 960)
    assert pane_for((9, 720, 1280), 1) == (64, 64)


def test_panes_shrink_to_fit_the_memory(monkeypatch):
    clip = video(np.tile(filmed()[0][:4], (1, 4, 4))).chunk()
    monkeypatch.setattr("bigcp.chunked.plan.available", lambda: Resources(1, 1, 40 * 2**20))
    result = bigcp.deconvolve(clip, kernel=POINT, noise=1)
    assert any("followed in panes of" in note for note in result.notes)
    assert len(result.restored.chunks[2]) > 1


def test_texture_that_moves_is_not_taken_for_grain(shared):
    clip = np.load(shared / "recorded" / "motion_gopro384_a.npz")["observed"][..., 1]
    assert bigcp.estimate_noise(video(clip)) < 2


def test_without_opencv_a_note_says_so(monkeypatch):
    monkeypatch.setattr(flow, "opencv", lambda: None)
    clip = video(filmed()[0][:4, :64, :64])
    assert any('"video" extra' in note for note in bigcp.deconvolve(clip, kernel=POINT).notes)
    notes = bigcp.deconvolve(clip, kernel=POINT, shutter=0.5).notes
    assert any(note.startswith("shutter=0.5 was not followed: that takes OpenCV") for note in notes)


def test_scenes_of_different_days_have_no_motion():
    scenes = video(filmed()[0][:4, :64, :64])
    scenes["time"] = np.datetime64("2020-01-01") + 16 * np.arange(4)
    assert bigcp.deconvolve(scenes, kernel=POINT)._estimates[0].model.motion is None


@pytest.mark.parametrize(
    ("first", "options", "words"),
    [
        ("time", {"shutter": 180}, "shutter=180 cannot be used.*0 to 1"),
        ("time", {"shutter": np.nan}, "shutter=nan cannot be used"),
        ("z", {"shutter": 0.5}, "shutter=0.5 needs a video.*z, y, x"),
        ("time", {"shutter": 0.5, "method": "alternating"}, 'method="auto" with shutter'),
    ],
)
def test_a_shutter_that_cannot_be_used_is_refused(first, options, words):
    with pytest.raises(ValueError, match=words):
        bigcp.deconvolve(xr.DataArray(np.zeros((4, 8, 8)), dims=(first, "y", "x")), **options)
