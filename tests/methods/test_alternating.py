import tracemalloc
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from hypothesis import example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve, correlate

from bigcp.chunked import resources
from bigcp.chunked.checkpoint import Checkpoints
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.location import Location
from bigcp.methods.alternating import algorithm as alternating
from bigcp.methods.alternating import state as alternating_state
from bigcp.methods.alternating.algorithm import Alternating, solve
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics.priors.tv import tv_prox
from bigcp.numerics.solvers import factor_step

SETTINGS = Settings(support=(3, 5, 5), noise=0.01)
TEN_ROUNDS = Alternating(
    max_iterations=10, discrepancy_stop=False, image_steps=1, dual_steps=2, step_scale=0.03
)


def scene(shape, seed=0):
    """Blobs with sharp edges, and the same blurred and noisy."""
    rng = np.random.default_rng(seed)
    sharp = (gaussian_filter(rng.normal(size=shape), 2.5) > 0).astype(np.float32)
    return sharp, (gaussian_filter(sharp, 0.9) + rng.normal(0, 0.01, shape)).astype(np.float32)


SHARP, OBSERVED = scene((10, 22, 19))


def run(observed, settings=SETTINGS, knobs=TEN_ROUNDS, checkpoints=None):
    restored, estimate = solve(Source(observed), settings, knobs, checkpoints)
    return restored.compute(), estimate


def impose(monkeypatch, block, in_memory):
    """Cut these blocks, whatever the planner would choose for so small a volume."""
    planner = alternating_state.plan_workspace

    def imposed(*arguments):
        plan, _ = planner(*arguments)
        return replace(plan, block=block, chunks=(*plan.chunks[:-3], *block)), in_memory

    monkeypatch.setattr(alternating_state, "plan_workspace", imposed)


def dense_reference(observed, settings, knobs):
    """Algorithm 1 with SciPy's dense convolutions, and the paper's H for the factor gradients."""
    found = survey(Source(observed), settings)
    g = (observed.astype(float) - found.sensor.offset) / found.sensor.scale
    start = factor_step.initial(
        settings.support, settings.first, settings.rank, knobs.initial_width
    )
    u, factors, alpha = np.pad(g, start.margins, "edge"), list(start.factors), knobs.alpha_start

    def kernel():
        dense = np.einsum("ir,jr,kr->ijk", *factors)
        return dense / dense.sum()

    for _ in range(knobs.max_iterations):
        for _ in range(knobs.image_steps):
            gradient = correlate(convolve(u, kernel(), "valid") - g, kernel(), "full")
            u = tv_prox(u - gradient, alpha, knobs.dual_steps).astype(float)
        for axis, contraction in enumerate(["ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"]):
            h = correlate(u, convolve(u, kernel(), "valid") - g, "valid")[::-1, ::-1, ::-1]
            gradient = np.einsum(contraction, h, *factors[:axis], *factors[axis + 1 :])
            step = knobs.relaxation * knobs.step_scale * gradient / np.linalg.norm(gradient)
            factors[axis] = np.maximum(factors[axis] - step, 0)
        factors[0] = factors[0] / np.einsum("ir,jr,kr->", *factors)
        alpha = max(knobs.alpha_decay * alpha, knobs.alpha_min)
    return start.crop(u) * found.sensor.scale + found.sensor.offset, kernel()


@pytest.mark.parametrize(("rank", "causal"), [(1, False), (2, True), (3, False)])
def test_it_is_the_paper_s_algorithm(rank, causal):
    settings = replace(SETTINGS, rank=rank, causal=causal)
    knobs = replace(TEN_ROUNDS, image_steps=2, initial_width=0.7, alpha_min=0.012)
    restored, estimate = run(OBSERVED, settings, knobs)
    expected, kernel = dense_reference(OBSERVED, settings, knobs)
    np.testing.assert_allclose(restored, expected, atol=1e-4)
    np.testing.assert_allclose(estimate.taps.dense(), kernel, atol=1e-5)
    assert estimate.taps.first[0] == (0 if causal else -1)


def test_the_defaults_sharpen_a_blurred_volume_and_stop_at_the_noise():
    sharp, observed = scene((16, 40, 40))
    restored, estimate = run(observed, replace(SETTINGS, support=(5, 7, 7)), Alternating())
    assert np.mean((restored - sharp) ** 2) < 0.8 * np.mean((observed - sharp) ** 2)
    residuals = [entry["residual"] for entry in estimate.history]
    assert residuals[-1] <= estimate.noise < min(residuals[:-1])
    assert not estimate.notes


def test_it_says_so_when_the_rounds_run_out():
    _, estimate = run(OBSERVED, knobs=Alternating(max_iterations=2))
    assert len(estimate.history) == 2
    assert "max_iterations" in estimate.notes[0]


def chunkings(length):
    cuts = st.sets(st.integers(1, length - 1), max_size=4)
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), length]).tolist()))


HOLED = OBSERVED.copy()
HOLED[2:9, 4:17, 3:15] = HOLED[:, -1] = np.nan


@hypothesis_settings(max_examples=5)
@given(
    chunks=st.tuples(*map(chunkings, HOLED.shape)),
    block=st.tuples(st.integers(5, 12), st.integers(9, 26), st.integers(11, 23)),
    in_memory=st.booleans(),
)
@example(chunks=(1, -1, -1), block=(1, 26, 23), in_memory=True)
@example(chunks=(-1, 2, -1), block=(12, 3, 23), in_memory=False)
@example(chunks=(-1, -1, -1), block=(11, 25, 22), in_memory=True)
def test_any_chunking_agrees_with_one_block(chunks, block, in_memory):
    settings, knobs = replace(SETTINGS, causal=True), replace(TEN_ROUNDS, max_iterations=3)
    expected, whole = run(HOLED, settings, knobs)
    with pytest.MonkeyPatch.context() as monkeypatch:
        impose(monkeypatch, block, in_memory)
        restored, estimate = run(da.from_array(HOLED, chunks), settings, knobs)
    np.testing.assert_allclose(restored, expected, atol=1e-4)
    np.testing.assert_allclose(estimate.taps.dense(), whole.taps.dense(), atol=1e-5)


def test_missing_samples_come_back_missing_and_do_not_spoil_their_neighbours():
    restored, _ = run(HOLED)
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(HOLED))
    complete = np.where(np.isnan(HOLED), np.nan, run(OBSERVED)[0])
    assert np.nanmean((restored - SHARP) ** 2) < 1.1 * np.nanmean((complete - SHARP) ** 2)


def test_a_batch_shares_one_kernel_and_its_volumes_do_not_mix():
    mirrored = OBSERVED[:, ::-1]
    knobs = replace(TEN_ROUNDS, symmetric=True, initial_width=0.6)
    restored, estimate = run(np.stack([OBSERVED, mirrored]), knobs=knobs)
    np.testing.assert_allclose(restored[0], restored[1][:, ::-1], atol=1e-4)
    np.testing.assert_allclose(estimate.taps.dense(), np.flip(estimate.taps.dense()), atol=1e-12)


def test_the_units_do_not_matter():
    restored, estimate = run(OBSERVED)
    other, other_estimate = run(OBSERVED.astype(float) * 500 - 1e7, replace(SETTINGS, noise=5.0))
    np.testing.assert_allclose((other + 1e7) / 500, restored, atol=1e-4)
    assert other_estimate.alpha == pytest.approx(500 * estimate.alpha, rel=1e-3)


def test_alpha_decays_to_the_one_that_was_asked_for():
    _, estimate = run(OBSERVED, replace(SETTINGS, alpha=0.015))
    assert estimate.history[0]["alpha"] > estimate.alpha == pytest.approx(0.015)


def test_symmetry_spares_a_causal_axis_and_negative_entries_stay_stable():
    knobs = replace(
        TEN_ROUNDS,
        alpha_start=1e-3,
        symmetric=True,
        positivity=False,
        rebalance=True,
        step_scale=0.3,
    )
    restored, estimate = run(SHARP, replace(SETTINGS, causal=True, rank=2), knobs)
    trail, across, _ = estimate.taps.factors
    assert not np.allclose(trail, trail[::-1])
    np.testing.assert_allclose(across, across[::-1])
    assert min(factor.min() for factor in estimate.taps.factors) < 0
    assert estimate.taps.total() == pytest.approx(1)
    assert np.abs(restored).max() < 2


@pytest.mark.parametrize("values", [np.full((4, 9, 9), 3.0), np.zeros((1, 9, 9))])
def test_a_constant_volume_stays_as_it_is(values):
    settings = Settings(support=(min(len(values), 3), 5, 5))
    np.testing.assert_allclose(run(values, settings, Alternating())[0], values, atol=1e-5)


def test_the_graph_does_not_grow_with_the_rounds(monkeypatch):
    impose(monkeypatch, (12, 13, 23), in_memory=True)

    def largest_graph(rounds):
        sizes = []
        with Callback(start=lambda graph: sizes.append(len(graph))):
            run(OBSERVED, knobs=replace(TEN_ROUNDS, max_iterations=rounds))
        return max(sizes)

    assert largest_graph(6) == largest_graph(1)


@pytest.mark.parametrize("in_memory", [True, False])
def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch, in_memory):
    impose(monkeypatch, (12, 13, 23), in_memory)
    expected, whole = run(OBSERVED)
    checkpoints, rounds, one_round = Checkpoints(Location.of(tmp_path)), [], alternating._round

    def interrupted_once(*arguments):
        one_round(*arguments)
        rounds.append(None)
        if len(rounds) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(alternating, "_round", interrupted_once)
    with dask.config.set({"bigcp.checkpoint-seconds": 0}), pytest.raises(KeyboardInterrupt):
        run(OBSERVED, checkpoints=checkpoints)
    for _ in range(2):  # the second finds it finished
        restored, estimate = run(OBSERVED, checkpoints=checkpoints)
        np.testing.assert_array_equal(restored, expected)
        assert estimate.history == whole.history
    assert len(rounds) == 11
    assert not (tmp_path / "work").exists()


def test_the_state_of_version_1_is_read():
    stored = {
        "units": {"offset": 2.0, "scale": 10.0},
        "noise": 0.01,
        "taps": {"factors": [[[1.0]], [[0.75], [0.25]], [[1.0]]], "first": [0, 0, 0]},
        "alpha": 0.018,
        "alpha_min": 0.0001,
        "history": [{"stage": "alternating", "round": 1, "residual": 0.05, "alpha": 0.2}],
        "finished": True,
    }
    state = alternating_state.State.from_dict(stored)
    assert state.to_dict() == stored
    assert state.estimate(Alternating()).noise == pytest.approx(0.1)


def test_a_volume_larger_than_memory_stays_within_the_plan(tmp_path, monkeypatch):
    budget = resources.Resources(workers=0, threads=1, task_bytes=48 * 2**20)
    monkeypatch.setattr(resources, "available", lambda: budget)
    found = survey(Source(OBSERVED), SETTINGS)
    monkeypatch.setattr(alternating_state, "survey", lambda *arguments: found)
    observed = np.pad(OBSERVED, [(0, 84), (0, 354), (0, 357)], "symmetric")
    assert observed.nbytes > budget.task_bytes
    knobs = replace(TEN_ROUNDS, max_iterations=1)
    expected = run(observed[:20, :40, :40], knobs=knobs)[0]  # and compile before measuring
    predicted = alternating.plan(Source(observed), SETTINGS, knobs).peak_bytes
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            restored, _ = solve(
                Source(observed), SETTINGS, knobs, Checkpoints(Location.of(tmp_path))
            )
            corner = restored[:10, :20, :20].compute()
        measured = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.4 * predicted <= measured <= predicted <= budget.task_bytes
    np.testing.assert_allclose(corner, expected[:10, :20, :20], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_iterations", 0),
        ("max_iterations", 2.5),
        ("image_steps", True),
        ("alpha_start", float("nan")),
        ("alpha_min", 0.5),
        ("alpha_decay", 1.1),
        ("relaxation", 0),
        ("initial_width", "wide"),
        ("positivity", "no"),
    ],
)
def test_a_bad_knob_is_named(name, value):
    with pytest.raises(InputError, match=f"{name}=.* pass "):
        Alternating(**{name: value})
