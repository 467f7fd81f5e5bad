import numpy as np
import pytest
from scipy import special

from bigcp.numerics.psf.diffraction import Lens
from bigcp.numerics.psf.microscope import Microscope


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs / theirs.sum()) / np.linalg.norm(ours)


def test_a_weak_lens_gives_airys_pattern():
    psf = Lens(0.1, 500, 1, 1).psf((0, 100, 100), (0, 0, 60))[0, 0, 61:]
    v = 2 * np.pi * 0.1 / 500 * 100 * np.arange(1, 61)
    airy = (2 * special.j1(v) / v) ** 2
    np.testing.assert_allclose(psf / psf[0], airy / airy[0], atol=0.01)


@pytest.mark.parametrize(("na", "index"), [(1.4, 1.515), (1.1, 1.333), (0.75, 1.0)])
def test_the_widefield_psf_is_that_of_psfmodels(na, index):
    psfmodels = pytest.importorskip("psfmodels")
    params = {"NA": na, "ni": index, "ni0": index, "ns": index}
    theirs = psfmodels.vectorial_psf_centered(11, dz=0.2, nx=21, dxy=0.08, wvl=0.52, params=params)
    assert distance(Lens(na, 520, index, index).psf((200, 80, 80), (5, 10, 10)), theirs) < 0.01


def test_the_aberration_at_depth_is_that_of_psfmodels():
    psfmodels = pytest.importorskip("psfmodels")
    params = {"NA": 1.25, "ni": 1.515, "ni0": 1.515, "ns": 1.36}

    def theirs(z, side):
        return psfmodels.vectorial_psf(z, nx=side, dxy=0.08, pz=15.0, wvl=0.52, params=params)

    scan = np.arange(10, 22, 0.02)
    planes = scan[theirs(scan, 1).argmax()] + 0.2 * np.arange(-8, 9)
    lens = Lens(1.25, 520, 1.515, 1.36)
    deep, shallow = (lens.psf((200, 80, 80), (8, 10, 10), depth) for depth in (15000, 0))
    expected = theirs(planes, 21)
    assert distance(deep, expected) < 0.05 < 0.3 < distance(shallow, expected)


def test_a_confocal_psf_is_the_product_of_two():
    fine = (100, 10, 10), (4, 0, 30)
    product = np.prod([Lens(1.2, nm, 1.33, 1.33).psf(*fine) for nm in (488, 520)], axis=0)
    assert distance(Lens(1.2, 520, 1.33, 1.33, 488).psf(*fine), product) < 0.01


@pytest.mark.parametrize(("sample", "varies"), [(1.515, False), (1.33, True)])
def test_only_a_mismatch_needs_several_psfs_and_each_peaks_at_lag_zero(sample, varies):
    microscope = Microscope(Lens(1.3, 520, 1.515, sample, 488), (300, 120, 120))
    psfs = [kernel.dense() for kernel in microscope.kernels((20, 64, 64), 1.5)]
    assert (len(psfs) > 1) == varies
    assert {psf.argmax() for psf in psfs} == {psfs[0].size // 2}
    assert (np.diff([psf.max() for psf in psfs]) < 0).all()
