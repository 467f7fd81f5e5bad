"""``make fit``: its draws are seeded, its labels are true gains, and its fit learns them."""

import numpy as np

from bigcp.methods.finders.lenses import read
from bigcp.methods.selection.network import Network
from bigcp.methods.sensor import spectrum
from fitting import coded, draws, lenses, record, scenes, spectra, train


def test_a_folder_adds_scenes_and_a_seed_gives_one_draw(tmp_path):
    values = np.random.default_rng(0).random((20, 60, 60))
    np.savez(tmp_path / "mine.npz", values=values, first_dim="z")
    library = scenes.library(tmp_path)
    only = {"mine": library["mine"]}
    one, again = (draws.drawn(5, only, "microscope") for _ in range(2))
    assert one.scene == "mine" and set(scenes.library(None)) == set(library) - {"mine"}
    np.testing.assert_array_equal(one.observed, again.observed)


def test_the_recorded_gains_favour_the_true_blur():
    library = {"camera": scenes.library(None)["camera"]}
    each = (draws.drawn(seed, library, "trail") for seed in range(100))
    draw = next(draw for draw in each if "none" in draw.words and "white" in draw.words)
    along = next(r for r in record.rounds_of(draw, 0) if r.stage == "along the first axis")
    assert "frames" in along.names[along.gains.argmax()]


def riddle(random):
    """A round in which the gain falls with the distance of one number from another."""
    wanted, widths = random.uniform(1, 3), random.uniform(0, 4, 6)
    numbers = [
        {"is round": 1, "misfit least": 0, "misfit wide": 0, "width": width} for width in widths
    ]
    context, distances = {"in the plane": 1, "wanted": wanted}, np.subtract.outer(widths, widths)
    return record.Round("", "", context, numbers, distances**2, -3 * abs(widths - wanted), [])


def test_a_fit_learns_and_is_saved(tmp_path):
    random = np.random.default_rng(0)
    train.fitted([riddle(random) for _ in range(500)], fits=2).save(tmp_path / "a.npz")
    fitted, rounds = Network.load(tmp_path / "a.npz"), [riddle(random) for _ in range(100)]
    regrets = [r.gains.max() - r.gains[train.chosen(fitted, r)] for r in rounds]
    assert np.mean(regrets) < np.mean([r.gains.max() - r.gains.mean() for r in rounds]) / 4


def test_a_fit_learns_the_level_of_grain_and_is_saved(tmp_path):
    library = {name: scenes.library(None)[name] for name in ("camera", "drawn balls")}
    found = [e for seed in range(24) for e in spectra.examples(seed, library)]
    spectra.fitted(found, fits=1, epochs=400).save(tmp_path / "a.npz")
    fitted = spectrum.Network.load(tmp_path / "a.npz")
    grainy = [example for example in found if example.words.endswith("grain")]
    assert np.median(np.abs(np.log([spectra.ratio(fitted, e) for e in grainy]))) < 0.3
    assert set(fitted.scenes) == set(library)


def test_coded_films_are_labelled_with_larger_errors_than_rounded_ones():
    library = {"camera": scenes.library(None)["camera"], "balls": (scenes.balls, "z")}
    found = [e for seed in range(8) for e in coded.examples(seed, library)]
    h264, rounded = (
        np.median([np.log(e.noise[1]) - e.evidence.white[1] for e in found if kind in e.words])
        for kind in ("libx264", "uncoded")
    )
    assert h264 > rounded + 1


def test_a_fit_learns_which_lenses_are_hazy():
    library = {"drawn cells": scenes.library(None)["drawn cells"]}
    found = [e for seed in range(6) for e in lenses.examples(seed, library)]
    fitted = lenses.fitted(found, fits=1)
    hazy, others = (
        [read(e.inputs, fitted).haze for e in found if (e.kind == "widefield") == is_hazy]
        for is_hazy in (True, False)
    )
    assert np.median(hazy) > 0 > np.median(others)
