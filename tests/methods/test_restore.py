"""Restoration with a known kernel: seams, holes, rare materials and photon noise."""

import json
from itertools import pairwise

import dask
import numpy as np
import pytest

import bigcp
from bigcp.chunked.source import Source
from bigcp.methods import auto
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.methods.tuning import Finding
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.psf.cp import Taps

POINT = [1.0]


def lens(scenes, sharp):
    return scenes.kernel(sharp, [POINT, scenes.bell(1.2), scenes.bell(1.2)])


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("noise", [0.005, 0.05])
@pytest.mark.parametrize("profile", [POINT, [1, 4, 6, 4, 1], [1] * 7])
def test_the_halo_hides_the_seams(scenes, profile, noise, axis):
    sharp = scenes.video()[:, 30:54, :40]
    sharp = sharp.pad({sharp.dims[axis]: (0, 130)}, mode="symmetric")
    observed = scenes.observe(sharp, scenes.kernel(sharp, [POINT, POINT, profile]), noise)[0].values
    taps = Taps.separable([POINT, POINT, profile]).normalised()
    job = auto.learn(Source(observed), Settings(), Finding(Uniform(taps))).job()
    halo, length, parts = job.halo[axis], observed.shape[axis], []
    assert halo < length // 2
    for start, stop in pairwise([0, length // 2, length]):
        padded = range(max(start - halo, 0), min(stop + halo, length))
        block = job.function(observed.take(padded, axis), tuple(padded[0] * (np.arange(3) == axis)))
        parts.append(block.take(range(start - padded[0], stop - padded[0]), axis))
    whole = job.function(observed)
    error = (np.concatenate(parts, axis) - whole) / np.ptp(whole)
    assert abs(error).max() < 2e-3
    assert error.std() < 2e-4


@pytest.mark.parametrize("scene", ["video", "cube"])
def test_small_blocks_give_what_one_gives_blind(scenes, scene):
    sharp = getattr(scenes, scene)()[:16].pad(x=(0, 60), mode="symmetric")
    clean, _ = scenes.observe(sharp, lens(scenes, sharp), 0)
    observed = clean.copy(data=np.random.default_rng(0).poisson(500 * clean.clip(0)) / 500)
    observed[:, 30:50, 60:80] = np.nan
    results = []
    for voxels, chunks in ((1e9, -1), (4e4, {"x": 7, "y": 50})):
        with dask.config.set({"bigcp.block-voxels": voxels}):
            results.append(bigcp.deconvolve(observed.chunk(chunks)).restored)
    whole, cut = results
    assert cut.data.npartitions >= 2 * whole.data.npartitions
    error = ((cut - whole) / (whole.max() - whole.min())).compute()
    assert abs(error).max() < 2e-3
    assert error.std() < 2e-4


@pytest.mark.parametrize("scene", ["stack", "cube"])
def test_missing_values_stay_in_place_and_spoil_nothing(scenes, scene):
    sharp = getattr(scenes, scene)()
    observed, truth = scenes.observe(sharp, lens(scenes, sharp), 0.01)
    holes = np.random.default_rng(0).random(observed.shape) < 0.03
    holes[:, 20:50, 30:60] = holes[5] = True
    whole = bigcp.restore(observed, lens(scenes, sharp)).where(~holes)
    holed = bigcp.restore(observed.where(~holes), lens(scenes, sharp))
    np.testing.assert_array_equal(np.isnan(holed), holes)
    assert scenes.psnr(holed, truth) > scenes.psnr(whole, truth) - 0.7


def test_bands_help_each_other_and_a_rare_material_survives(scenes):
    sharp = scenes.cube().copy()
    spectrum = 0.05 * np.cos(2.1 * np.arange(len(sharp)))[:, None]
    rows, columns = [20, 45, 70], [60, 30, 72]
    sharp.values[:, rows, columns] += spectrum
    observed, truth = scenes.observe(sharp, scenes.kernel(sharp, [POINT] * 3), 0.02)
    restored = bigcp.deconvolve(observed).restored
    as_stack = bigcp.deconvolve(observed.rename(band="z")).restored
    assert scenes.psnr(restored, truth) > scenes.psnr(as_stack, truth)
    kept = (restored - scenes.cube()).values[:, rows, columns]
    assert ((kept * spectrum).sum(axis=0) / (spectrum**2).sum()).min() > 0.6


def test_a_known_blur_across_bands_is_undone(scenes):
    sharp = scenes.cube()
    kernel = scenes.kernel(sharp, [scenes.bell(1, 3), POINT, POINT])
    observed, truth = scenes.observe(sharp, kernel, 0.003)
    # The outermost bands are blurred with ones that were never seen.
    before, after = (
        scenes.psnr(v[2:-2], truth[2:-2]) for v in (observed, bigcp.restore(observed, kernel))
    )
    assert after > before + 1


def test_photon_noise_is_detected_and_pays(scenes):
    sharp = scenes.video() ** 2
    clean, truth = scenes.observe(sharp, lens(scenes, sharp), 0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 * clean.clip(0)) + rng.normal(0, 0.5, clean.shape)
    observed = clean.copy(data=counts / 100)
    found = survey(Source(observed.values), Settings())
    assert found.sensor.photons.gain * found.sensor.scale == pytest.approx(1 / 100, rel=0.15)
    aware = bigcp.deconvolve(observed, kernel=lens(scenes, sharp))
    uniform = bigcp.deconvolve(observed, kernel=lens(scenes, sharp), noise=aware.noise)
    assert any("Poisson" in note for note in aware.notes)
    assert scenes.psnr(aware.restored, truth) > scenes.psnr(uniform.restored, truth) + 0.2
    gaussian, _ = scenes.observe(sharp, lens(scenes, sharp), 0.03)
    assert survey(Source(gaussian.values), Settings()).sensor.photons is None


def test_a_kernel_that_cannot_explain_the_data_is_named(scenes):
    sharp = scenes.stack()
    observed, _ = scenes.observe(sharp, scenes.kernel(sharp, [POINT] * 3), 0.01)
    result = bigcp.deconvolve(observed, kernel=lens(scenes, sharp))
    assert any("times the noise" in note for note in result.notes)


def test_a_kernel_is_taken_with_its_gain(scenes):
    sharp = scenes.stack()[:8] + 3
    kernel = lens(scenes, sharp)
    observed, _ = scenes.observe(sharp, kernel, 0.01)
    expected = bigcp.restore(observed, kernel)
    np.testing.assert_allclose(bigcp.restore(2 * observed, 2 * kernel), expected, atol=1e-3)


def test_a_stored_estimate_restores_the_same(scenes):
    cube = scenes.cube().values
    taps = Taps.separable([POINT, [0.2, 0.6, 0.2], POINT])
    estimate = auto.learn(
        Source(cube), Settings(roles=("band", "space", "space")), Finding(Uniform(taps))
    )
    stored = Estimate.from_dict(json.loads(json.dumps(estimate.to_dict(), allow_nan=False)))
    first, second = (e.job().function(cube) for e in (estimate, stored))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_noise_per_slice_is_within_five_percent(scenes, noise):
    sharp = scenes.cube()
    observed, _ = scenes.observe(sharp, lens(scenes, sharp), noise)
    found = survey(Source(observed.values), Settings())
    assert found.slice_noise() == pytest.approx(noise, rel=0.05)
    assert found.sensor.noise == pytest.approx(noise, rel=0.05)
