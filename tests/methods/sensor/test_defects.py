"""Spikes, hot pixels, dead elements, saturation, stripes, and whatever else no kernel explains."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bigcp


def scattered(shape, share, along=()):
    sides = [1 if axis in along else n for axis, n in enumerate(shape)]
    return np.broadcast_to(np.random.default_rng(5).random(sides) < share, shape)


@pytest.mark.parametrize(
    ("scene", "share", "along"), [("stack", 5e-4, (0,)), ("video", 1e-3, ()), ("cube", 5e-4, ())]
)
def test_spikes_and_hot_pixels_cost_nothing_blind(shot, scene, share, along):
    taken = shot(scene)
    noisy = taken.noisy(0.01)
    hit = scattered(noisy.shape, share, along)
    heights = np.random.default_rng(6).uniform(0.4, 3, (1, *noisy.shape[1:]))
    result = bigcp.deconvolve(noisy + hit * heights)
    assert taken.psnr(result.restored) > taken.psnr(bigcp.deconvolve(noisy).restored) - 0.5
    assert float(result.sensor.defective) == pytest.approx(hit.mean(), rel=0.1)


def test_dense_salt_and_pepper_is_filled(shot):
    taken = shot("video", width=0)
    noisy = taken.noisy(0.01)
    hit = scattered(noisy.shape, 0.04)
    salt = np.random.default_rng(1).choice([-0.5, 1.5], noisy.shape)
    restored = taken.given(noisy.where(~hit, salt)).restored
    assert abs(restored - taken.truth).values[hit].mean() < 0.04


@pytest.mark.parametrize("value", [0.0, 0.37])
def test_dead_elements_are_filled_from_the_other_bands(shot, value):
    taken = shot("cube")
    noisy = taken.noisy(0.005)
    dead = scattered(noisy.shape, 0.005, along=(1,))
    result = taken.given(noisy.where(~dead, value))
    assert result.sensor.dead_elements == dead[:, 0].sum()
    assert taken.psnr(result.restored, dead) > taken.psnr(taken.given(noisy).restored, dead) - 1


def test_saturation_is_a_lower_bound(shot):
    taken = shot("stack")
    noisy = taken.noisy(0.005)
    ceiling = float(noisy.quantile(0.95))
    full = (noisy >= ceiling).values
    result = taken.given(noisy.clip(max=ceiling))
    assert float(result.sensor.saturated) == pytest.approx(0.05, abs=0.005)
    assert result.restored.values[full].mean() > ceiling + 0.02
    assert taken.psnr(result.restored, ~full) > taken.psnr(taken.given(noisy).restored, ~full) - 0.5


@pytest.mark.parametrize("width", [(0, 0.6, 0.6), (1.2, 1.3, 1.3)])
def test_point_sources_are_no_defects(width):
    rng, points = np.random.default_rng(0), np.zeros((16, 64, 64))
    points[tuple(rng.integers(points.shape, size=(30, 3)).T)] = rng.uniform(500, 5000, 30)
    stars = ndimage.gaussian_filter(points, width) + rng.normal(100, 1, points.shape)
    assert bigcp.deconvolve(stars, kernel=np.ones((1, 1, 1))).sensor.defective == 0


def test_a_moving_glint_and_a_rare_material_are_no_defects(shot):
    video, cube = shot("video", width=0), shot("cube", width=0)
    frames, bands = video.noisy(0.005), cube.noisy(0.005)
    frames.values[3:6, 20, 30] += 1
    bands.values[:, 20, 30] += 0.5 + 0.2 * np.sin(np.arange(32) / 3)
    for taken, volume in ((video, frames), (cube, bands)):
        restored = taken.given(volume).restored
        assert abs(restored - volume)[:, 20, 30].max() < 0.03


@pytest.mark.parametrize(("scene", "axis"), [("cube", 2), ("cube", 1), ("video", 2)])
def test_stripes_are_removed(shot, scene, axis):
    taken = shot(scene)
    noisy = taken.noisy(0.003)
    sides = [len(noisy) if scene == "cube" else 1, 1, 1]
    sides[axis] = noisy.shape[axis]
    stripes = np.random.default_rng(7).normal(0, 0.01, sides)
    result = taken.given(noisy + stripes)
    assert float(np.sqrt((result.sensor.stripes**2).mean())) == pytest.approx(0.01, rel=0.3)
    assert taken.psnr(result.restored) > taken.psnr(taken.given(noisy).restored) - 1.5
    assert not taken.given(noisy).sensor.stripes.any()


@pytest.mark.parametrize("axis", [1, 2])
def test_stripes_that_change_with_each_frame(shot, axis):
    taken = shot("video")
    noisy = taken.noisy(0.003)
    sides = [n if other in (0, axis) else 1 for other, n in enumerate(noisy.shape)]
    striped = noisy + np.random.default_rng(7).normal(0, 0.015, sides)
    result = taken.given(striped)
    assert float(result.sensor.stripes) == pytest.approx(0.015, rel=0.3)
    assert taken.psnr(result.restored) > taken.psnr(striped) + 2
    kept = taken.given(striped, keep_defects=True).restored - result.restored
    assert np.corrcoef(kept.values.ravel(), (striped - noisy).values.ravel())[0, 1] > 0.75


def test_a_road_along_the_columns_is_no_stripe(shot):
    taken = shot("cube", width=0)
    noisy = taken.noisy(0.005)
    noisy[:, :, 40:42] = noisy[:, :, 40:42] * 0.6 + 0.1
    restored = taken.given(noisy).restored
    assert abs((restored - noisy)[:, :, 40:42].mean("y")).max() < 0.01


def test_defects_can_be_kept(shot):
    taken = shot("cube")
    stripes = np.random.default_rng(7).normal(0, 0.01, (32, 1, 80))
    hit = scattered(taken.clean.shape, 5e-4) | scattered(taken.clean.shape, 0.003, along=(1,))
    recorded = (taken.noisy(0.003) + stripes).where(~hit, 2.0)
    mended, kept = taken.given(recorded), taken.given(recorded, keep_defects=True)
    assert (kept.restored.values[hit] == 2).all()
    assert mended.restored.max() < 1.2
    left = (kept.restored - mended.restored).where(~hit).median("y").values
    assert np.nanstd(left - stripes[:, 0]) < 0.005
    assert (mended.sensor.mended, kept.sensor.mended) == (True, False)
    assert "kept as they were" in " ".join(kept.notes)
    with pytest.raises(ValueError, match="keep_defects='no'"):
        bigcp.deconvolve(recorded, keep_defects="no")


def test_a_caption_does_not_ring(shot):
    taken = shot("video")
    noisy = taken.noisy(0.005)
    letters = np.zeros(noisy.shape, bool)
    letters[:, 60:70, 20:50] = np.kron(
        np.random.default_rng(0).random((5, 15)) < 0.5, np.ones((2, 2))
    )
    captioned = noisy.where(~letters, 1 + noisy - taken.clean)
    result = taken.given(captioned)
    near = ndimage.binary_dilation(letters, np.ones((1, 13, 13))) & ~letters
    assert abs(result.restored - captioned).values[letters].max() < 0.1
    assert taken.psnr(result.restored, near) > taken.psnr(captioned, near) - 0.1
    far = ~near & ~letters
    assert taken.psnr(result.restored, far) > taken.psnr(taken.given(noisy).restored, far) - 0.3


def test_small_saturated_clouds_are_no_stuck_voxels(shot):
    noisy = shot("stack", width=0).noisy(0.01).clip(max=1.5)
    clouds = ndimage.binary_dilation(scattered(noisy.shape, 2e-3), np.ones((1, 2, 3)))
    result = bigcp.deconvolve(noisy.where(~clouds, 1.5))
    assert result.restored.values[clouds].mean() > 1.4


def test_a_scanners_rim_of_zeros_is_no_dead_line(shot):
    noisy = shot("stack").noisy(0.01)
    noisy[:, [0, -1]] = 0
    result = bigcp.deconvolve(noisy)
    assert int(result.sensor.dead_elements) == 0
    assert (result.restored[:, [0, -1]] == 0).all()


def test_a_bright_saturated_object_does_not_spoil_its_surroundings(specimen):
    truth, rng = 1000 * specimen[0] + 100, np.random.default_rng(0)
    for z, y, x in rng.integers(2, (14, 70, 70), (6, 3)):
        truth[z : z + 4, y : y + 5, x : x + 5] = 30000
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 5), 1.4, mode="constant")
    seen = rng.normal(ndimage.convolve(truth, psf), 10).clip(0, 4095).round()
    restored = bigcp.deconvolve(truth.copy(data=seen.astype("u2")), kernel=psf).restored
    around = (seen < 4095) & (truth.values < 30000)
    assert np.std((restored - truth).values[around]) < np.std((seen - truth.values)[around])


@pytest.mark.parametrize(
    ("first_dim", "options"),
    [("time", {"support": 1}), ("z", {"support": 1}), ("time", {"kernel": bigcp.Gaussian(1.5)})],
)
def test_a_faint_satellite_stays_and_the_stars_are_steady(first_dim, options):
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:96, :96]

    def spot(row, column):
        return np.exp(-((y - row) ** 2 + (x - column) ** 2) / 1.3)

    sky = 30 + sum(rng.uniform(20, 120) * spot(*rng.uniform(0, 96, 2)) for _ in range(30))
    track = np.array([spot(10 + 4.3 * n, 8 + 5.1 * n) for n in range(16)])
    seen = xr.DataArray(rng.normal(sky + 25 * track, 4), dims=(first_dim, "y", "x"))
    restored = bigcp.deconvolve(seen, **options).restored.values
    moving = ndimage.gaussian_filter(restored - np.median(restored, 0), (0, 0.8, 0.8))
    assert sum(at.flat[frame.argmax()] > 0.1 for at, frame in zip(track, moving, strict=True)) > 13
    light = (ndimage.uniform_filter(v, (1, 5, 5))[:, sky > 80] for v in (restored, seen.values))
    after, before = (stars.std(axis=0).mean() for stars in light)
    assert after < 1.5 * before
