import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bigcp
from bigcp.chunked.source import Source
from bigcp.cli import main
from bigcp.methods import auto
from bigcp.methods.finders import haze, optics
from bigcp.methods.finders.clues import VolumeClues
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import Microscope

LARGE = (24, 96, 96)
WATER = Lens(1.2, 520, 1.333, 1.333)


def surveyed(observed):
    return survey(Source(observed.values), Settings())


@pytest.mark.parametrize(
    ("lens", "voxel"),
    [(WATER, (350, 130, 130)), (Lens(1.4, 520, 1.515, 1.515, 520), (130, 50, 50))],
)
def test_the_finder_measures_the_lens(bench, lens, voxel):
    observed, _ = bench.stack(lens.psf(voxel, (9, 17, 17)), LARGE)
    proposed = optics.propose(VolumeClues(surveyed(observed), Settings()), [])
    around = [candidate.microscope for candidate in proposed if abs(candidate.rung) == 1][-2:]
    assert all(found.is_hazy == (lens.excitation is None) for found in around)
    lengths = np.mean([np.divide(found.lens.lengths, found.voxel) for found in around], axis=0)
    assert lengths == pytest.approx(np.divide(lens.lengths, voxel), rel=0.2)


@pytest.mark.parametrize("widths", [(0, 0, 0), (0, 1.5, 1.5), (1.5, 1.2, 1.2)])
def test_sharp_and_gaussian_stacks_are_not_taken_for_a_widefield_lens(bench, widths):
    observed, _ = bench.stack(bench.bell(widths), LARGE)
    lens = auto.find(surveyed(observed), Settings()).microscope
    assert not (lens and lens.is_hazy)


def test_a_rank_too_low_for_a_lens_does_no_harm_and_is_noted(bench):
    observed, truth = bench.stack(bench.WIDEFIELD, (20, 56, 56))
    result = bigcp.deconvolve(observed, rank=2)
    assert result.kernel.rank <= 2 and bench.gain(result.restored, observed, truth) > -0.1
    assert any("widefield" in note and "higher rank" in note for note in result.notes)


@pytest.mark.parametrize("rank", [None, 16])
def test_a_widefield_stack_is_restored_blind_within_the_rank(bench, rank):
    observed, truth = bench.stack(bench.WIDEFIELD, (20, 56, 56))
    result = bigcp.deconvolve(observed, rank=rank)
    assert bench.gain(result.restored, observed, truth) > 5
    assert result.kernel.rank == rank or rank is None
    assert "widefield" in result.notes[0]


@pytest.mark.parametrize("reach", [3.3, 6.5])
def test_the_haze_is_followed_as_far_as_it_goes(bench, reach):
    microscope = Microscope(WATER, bench.VOXEL)
    found = surveyed(bench.stack(microscope.psf(LARGE, reach), (24, 64, 64))[0])
    floor = (bench.OFFSET - found.sensor.offset) / found.sensor.scale
    measured = haze.measure(found, microscope, floor)
    assert measured.reach == pytest.approx(reach, rel=0.25)


def test_aberration_that_grows_with_depth_is_followed(bench):
    lens, voxel = Lens(1.3, 520, 1.515, 1.33, 484), (300, 130, 130)
    sharp = bench.fibres((56, 40, 40))
    psfs = (lens.psf(voxel, (8, 4, 4), 300 * z) for z in range(40))
    blurred = np.concatenate(
        [signal.fftconvolve(sharp[z : z + 17], psf, "valid") for z, psf in enumerate(psfs)]
    )
    observed, truth = bench.record(sharp[8:-8, 4:-4, 4:-4], blurred, 1000)
    deep = bigcp.deconvolve(observed, kernel=bigcp.Optics(1.3, 520, 1.515, 1.33, True, voxel))
    assert deep.kernel.varies == ("z",)
    middle = bigcp.restore(observed, deep.kernel.at())
    assert bench.gain(deep.restored, observed, truth) > bench.gain(middle, observed, truth) + 1


@pytest.fixture
def channels(bench, tmp_path, monkeypatch):
    """A file of two channels of different blur, and each one's PSF."""
    monkeypatch.chdir(tmp_path)
    stacks = []
    for nm in (450, 700):
        psf = Lens(1.2, nm, 1.333, 1.333, 0.93 * nm).psf((300, 90, 90), (4, 7, 7))
        np.save(f"{nm}.npy", psf)
        stacks.append(bench.stack(psf, (10, 32, 32)))
    bigcp.save_volume(xr.concat([observed for observed, _ in stacks], "channel"), "in.zarr")
    return stacks


@pytest.mark.parametrize(
    "flags",
    [
        "--kernel 450.npy --kernel 700.npy",
        "--optics na=1.2,wavelength_nm=450/700,confocal,voxel_nm=300/90/90",
    ],
)
def test_each_channel_gets_its_own_psf(bench, channels, flags):
    assert main(f"deconvolve in.zarr out.zarr --quiet {flags}".split()) == 0
    for restored, stack in zip(bigcp.open_volume("out.zarr"), channels, strict=True):
        assert bench.gain(restored, *stack) > 5


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("out.zarr" + " --kernel 450.npy" * 3, "3 kernels were given and the volume has 2"),
        ("700.npy --overwrite --kernel 450.npy --kernel 700.npy", "700.npy"),
        ("out.zarr --optics", "numerical aperture"),
    ],
)
def test_the_command_refuses_what_cannot_be_meant(channels, capsys, words, reason):
    assert main(f"deconvolve in.zarr {words}".split()) == 2
    assert reason in capsys.readouterr().err
    assert np.load("700.npy").shape == (9, 15, 15)
