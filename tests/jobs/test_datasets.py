"""Several variables on one grid, with flags and labels beside them."""

import json
import shlex

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp
from bigcp.cli import main
from bigcp.io.dataset.roles import grids
from bigcp.jobs.stored import load_result
from bigcp.result import facts_of, findings_of

BANDS, BLUR = ["B2", "B3", "B10"], bigcp.Gaussian(fwhm="24 m")
SHARP = np.moveaxis(data.astronaut()[80:120, 190:238], -1, 0) / 500
PACKED = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -9999}


@pytest.fixture
def scene():
    rng, grid = np.random.default_rng(0), ("y", "x")
    seen = ndimage.gaussian_filter(SHARP, (0, 1.02, 1.02)) + rng.normal(0, 0.002, SHARP.shape)
    seen[1, 3, 4] = np.nan
    about = {"units": "1", "grid_mapping": "crs"}
    scene = xr.Dataset(
        {
            name: (grid, band.astype("f4"), about, PACKED)
            for name, band in zip(BANDS, seen, strict=True)
        },
        {
            d: (d, 10.0 * np.arange(n), {"units": "m"})
            for d, n in zip(grid, SHARP.shape[1:], strict=True)
        },
        {"title": "a scene"},
    )
    scene["B3"] = scene.B3.T
    scene.coords["lat"], scene.coords["time"] = (
        (grid, rng.random((40, 48))),
        np.datetime64("2024-05-01", "ns"),
    )
    return scene.assign(
        cloud=(grid, rng.integers(0, 4, (40, 48), "u1"), {"flag_values": np.arange(4, dtype="u1")}),
        sza=(grid, rng.random((40, 48)).round(3), {}, PACKED),
        B1=(("y60", "x60"), rng.random((6, 8))),
        crs=((), 0, {"grid_mapping_name": "transverse_mercator"}),
        source=("step", ["L1", "L2A"]),
    )


def check(restored, scene):
    xr.testing.assert_identical(restored.drop_vars(BANDS), scene.drop_vars(BANDS))
    for name, sharp in zip(BANDS, SHARP, strict=True):
        before, after = (
            np.nanstd(own[name].transpose("y", "x") - sharp) for own in (scene, restored)
        )
        assert after < 0.8 * before
        assert (restored[name].dims, restored[name].attrs) == (scene[name].dims, scene[name].attrs)
    assert restored.B3.isnull().sum() == 1


def test_bands_are_restored_together_and_the_rest_passes_through(scene, tmp_path):
    result = scene.bigcp.deconvolve(kernel=BLUR)
    check(result.restored, scene)
    cube = bigcp.deconvolve(scene[BANDS].to_dataarray("band"), kernel=BLUR).restored
    np.testing.assert_array_equal(result.restored.B10, cube[2])
    assert list(result.restored) == list(scene) and not result.restored.chunks
    assert "together, as bands: B2, B3 and B10" in result.notes[0] and "B1." in result.notes[2]
    lazy = bigcp.restore(scene.chunk(), result)
    assert lazy.B2.chunks and isinstance(bigcp.blur(scene, BLUR), xr.Dataset)
    bigcp.save_volume(lazy, tmp_path / "saved.nc")
    with xr.open_dataset(tmp_path / "saved.nc") as saved:
        xr.testing.assert_allclose(saved, result.restored, atol=1e-4)


def test_an_overshoot_is_not_wrapped_around_when_it_is_saved(tmp_path):
    square = np.pad(np.random.default_rng(0).integers(230, 250, (12, 12), "u1"), 10, "constant")
    square += np.random.default_rng(1).integers(0, 4, square.shape, "u1")
    xr.Dataset(dict.fromkeys("ab", (("y", "x"), square))).to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc") as scene:
        options = {"kernel": bigcp.Gaussian(2), "noise": 1, "alpha": 0.1}
        restored = bigcp.deconvolve(scene, **options).restored.compute()
    assert restored.a.max() > 260
    restored.to_netcdf(tmp_path / "floats.nc")
    bigcp.save_volume(restored, tmp_path / "bytes.nc", dtype="same")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "floats.nc").a, restored.a)
    stored = xr.load_dataset(tmp_path / "bytes.nc").a
    np.testing.assert_array_equal(stored, restored.a.round().clip(0, 255).astype("u1"), strict=True)


def test_unlike_quantities_and_levels_of_their_own_make_channels(scene):
    stated = bigcp.deconvolve(scene, kernel=BLUR, noise=0.002, alpha=[1e-4, 2e-4, 3e-4])
    assert float(stated.alpha.sel(channel="B10")) == pytest.approx(3e-4)
    assert "B10, " in dict(facts_of(stated))["light"]
    xr.testing.assert_allclose(bigcp.deconvolve(scene, like=stated).restored, stated.restored)
    mixed = scene[["B2"]].assign(heat=(300 + 1e4 * scene.B10).assign_attrs(units="K"))
    noise = bigcp.estimate_noise(mixed)
    assert noise.sel(channel="heat") > 1000 * noise.sel(channel="B2")


@pytest.mark.parametrize(
    ("source", "out"),
    [("in.nc", "out.zarr"), ("old.nc", "out.nc"), ("2.zarr", "out.zarr"), ("3.zarr", "out.nc")],
)
@pytest.mark.filterwarnings("ignore")
def test_files_go_the_same_way(scene, tmp_path, monkeypatch, capsys, source, out):
    monkeypatch.chdir(tmp_path)
    if source.endswith(".zarr"):
        scene.to_zarr(source, zarr_format=int(source[0]))
    else:
        scene.to_netcdf(source, format="NETCDF4" if source == "in.nc" else "NETCDF3_64BIT")
    flags = ["--fwhm", "2.4", "--dtype", "same", "--json"]
    assert main(["deconvolve", source, out, *flags]) == 0
    first = json.loads(capsys.readouterr().out)
    with xr.open_dataset(out) as restored, xr.open_dataset(source) as given:
        del restored.attrs["bigcp"]
        check(restored, given)
        assert {restored[name].encoding["dtype"] for name in ("B2", "sza")} == {np.dtype("int16")}
        result = load_result(out)
        xr.testing.assert_allclose(result.restored, restored)
    assert not list(tmp_path.glob("*.bigcp*"))
    assert main([*shlex.split(findings_of(result).command)[1:], "--overwrite", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["alpha"] == first["alpha"]


def test_groups_are_kept_and_one_variable_can_still_be_chosen(scene, tmp_path, capsys):
    source, out = str(tmp_path / "in.nc"), str(tmp_path / "out.nc")
    scene.B2.attrs["valid_range"] = np.int16([0, 1e4 * scene.B2.max() + 1])
    tree = {"/": scene[["crs", "y", "x"]], "data": scene[BANDS], "meta/flags": scene[["cloud"]]}
    xr.DataTree.from_dict(tree).to_netcdf(source)
    assert list(bigcp.deconvolve(source, kernel=BLUR, out=out).restored) == BANDS
    with netCDF4.Dataset(out) as file:
        np.testing.assert_array_equal(file["meta/flags/cloud"][:], scene.cloud)
        assert file["data/B2"][:].max() > scene.B2.max() and not np.ma.is_masked(file["data/B2"][:])
    tif = [source, str(tmp_path / "one.tif"), "--fwhm", "2.4"]
    assert main(["deconvolve", *tif]) == 2 and "--variable data/B2" in capsys.readouterr().err
    assert main(["deconvolve", *tif, "--variable", "data/B2"]) == 0
    assert bigcp.open_volume(tif[1]).size == 40 * 48


@pytest.mark.parametrize(
    ("name", "dtype", "attrs", "is_band"),
    [
        ("nir", "u2", {}, True),
        ("latent_heat", "u2", {}, True),
        *((name, "u2", {}, False) for name in ("QA_PIXEL", "SCL", "l2_flags", "cloudMask", "QA60")),
        ("other", "u1", {}, False),
        ("other", "u2", {"flag_masks": [1, 2]}, False),
        ("other", "u2", {"standard_name": "solar_zenith_angle"}, False),
        ("spread", "u2", {}, False),
        ("other", bool, {}, False),
    ],
)
def test_what_is_taken_for_a_band(name, dtype, attrs, is_band):
    plane = xr.DataArray(np.zeros((4, 4), "u2"), dims=("y", "x"))
    red = plane.assign_attrs(ancillary_variables="spread")
    dataset = xr.Dataset({"red": red, name: plane.astype(dtype).assign_attrs(attrs)})
    assert grids(dataset) == [["red", name] if is_band else ["red"]]
