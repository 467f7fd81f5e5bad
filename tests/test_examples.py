"""Each example runs at a small size, and shows what it says that it shows."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from skimage import data

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script in this process, which has the libraries loaded, and return what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(script, *words):
        monkeypatch.setattr(sys, "argv", [script, *words, "--small"])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        printed = capsys.readouterr().out
        assert plt.imread(re.search(r"wrote (.+)", printed)[1]).std() > 0.1
        return printed

    yield run
    plt.close("all")


def numbers(label, printed):
    return [float(number) for number in re.findall(rf"{label} (\d[\d.e+-]*)", printed)]


@pytest.mark.parametrize("experiment", ["mri", "cube", "video"])
def test_the_experiments_of_the_paper_score_both_methods(run, experiment):
    printed = run("paper_experiments.py", experiment)
    for metric in ("PSNR", "SSIM"):
        observed, auto, _alternating = numbers(metric, printed)
        assert auto > observed
    assert [0.5 < ratio < 5 for ratio in numbers("error ratio", printed)] == [True, True]


def test_an_experiment_takes_a_path(run):
    np.save("own.npy", np.dstack([data.camera()[100 + z : 212 + z, 160:272] for z in range(12)]))
    with pytest.raises(SystemExit, match="name them with --dims"):
        run("paper_experiments.py", "mri", "own.npy")
    printed = run("paper_experiments.py", "mri", "own.npy", "--dims", "y,x,z")
    observed, auto, _alternating = numbers("PSNR", printed)
    assert auto > observed


def test_four_explanations_give_one_video_until_a_part_stands_still(run):
    printed = run("motion_uncertainty.py")
    assert [gap < 1e-5 for gap in numbers("differs by", printed)] == [True] * 4
    assert re.findall("causal: (.+)", printed) == [*["allowed"] * 3, "ruled out"]
    assert numbers("smear differ by", printed)[0] > 0.05


def test_the_band_index_gets_better(run):
    observed, restored = numbers(r"NDVI error, \w+:", run("xarray_analysis.py"))
    assert restored < 0.9 * observed


def test_the_colour_video_gets_better(run):
    observed, restored = numbers("(?:added|blind):", run("colour_video.py"))
    assert restored > observed + 1


def test_the_noisiest_bands_of_a_raw_cube_get_smoother(run):
    printed = run("raw_cube.py")
    recorded, restored = np.reshape(numbers("neighbours", printed), (3, 2)).T
    assert "a level for each band" in printed
    assert (restored < 0.7 * recorded).all()


def test_a_stack_gets_better_from_its_optics(run):
    printed = run("stack_from_optics.py")
    recorded, restored = numbers("PSNR", printed)
    assert "computed for a confocal microscope" in printed
    assert restored > recorded + 2


def test_s3_to_s3_on_a_cluster(tmp_path):
    command = [sys.executable, EXAMPLES / "s3_cluster.py", "--small"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    observed, restored = numbers(r"rms error, \w+:", done.stdout)
    assert restored < 0.9 * observed
