"""Where two features meet, neither is dropped; and an option that is dropped is named."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.kernel import labelled
from bigcp.labels import Layout
from bigcp.methods import auto, channels
from bigcp.methods.tuning import Finding
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.variation import Field, Frames
from bigcp.numerics.psf.cp import Taps

LAGS = np.arange(-5, 6)


def bell(width, deep=0.1):
    across, along = (np.exp(-0.5 * (LAGS / w) ** 2) for w in (width, deep))
    return Taps.separable([along * (along > 1e-3), across, across]).normalised().trimmed()


def varying(volume, how, widths=(0.8, 1.6), deep=0.1):
    """A kernel as an earlier result would hold it."""
    shape, ends = volume.shape, tuple(bell(width, deep) for width in widths)
    if how == "by frame":
        table = [bell(widths[n % 2]).dense()[0] for n in range(shape[0])]
        blur = Frames(np.array(table), shape, 5)
    elif how == "by plane":
        blur = Field.along_first(ends, [0, shape[0] - 1], shape)
    else:
        knots = (np.zeros(1), np.zeros(1), np.array([0.0, shape[2] - 1]))
        blur = Field(ends, knots, np.eye(2)[None, None], shape)
    return labelled([blur.middle], Layout.of(volume), [blur])


def noisy(volume, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, volume.shape)
    return (volume.compute() + noise).astype("f4")


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize(("how", "deep"), [("by place", 1.0), ("by plane", 0.1), ("by frame", 0.1)])
def test_photons_stay_positive_under_a_blur_that_varies(scenes, how, deep):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(3e4 * (rng.random((12, 64, 64)) < 1e-3), 0.6)
    truth = xr.DataArray(spots + 100, dims=("time" if how == "by frame" else "z", "y", "x"))
    kernel = varying(truth, how, deep=deep)
    light = bigcp.blur(truth - 100, kernel).values.clip(0)
    observed = truth.copy(data=100 + rng.poisson(light) + rng.normal(0, 1, light.shape))
    result = bigcp.deconvolve(observed, kernel=kernel)
    assert said(result, "restored as light")
    assert result.restored.min() > 99 > observed.min() + 2
    assert scenes.gain(result.restored, observed, truth) > 4


@pytest.mark.parametrize(
    ("scene", "how"), [("video", "by frame"), ("cube", "by plane"), ("cube", "by place")]
)
def test_the_fit_is_robust_and_weighed_and_checked_under_a_blur_that_varies(scenes, scene, how):
    truth = getattr(scenes, scene)()[:12, :64, :64]
    kernel = varying(truth, how, (1.2, 1.8))
    observed = noisy(bigcp.blur(truth, kernel), 0.004)
    captioned, caption = observed.copy(), np.s_[:, 14:22, 10:26]
    captioned[caption] += np.kron(
        np.random.default_rng(1).random((4, 8)) < 0.5, np.full((2, 2), 0.5)
    )
    plain, robust = (bigcp.deconvolve(v, kernel=kernel) for v in (observed, captioned))
    assert len({record["alpha"] for record in plain.history}) > 1
    assert not said(plain, "times the noise") and not said(plain, "No scene explains")
    assert said(robust, "No scene explains")
    assert abs(robust.restored - captioned)[caption].mean() < 0.03
    beside = np.s_[:, 32:]
    errors = [scenes.psnr(r.restored[beside], truth[beside]) for r in (plain, robust)]
    assert errors[1] > errors[0] - 1
    assert said(
        bigcp.deconvolve(noisy(truth, 0.001), kernel=kernel, noise=0.001), "times the noise"
    )


def test_kernels_found_in_each_frame_get_a_searched_weight(scenes):
    kernels = [bell(width).dense()[0] for width in [0.1] * 4 + [1.5] * 6]
    result = bigcp.deconvolve(
        scenes.through(scenes.pan(frames=10, side=96), kernels), varies="time"
    )
    assert result.kernel.varies == ("time",)
    assert len({record["alpha"] for record in result.history}) > 1


def interlaced(side=80):
    camera = data.camera() / 255
    fields = np.stack([camera[100 + n :, 150 + 2 * n :][:side, :side] for n in range(20)])
    woven = fields[1::2].copy()
    woven[:, ::2] = fields[::2, ::2]
    return (xr.DataArray(v, dims=("time", "y", "x")) for v in (woven, fields[::2], fields[1::2]))


@pytest.mark.parametrize("how", ["trail", "by place", "by frame"])
def test_the_fields_of_interlaced_video_are_blurred_apart_and_lags_count_frames(scenes, how):
    truth, earlier, later = interlaced()
    kernel = scenes.kernel(truth, [[6, 3, 1], [1], [1]]) if how == "trail" else varying(truth, how)
    observed = bigcp.blur(later, kernel).compute()
    progressive = noisy(observed, 0.005)
    observed[:, ::2] = bigcp.blur(earlier, kernel)[:, ::2]
    observed = noisy(observed, 0.005)
    result = bigcp.deconvolve(observed, kernel=kernel)
    assert said(result, "Each field was restored")
    best = scenes.gain(bigcp.restore(progressive, kernel), progressive, later)
    assert scenes.gain(result.restored, observed, truth) > best - 3 > 1


@pytest.mark.parametrize("scene", ["photograph", "stars"])
def test_colour_with_photon_noise_is_searched_once(scenes, monkeypatch, scene):
    rng, photo = np.random.default_rng(0), data.astronaut()[20:160, 150:320] * 1.5
    if scene == "stars":
        photo = 2e4 * (rng.random((140, 170, 1)) < 4e-3) * rng.uniform(0.8, 1, (140, 170, 3))
    truth = np.stack([photo[n : n + 128, 2 * n : 2 * n + 144] for n in range(8)])
    counts = rng.poisson(ndimage.gaussian_filter(truth, (0, 1.4, 1.4, 0)))
    observed = xr.DataArray(rng.normal(counts, 1).astype("f4"), dims=("time", "y", "x", "channel"))
    searches, surveys, survey = [], [], auto.survey
    monkeypatch.setattr(auto, "find", lambda *_: searches.append(1) or Finding(Uniform(bell(1.4))))
    for module in (auto, channels):
        monkeypatch.setattr(module, "survey", lambda *given: surveys.append(1) or survey(*given))
    result = bigcp.deconvolve(observed)
    assert len(searches) == 1
    assert scenes.gain(result.restored, observed, truth) > 2
    # Counts on a dark background need each channel's own dark level.
    assert said(result, "restored as light") == (scene == "stars")
    assert said(result, "restored together") == (len(surveys) == 1) == (scene == "photograph")
    deviations = np.sqrt(counts.mean(axis=(0, 1, 2)) + 1)
    assert scene == "stars" or np.allclose(result.noise, deviations, rtol=0.1)


def test_an_option_that_was_not_followed_is_named(scenes):
    truth = scenes.stack()[:8, :48, :48]
    by_place = varying(truth, "by place")
    observed = noisy(bigcp.blur(truth, by_place), 0.01)
    haloed = (bell(0.7).dense() + bell(2).dense())[0] / 2
    paper = bigcp.Alternating(max_iterations=1)
    for options, notes in [
        ({"kernel": by_place, "varies": "x"}, []),
        ({"kernel": by_place, "varies": "y"}, ["varies along y", "varies along x"]),
        ({"kernel": haloed, "rank": 1}, ["rank=1"]),
        ({"method": paper, "keep_defects": True}, ["keep_defects"]),
    ]:
        dropped = [n for n in bigcp.deconvolve(observed, **options).notes if "not followed" in n]
        assert [n.replace(" was not followed", "").split(":")[0] for n in dropped] == notes
    small = bigcp.deconvolve(observed[:, :24, :24], varies="z")
    assert small.kernel.varies == ()
    assert said(small, "varies was not followed along z")
