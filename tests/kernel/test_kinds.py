"""Each channel's kind of microscope, from the file to the PSF; and a PSF's scale of light."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import ndimage

import bigcp
from bigcp import Optics
from bigcp.errors import RunError
from bigcp.jobs.channels import Work
from bigcp.jobs.destination import Destination
from bigcp.jobs.request import Request
from bigcp.kernel import terms_of

SIZES = {"PhysicalSizeX": 0.15, "PhysicalSizeY": 0.15, "PhysicalSizeZ": 0.5}
GREEN = {"EmissionWavelength": 520}


def opened(folder, *channels, values=None):
    if values is None:
        values = np.zeros((5, len(channels), 15, 15), "f4")
        values[2, :, 7, 7] = 1
    said = {"axes": "ZCYX", "Channel": list(channels), **SIZES}
    tifffile.imwrite(folder / "in.ome.tif", values, photometric="minisblack", metadata=said)
    return bigcp.open_volume(folder / "in.ome.tif")


def psf(volume, **optics):
    return bigcp.blur(volume, Optics(na=1.0, **optics)).compute()


def test_each_channel_has_its_own_kind_and_keeps_it(tmp_path):
    modes = ("SpinningDiskConfocal", "WideField")
    volume = opened(
        tmp_path, *({"AcquisitionMode": m, **GREEN} for m in modes), {"ContrastMethod": "DIC"}
    )
    assert volume.coords["microscope"].values.tolist() == ["confocal", "widefield", "transmitted"]
    blurred, plain = psf(volume), volume.isel(channel=0, drop=True)
    for n, confocal in enumerate((True, False)):
        np.testing.assert_array_equal(
            blurred[:, n], psf(plain, confocal=confocal, wavelength_nm=520)
        )
    np.testing.assert_array_equal(psf(volume, confocal=True, wavelength_nm=[500, 600])[:, 2], plain)
    volume.encoding.clear()
    bigcp.save_volume(volume, tmp_path / "out.ome.tif")
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        assert 'AcquisitionMode="BrightField"' in file.ome_metadata


def test_a_two_photon_psf_is_the_square_of_its_lasers(tmp_path):
    said = {"AcquisitionMode": "MultiPhotonMicroscopy", "ExcitationWavelength": 920}
    volume = opened(tmp_path, said)
    bare = xr.DataArray(volume.values, dims=volume.dims)

    def kernel(volume, **optics):
        request = Request(Optics(na=1.0, voxel_nm=(400, 60, 60), **optics))
        dense = Work.of(volume, request).kernel.to_xarray()
        return dense / dense.max()

    used, laser = kernel(volume), kernel(volume, confocal=False, wavelength_nm=920)
    assert abs(used - laser**2).max() < 0.02 < abs(used - laser).max()
    for nm in (920, 920 / 1.8):
        assert abs(kernel(bare, two_photon=True, wavelength_nm=nm) - used).max() < 1e-6
    with pytest.raises(ValueError, match="pass one"):
        Optics(confocal=True, two_photon=True)


@pytest.mark.parametrize(
    ("mode", "name"),
    [("SPIM", "light-sheet"), ("STED", "STED"), ("BrightField", "only transmitted")],
)
def test_other_kinds_are_refused_unless_a_model_is_stated(tmp_path, mode, name):
    volume = opened(tmp_path, {"AcquisitionMode": mode, **GREEN})
    with pytest.raises(ValueError, match=f"{name}.*confocal=False"):
        psf(volume)
    assert psf(volume, confocal=False).max() < 0.5


def spots(channels):
    rng = np.random.default_rng(0)
    light = ndimage.gaussian_filter(3e3 * (rng.random((5, channels, 16, 16)) > 0.98), (1, 0, 1, 1))
    return rng.poisson(light + 5).astype("f4")


def test_transmitted_light_is_left_as_it_is_and_an_earlier_job_resumes(tmp_path, monkeypatch):
    modes = ("SpinningDiskConfocal", "BrightField")
    volume = opened(tmp_path, *({"AcquisitionMode": m, **GREEN} for m in modes), values=spots(2))
    result = bigcp.deconvolve(volume, kernel=Optics(na=1.0), out=tmp_path / "new.zarr")
    np.testing.assert_array_equal(result.restored[:, 1], volume[:, 1])
    assert result.restored[:, 0].max() > volume[:, 0].max()
    assert "In channel 1, the values were left unchanged" in result.methods

    def stop(*_):
        raise RunError("stopped")

    options = {"kernel": Optics(na=1.0, confocal=True), "out": tmp_path / "old.zarr"}
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(Destination, "finish", stop)
        bigcp.deconvolve(volume.drop_vars("microscope"), **options)  # as it used to be read
    assert (bigcp.deconvolve(volume, **options).alpha > 0).all()


def test_a_psfs_scale_of_light_travels_with_it(tmp_path):
    light = np.zeros((8, 32, 32))
    light[4, 8::15, 8::15] = 2e4
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1) + 5)
    stack = xr.DataArray(counts, dims=("z", "y", "x"))
    usual = bigcp.deconvolve(stack, kernel=bigcp.Gaussian(dict.fromkeys("zyx", 2.3)), dark_level=0)
    halved = bigcp.CPKernel._of(replace(terms_of(usual.kernel), kept=(0.5,)))
    halved.save(tmp_path / "kernel.json")
    first = bigcp.deconvolve(
        stack, kernel=tmp_path / "kernel.json", dark_level=0, out=tmp_path / "a.zarr"
    )
    for kernel in (first.kernel.to_xarray(), tmp_path / "a.zarr"):
        again = bigcp.deconvolve(stack, kernel=kernel, dark_level=0)
        assert float(again.restored.sum() / usual.restored.sum()) == pytest.approx(0.5, rel=0.02)
    assert any("total light is 0.5" in note for note in again.notes)
