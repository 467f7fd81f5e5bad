"""Levels for each channel, smoothing, and one result's settings on another volume."""

import json
import shlex

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.cli import main
from bigcp.jobs.resume.ledger import differences
from bigcp.jobs.stored import load_result
from bigcp.result import findings_of

BLUR = bigcp.Gaussian(fwhm=2.4)
DEEP = bigcp.Gaussian(fwhm={"z": 2.4, "y": 2.4, "x": 2.4})


def picture(corner, noise=2.0, dims=("y", "x")):
    sharp = np.moveaxis(data.astronaut()[corner : corner + 48, 200:248], -1, 0) * 1.0
    values = ndimage.gaussian_filter(sharp, (0, 1.02, 1.02))
    values += np.random.default_rng(corner).normal(0, noise, values.shape)
    return xr.DataArray(values.astype("f4")[0 if len(dims) == 2 else ...], dims=dims)


def counts(brightness, seed=0):
    rng, spots = np.random.default_rng(seed), np.zeros((8, 32, 32))
    spots[tuple(rng.integers(2, (6, 30, 30), (8, 3)).T)] = brightness
    values = 100 + rng.poisson(ndimage.gaussian_filter(spots, 1.02) + 5)
    return xr.DataArray(values.astype("f4"), dims=("z", "y", "x"))


def roughness(result):
    return float(abs(result.restored.diff("x")).mean())


def test_each_channel_takes_its_own_levels():
    pair = xr.concat([picture(80), picture(140, 5)], "channel")
    both = bigcp.deconvolve(pair, kernel=BLUR, noise=[2, 5], alpha=np.array([0.2, 1.5]))
    alone = bigcp.deconvolve(pair[1], kernel=BLUR, noise=both.noise[1], alpha=1.5)
    np.testing.assert_allclose([both.noise, both.alpha], [[2, 5], [0.2, 1.5]])
    np.testing.assert_array_equal(both.restored[1], alone.restored)


def test_colours_with_unlike_weights_are_restored_apart():
    colours = picture(80, dims=("channel", "y", "x"))
    np.testing.assert_allclose(
        bigcp.deconvolve(colours, kernel=BLUR, alpha=[1, 2, 3]).alpha, [1, 2, 3]
    )


def test_smoothing_multiplies_the_weight_that_is_found():
    volume = picture(80)
    crisp, usual, soft = (bigcp.deconvolve(volume, kernel=BLUR, smoothing=s) for s in (0.4, 1, 3))
    assert [crisp.alpha, soft.alpha] == pytest.approx([0.4 * usual.alpha, 3 * usual.alpha])
    assert roughness(crisp) > roughness(usual) > roughness(soft)
    stated = bigcp.deconvolve(volume, kernel=BLUR, alpha=soft.alpha)
    np.testing.assert_allclose(soft.restored, stated.restored, atol=1e-2)


def test_smoothing_steers_the_papers_method_too():
    knobs = bigcp.Alternating(max_iterations=2, discrepancy_stop=False)
    usual, soft = (bigcp.deconvolve(picture(80), method=knobs, smoothing=s) for s in (1, 4))
    assert roughness(soft) < roughness(usual)


def test_light_stays_above_a_stated_dark_level():
    pair = xr.concat([counts(9000), counts(9000) - 300], "channel")
    result = bigcp.deconvolve(pair, kernel=DEEP, dark_level=[100, -185])
    assert 100 <= result.restored[0].min() < 105 and result.restored[1].min() >= -185.001
    assert [note[:9] for note in result.notes if "check dark_level" in note] == ["Channel 1"]
    with pytest.raises(ValueError, match="above the brightest value"):
        bigcp.deconvolve(pair[0], kernel=DEEP, dark_level=1e6)
    plain = bigcp.deconvolve(picture(80), kernel=BLUR, dark_level=3)
    assert any("dark_level does not change" in note for note in plain.notes)


@pytest.mark.parametrize(
    ("volume", "kernel"),
    [
        (counts(9000), DEEP),
        (picture(80, dims=("channel", "y", "x")), BLUR),
        (picture(80, dims=("band", "y", "x")) * [[[1]], [[4]], [[9]]], bigcp.Gaussian([2, 2.4, 3])),
    ],
    ids=["light", "colour", "cube"],
)
def test_like_repeats_a_result_from_its_file(tmp_path, volume, kernel):
    first = bigcp.deconvolve(volume, kernel=kernel, smoothing=2, out=tmp_path / "first.npy")
    again = bigcp.deconvolve(volume, like=tmp_path / "first.npy")
    np.testing.assert_allclose(again.restored, first.restored, rtol=1e-5, atol=1e-3)
    assert bigcp.restore(volume, tmp_path / "first.npy").shape == volume.shape


def test_like_gives_the_same_specimen_the_same_values_in_any_company():
    control = counts(3000)
    treated = xr.concat([control, counts(60_000, 1) + 40], "x")
    first = bigcp.deconvolve(control, kernel=DEEP)
    alike, own = (bigcp.deconvolve(treated, **how) for how in ({"like": first}, {"kernel": first}))
    assert (alike.alpha, alike.noise, alike.history) == (first.alpha, first.noise, first.history)
    gaps = [float(abs(r.restored[..., :16] - first.restored[..., :16]).max()) for r in (alike, own)]
    assert gaps[0] < 0.02 * first.restored.max() and gaps[0] < gaps[1] / 3


def test_like_still_learns_the_new_volumes_mask():
    first, masked = bigcp.deconvolve(picture(80), kernel=BLUR), picture(140, 12)
    masked[:, :12] = -999
    result = bigcp.deconvolve(masked, like=first)
    assert (result.restored[:, :12] == -999).all() and result.restored[:, 12:].min() > -300
    assert any("times as noisy" in note for note in result.notes)


def test_what_like_cannot_do_is_refused(tmp_path):
    def sized(volume, step):
        return volume.assign_coords(x=("x", step * np.arange(48), {"units": "um"}))

    pair = sized(xr.concat([picture(80)] * 2, "channel"), 1).assign_coords(channel=["a", "b"])
    first = bigcp.deconvolve(pair, kernel=BLUR, noise=2, alpha=1)
    bigcp.save_volume(pair, tmp_path / "raw.zarr")
    for volume, options, said in [
        (pair[0], {}, "2 channels and the volume 1"),
        (pair[::-1], {}, "its channels are"),
        (sized(pair, 2), {}, "1 µm along x and the volume's 2 µm"),
        (pair.expand_dims(time=3), {}, "would be along time"),
        (pair, {"alpha": 2}, "alpha cannot be given with it"),
        (pair, {"like": first.kernel}, "not a CPKernel"),
        (pair, {"like": tmp_path / "raw.zarr"}, "no finished result"),
        (pair, {"like": tmp_path / "none.zarr"}, "does not exist"),
        (pair, {"like": None, "noise": [1, 2, 3]}, "3 values and the volume 2 channels"),
        (pair, {"like": None, "dark_level": [1, np.nan]}, "dark_level=nan"),
        (pair, {"smoothing": 0}, "smoothing=0 cannot"),
    ]:
        with pytest.raises(ValueError, match=said):
            bigcp.deconvolve(volume, **{"like": first, **options}, out=tmp_path / "out.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["raw.zarr"]


def test_the_flags_and_the_command_that_repeats_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bigcp.save_volume(xr.concat([picture(80), picture(140)], "channel"), "in.zarr")

    def run(words):
        assert main([*words, "--json", "--quiet", "--overwrite"]) == 0
        return json.loads(capsys.readouterr().out)

    flags = "--fwhm y=2.4,x=2/2.4 --noise 2/3 --alpha 1,2 --smoothing 0.5 --dark-level 0"
    first = run(f"deconvolve in.zarr a.zarr {flags}".split())
    assert first["alpha"] == pytest.approx([0.5, 1]) and first["noise"] == pytest.approx([2, 3])
    like = run(["deconvolve", "in.zarr", "b.zarr", "--like", "a.zarr"])
    for name, before in (("a.zarr", first), ("b.zarr", like)):
        again = run(shlex.split(findings_of(load_result(name)).command)[1:])
        assert all(again[key] == before[key] == first[key] for key in ("alpha", "noise", "kernel"))
    assert main(["deconvolve", "in.zarr", "a.zarr", "--like", "a.zarr", "--overwrite"]) == 2


def test_a_job_from_before_these_options_resumes_only_without_them():
    stored, usual = {"settings": {}, "input": {}}, {"smoothing": 1.0, "like": None}
    assert not list(differences(stored, {"settings": usual, "input": {}}))
    assert list(
        differences(stored, {"settings": {"smoothing": 2.0, "like": "a"}, "input": {}})
    ) == [
        "smoothing was 1.0 and is now 2.0",
        "like differs",
    ]
