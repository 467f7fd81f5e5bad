import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bigcp
from bigcp.chunked.source import Source
from bigcp.methods import auto
from bigcp.methods.estimate import Estimate
from bigcp.methods.settings import Settings
from bigcp.methods.tuning import Finding
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.parts import Observation
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import Microscope
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient


@pytest.fixture(scope="module")
def widefield(bench):
    observed, truth = bench.stack(bench.WIDEFIELD)
    return observed, truth, bigcp.deconvolve(observed, kernel=bench.exact(bench.WIDEFIELD))


def richardson_lucy(counts, psf):
    """Each of its iterates, with the specimen free beyond the stack."""
    seen = signal.fftconvolve(np.ones_like(counts), psf).clip(1e-3)
    sharp = np.full(seen.shape, counts.mean(), np.float32)
    while True:
        ratio = counts / signal.fftconvolve(sharp, psf, "valid").clip(1e-6)
        sharp *= signal.fftconvolve(ratio, psf[::-1, ::-1, ::-1]).clip(0) / seen
        yield sharp[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)]


def test_it_does_as_well_as_richardson_lucy_stopped_by_the_truth(bench, widefield):
    observed, truth, result = widefield
    theirs = richardson_lucy((observed.values - bench.OFFSET).clip(0), np.float32(bench.WIDEFIELD))
    gains = [bench.gain(next(theirs) + bench.OFFSET, observed, truth) for _ in range(300)]
    assert bench.gain(result.restored, observed, truth) > max(gains) - 0.3 > 6


def test_the_light_is_kept_and_is_not_negative(bench, widefield):
    _, truth, result = widefield
    light = result.restored.values - bench.OFFSET
    assert light.min() > -0.01 * light.max()
    assert light.sum() == pytest.approx((truth - bench.OFFSET).sum(), rel=0.05)


@pytest.mark.parametrize("spacing", [12, 40])
def test_each_spot_keeps_its_light_and_has_no_dark_ring(bench, spacing):
    sharp = np.zeros((12, 56, 56))
    spots = sharp[6, 8::spacing, 8::spacing]
    spots[...] = np.geomspace(0.2, 1, spots.size).reshape(spots.shape)
    psf = bench.bell((1, 1.4, 1.4))
    observed, truth = bench.record(sharp, signal.convolve(sharp, psf, "same"), 500)
    light = bigcp.restore(observed, psf).values - bench.OFFSET
    for z, y, x in np.argwhere(sharp):
        around = light[z - 2 : z + 3, y - 3 : y + 4, x - 3 : x + 4]
        assert around.sum() == pytest.approx(truth[z, y, x] - bench.OFFSET, rel=0.05)
    assert light.min() > -2


def test_data_with_a_sign_stay_free(bench):
    sharp = bench.fibres((28, 70, 70))
    sharp -= sharp[::-1, ::-1]
    blurred = signal.fftconvolve(sharp, bench.WIDEFIELD, "valid")
    noisy = blurred + np.random.default_rng(0).normal(0, 0.01 * blurred.max(), blurred.shape)
    restored = bigcp.restore(xr.DataArray(noisy, dims=list("zyx")), bench.exact(bench.WIDEFIELD))
    assert restored.min() < 1.5 * noisy.min()


def test_what_is_no_measurement_is_left_out(bench, widefield):
    observed, truth, clean = widefield
    spoilt = observed.clip(max=observed.quantile(0.999))
    spoilt[:, 10, 30], spoilt[4:6, 30:34, 5:9] = 60000, np.nan
    kernel = bench.exact(bench.WIDEFIELD)
    mended, kept = (bigcp.deconvolve(spoilt, kernel=kernel, keep_defects=k) for k in (False, True))
    np.testing.assert_array_equal(mended.restored.isnull(), spoilt.isnull())
    gains = [bench.gain(r.restored, observed, truth) for r in (mended, clean)]
    assert gains[0] > 0.75 * gains[1]
    assert (kept.restored[:, 10, 30] == 60000).all()


def test_a_place_darker_than_the_sample_is_not_lifted(bench, widefield):
    observed, _, result = widefield
    restored = result._estimates[0].job().function(observed.values - 60)
    assert restored.mean() == pytest.approx(float(result.restored.mean()) - 60, abs=2)


DEEP = Microscope(Lens(1.3, 520, 1.515, 1.33, 488), (300, 130, 130))


@pytest.mark.parametrize(("microscope", "axis"), [(None, 2), (DEEP, 0)])
def test_a_stored_job_on_a_block_agrees_with_the_whole_and_knows_its_memory(
    bench, microscope, axis
):
    shape = (64, 24, 24) if microscope else (12, 24, 110)
    psf = microscope.psf(shape, 1.5) if microscope else bench.WIDEFIELD
    values = bench.stack(psf, shape)[0].values
    taps = bigcp.CPKernel.from_dense(bench.exact(psf), tolerance=1e-3)._terms.taps[0]
    estimate = auto.learn(Source(values), Settings(), Finding(Uniform(taps), microscope))
    assert bool(estimate.variation) == bool(microscope)
    whole = np.moveaxis(estimate.job().function(values), axis, 0)
    job = Estimate.from_dict(json.loads(json.dumps(estimate.to_dict()))).job()
    block = values.take(range(20, shape[axis]), axis)
    tracemalloc.start()
    part = job.function(block, corner=tuple(20 * np.eye(3, dtype=int)[axis]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seams = (np.moveaxis(part, axis, 0) - whole[20:])[job.halo[axis] :]
    assert np.abs(seams).max() < 2e-3 * np.ptp(whole)
    assert 0.5 < peak / job.peak_bytes(block.shape) < 1


def test_the_negative_taps_that_compression_leaves_do_not_run_away():
    """The floor is too high here, and only they could explain the values below it."""
    random, across = np.random.default_rng(0), [-0.01, 0, 0.2, 0.62, 0.2, 0, -0.01]
    sharp = np.kron(random.random((3, 8, 8)) < 0.7, np.ones((4, 6, 6)))
    blur = Uniform(Taps.separable([[0.2, 0.6, 0.2], across, across]))
    blurred = signal.fftconvolve(sharp, blur.middle.dense().clip(0), "same")
    observed = np.float32(random.normal(blurred, 0.003))
    law = PoissonGaussian(floor=0.1, gain=1e-3, dark=1e-7)
    fit = law.on(blur.on((0, 0, 0), observed.shape), Observation(observed, 0.003))
    light = np.square(ScaledGradient(8).solve(fit, Roughness(0.3, 0.3)))
    assert light.max() < 3 * sharp.max()


def test_the_solver_settles_under_a_kernel_that_leaves_the_planes_sharp():
    random = np.random.default_rng(0)
    sharp = np.kron(0.2 + random.random((3, 4, 4)), np.ones((4, 8, 8)))
    blur = Uniform(Taps.separable([[0.15, 0.7, 0.15], [1], [1]]))
    operator = blur.on((0, 0, 0), (10, 32, 32))
    clean = operator.forward(np.float32(sharp)).copy()
    observed = np.float32(random.poisson(1000 * clean) / 1000)
    fit = PoissonGaussian(floor=0, gain=1e-3, dark=1e-7).on(operator, Observation(observed, 0.026))
    light = np.square(ScaledGradient(40).solve(fit, Roughness(0.3)))
    assert np.std(operator.forward(light) - clean) < np.std(observed - clean)
