"""What a result says of itself: its resolution, its light, and its methods."""

import json
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.chunked import chunk_cache
from bigcp.cli import main
from bigcp.errors import RunError
from bigcp.jobs.destination import Destination
from bigcp.jobs.stored import load_result
from bigcp.report import verdict
from bigcp.result import findings_of, light_of

SIGMA, BLUR = 3 / 2.35482, bigcp.Gaussian(fwhm=3)
SHARP = data.grass()[:128, :128] / 255


def recorded(noise, sharp=SHARP):
    values = ndimage.gaussian_filter(sharp, SIGMA)
    values += np.random.default_rng(0).normal(0, noise, sharp.shape)
    coords = {d: (d, 10.0 * np.arange(128), {"units": "m"}) for d in "yx"}
    return xr.DataArray(values.astype("f4"), coords, ("y", "x"))


@pytest.mark.parametrize("noise", [0.002, 0.01])
def test_the_resolution_is_that_of_a_slanted_edge(noise):
    y, x = np.indices(SHARP.shape)
    across = x - 64 - 0.09 * (y - 64)
    result = bigcp.deconvolve(recorded(noise), kernel=BLUR)
    edged = recorded(noise, SHARP + SHARP.std() * np.clip(across + 0.5, 0, 1))
    edge = (bigcp.deconvolve(edged, like=result).restored - result.restored).values
    near = abs(across) < 8
    bins = np.round(4 * across[near]).astype(int) + 32
    profile = np.bincount(bins, edge[near]) / np.bincount(bins)
    line, places = np.diff(profile), np.arange(64) / 4
    mtf = np.abs(np.exp(-2j * np.pi * np.outer([0.125, 0.25], places)) @ line) / line.sum()
    mtf /= np.sinc([0.125, 0.25])  # the edge was drawn with a pixel's width
    found = result.resolution.sel(axis="x")
    np.testing.assert_allclose(found.mtf_after.sel(frequency=[0.125, 0.25]), mtf, atol=0.12)
    fine = np.interp(np.arange(0, 15, 0.01), places[:-3], profile[4:] - profile[:-4])
    assert float(found.after) == pytest.approx(0.1 * (fine > fine.max() / 2).sum(), rel=0.15)
    assert (float(found.before), found.units) == (pytest.approx(30), "m")
    expected = np.exp(-2 * (np.pi * SIGMA * found.frequency) ** 2)
    np.testing.assert_allclose(found.mtf_before, expected, atol=1e-3)


def test_it_worsens_with_noise_and_smoothing_and_sets_the_verdict():
    channels = xr.concat([recorded(noise) for noise in (0.002, 0.01, 0.04, 0.1)], "channel")
    after = bigcp.deconvolve(channels, kernel=BLUR).resolution.after
    assert after.dims == ("channel", "axis") and (after.diff("channel") > 1).all()
    for smoothing, words in ((1, "(FWHM from 30 m to 2"), (100, "no sharper")):
        result = bigcp.deconvolve(recorded(0.01), kernel=BLUR, smoothing=smoothing)
        findings = findings_of(result)
        findings.notes.clear()
        channel = findings.channels[0]
        object.__setattr__(channel, "sensor", channel.sensor.assign(noise=1.0))
        assert words in verdict.sentence(findings, list(result._parts(10_000).values()))


def test_the_resolution_decodes_no_band_again(tmp_path, monkeypatch):
    cube = recorded(0.01).pad(y=64, x=64, mode="reflect").drop_vars(["y", "x"]).expand_dims(band=8)
    cube.rename("cube").chunk(band=1).to_zarr(tmp_path / "in.zarr", consolidated=False)
    decoded, keep = [], chunk_cache._cache.keep
    monkeypatch.setattr(chunk_cache._cache, "keep", lambda *a: (decoded.append(a[0]), keep(*a)))
    result = bigcp.deconvolve(tmp_path / "in.zarr", kernel=BLUR, out=tmp_path / "out.zarr")
    by_the_job = list(decoded)
    assert (result.resolution.after < 3).all()
    assert decoded == by_the_job != []


def test_beads_measure_light_along_all_three_axes():
    rng, spots = np.random.default_rng(0), np.zeros((14, 32, 32))
    spots[tuple(rng.integers(3, (11, 29, 29), (8, 3)).T)] = 1e4
    counts = 100.0 + rng.poisson(ndimage.gaussian_filter(spots, (1.5, SIGMA, SIGMA)) + 3)
    blur = bigcp.Gaussian({"z": 3.53, "y": 3, "x": 3})
    stack = xr.DataArray(counts, dims=("z", "y", "x"))
    result = bigcp.deconvolve(stack, kernel=blur, dark_level=100)
    found = result.resolution
    np.testing.assert_allclose(found.before, [3.53, 3, 3], rtol=1e-3)
    assert (found.after < 0.7 * found.before).all() and set(found.units.values) == {"samples"}
    (light,) = light_of(result)
    assert [light.before, light.after] == pytest.approx(
        [float((v - 100).sum()) for v in (stack, result.restored)]
    )
    for words in (
        "Richardson-Lucy",
        "dark level 100 (given)",
        bigcp.__version__,
        "Sanogo",
        "3.53 samples along z",
    ):
        assert words in result.methods
    assert f"weight {result.alpha:.4g} (estimated)" in result.methods
    assert "in a sample" in repr(bigcp.deconvolve(stack.chunk(), like=result))


@pytest.mark.parametrize("name", ["out.zarr", "out.npy"])
def test_light_and_clipping_are_counted_for_each_channel(tmp_path, capsys, name):
    spots = 250.0 * (np.random.default_rng(0).random((2, 40, 40)) > 0.97) * [[[0.1]], [[12]]] + 20
    pair = xr.DataArray(ndimage.gaussian_filter(spots, (0, 1, 1)), dims=("channel", "y", "x"))
    bigcp.save_volume(pair, tmp_path / "in.zarr")
    flags = ["--fwhm", "2.355", "--noise", "0.3", "--dark-level", "0", "--json"]
    assert (
        main(
            [
                "deconvolve",
                str(tmp_path / "in.zarr"),
                str(tmp_path / name),
                "--dtype",
                "uint8",
                *flags,
            ]
        )
        == 0
    )
    said = json.loads(capsys.readouterr().out)
    floats = bigcp.deconvolve(pair, like=tmp_path / name).restored
    outside = ((floats > 255.5) | (floats < -0.5)).sum(("y", "x")).values.tolist()
    assert [light["clipped"] for light in said["light"]] == outside and outside[1] > outside[0]
    totals = [[light[when] for light in said["light"]] for when in ("before", "after")]
    stored = bigcp.open_volume(tmp_path / name).values
    np.testing.assert_allclose(totals, [pair.sum(("y", "x")), stored.sum((1, 2))], rtol=0.01)
    assert [note[:26] for note in said["notes"] if "total light" in note] == [
        "Channel 1: The total light"
    ]
    assert load_result(tmp_path / name).notes[-3:] == said["notes"][-3:]


@pytest.mark.parametrize(
    "options", [{"kernel": BLUR}, {"method": bigcp.Alternating(max_iterations=1)}]
)
def test_the_light_of_many_blocks_counts_no_halo(tmp_path, options):
    stack = xr.concat([recorded(0.01)[:64, :64] * n for n in (1, 2, 3)], "z")
    stack = stack.where(np.arange(64) != 9)
    with dask.config.set({"bigcp.block-voxels": 3 * 32 * 32}):
        result = bigcp.deconvolve(stack, alpha=0.001, out=tmp_path / "out.zarr", **options)
    (light,) = light_of(result)
    assert result.restored.data.npartitions > 1 and light.voxels == stack.count()
    totals = [np.nansum(own, dtype=float) for own in (stack, result.restored)]
    assert [light.before, light.after] == pytest.approx(totals, rel=1e-6)


def test_a_job_begun_without_tallies_ends_without_totals(tmp_path, monkeypatch):
    def stop(*_):
        raise RunError("stopped")

    options = {"kernel": BLUR, "alpha": 0.001, "out": tmp_path / "out.zarr"}
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(Destination, "finish", stop)
        bigcp.deconvolve(recorded(0.01), **options)
    shutil.rmtree(tmp_path / "out.zarr.bigcp-work/tallies")
    result = bigcp.deconvolve(recorded(0.01), **options)
    assert light_of(result) == [None] and "resolution" in repr(result)


def test_a_result_is_shown_with_a_picture_and_prints_when_its_input_is_gone(tmp_path):
    np.save(tmp_path / "in.npy", recorded(0.01))
    shown, orphan = (bigcp.deconvolve(tmp_path / "in.npy", kernel=BLUR, alpha=0.001) for _ in "ab")
    assert "FWHM 3 samples before" in shown._repr_html_() and "image/png" in shown._repr_html_()
    (tmp_path / "in.npy").unlink()
    assert "alpha" in repr(orphan) and "<img" not in orphan._repr_html_()
