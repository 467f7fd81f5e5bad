"""The one score: its file, what it says of itself, and the limits that it is put under."""

import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bigcp
from bigcp.chunked.source import Source
from bigcp.methods import tuning
from bigcp.methods.finders.candidate import Candidate
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.selection import choice, score
from bigcp.methods.selection.evidence import Bench
from bigcp.methods.selection.network import DEEP, PLANAR, Network
from bigcp.methods.selection.trial import Trial
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics import layers
from bigcp.numerics.psf.parametric import Parametric

STREAK = Parametric("streak", (9,), 30)


def clues_of(observed):
    return VolumeClues(survey(Source(observed.values), Settings()), Settings())


@pytest.fixture
def streaked(scenes):
    return scenes.through(scenes.pan(side=144), STREAK.taps())


def test_the_network_reads_every_number_of_the_evidence(scenes):
    stages = []

    def judge(trial, candidates):
        bench, fitted = Bench(trial), Network.load(DEEP if trial.is_deep else PLANAR)
        assert fitted.draws >= 1000 and "drawn text" in fitted.scenes
        assert set(bench.context) <= set(fitted.shared)
        assert set(bench.evidence(candidates[-1]).numbers) <= set(fitted.names)
        stages.append(trial.stage)
        return score.Verdict.certain(candidates, -np.arange(len(candidates)))

    widths = np.linspace(0.4, 2, 16)
    kernels = [Parametric("round", (width,)).taps() for width in widths]
    choice.choose(clues_of(scenes.through(scenes.stack()[:16], kernels)), judge)
    assert len(stages) == 3


def test_a_file_of_another_version_is_refused(tmp_path, monkeypatch):
    fitted = Network.load(PLANAR)
    with monkeypatch.context() as later:
        later.setattr(layers, "VERSION", layers.VERSION + 1)
        fitted.save(tmp_path / "later.npz")
    with pytest.raises(RuntimeError, match="install bigcp again"):
        Network.load(tmp_path / "later.npz")


def test_the_true_kernel_wins_in_any_order_and_too_much_blur_scores_worst(streaked):
    trial = Trial.in_the_plane(clues_of(streaked).pictures, 21)
    rivals = [STREAK, replace(STREAK, angle=120), *(Parametric("round", (s,)) for s in (1, 4))]
    candidates = [Candidate.none(), *map(Candidate.of, rivals)]
    verdict = score.judge(trial, candidates)
    assert verdict.winner.psf == STREAK and verdict.gains[4] < verdict.gains[0]
    backwards = score.judge(trial, [candidates[0], *candidates[:0:-1]])
    assert backwards.gains[:0:-1] == pytest.approx(verdict.gains[1:], abs=1e-3)


def test_the_summary_and_the_report_say_how_sure_the_choice_is(streaked, tmp_path):
    result = bigcp.deconvolve(streaked)
    result.report(tmp_path / "page.html")
    for text in (str(result), (tmp_path / "page.html").read_text()):
        assert int(re.search(r"(\d+)%\s+sure\.\s+Second\s+came", text)[1]) > 50


def test_an_unsure_kernel_gets_a_larger_weight(streaked):
    found, sure = clues_of(streaked).found, tuning.Finding(Candidate.of(STREAK).blur)
    alphas = [tuning.tune(found, replace(sure, doubt=d), Settings()).alpha for d in (0, 3)]
    assert alphas[1] > 1.2 * alphas[0]


@pytest.mark.parametrize("limit", [{"rank": 16}, {"support": {"y": 41, "x": 41}}])
def test_a_generous_limit_changes_nothing(streaked, limit):
    free, held = (bigcp.estimate_kernel(streaked, **options) for options in ({}, limit))
    xr.testing.assert_allclose(free.to_xarray(), held.to_xarray(), atol=1e-6)


@pytest.mark.parametrize("first", ["band", "time", "z"])
def test_a_flat_field_gets_no_spikes(first):
    noise = np.random.default_rng(3).normal(size=(12, 80, 80))
    restored = bigcp.deconvolve(xr.DataArray(100 + noise, dims=(first, "y", "x"))).restored
    assert float(abs(restored - 100).max()) < abs(noise).max()
