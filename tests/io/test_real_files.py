"""Other people's files, each against its format's own library."""

import av
import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
import zarr
from av.video.reformatter import Interpolation

from bigcp import io
from bigcp.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def by_gdal(path, name):
    with rasterio.open(path) as raster:
        return raster.read(masked=True).astype(float).filled(np.nan)


def by_netcdf4(path, name):
    with netCDF4.Dataset(path) as file:
        return file[name][:].filled(np.nan)


def by_h5py(path, name):
    with h5py.File(path) as file:
        return file[name][...].T


def by_pyav(path, name):
    with av.open(str(path)) as container:
        flags = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
        frames = container.decode(video=0)
        return [frame.to_ndarray(format="rgb24", interpolation=flags) for frame in frames]


def by_zarr(path, name):
    first = zarr.open(path, mode="r")["0"]
    return first["0"] if isinstance(first, zarr.Group) else first


LIBRARIES = {
    "formats/envi/*": by_gdal,
    "formats/geotiff/*": by_gdal,
    "formats/netcdf/*": by_netcdf4,
    "formats/mat73/*": by_h5py,
    "formats/video/*": by_pyav,
    "formats/ome-zarr*/*": by_zarr,
    "formats/xarray*/*": lambda path, name: xr.open_zarr(path, consolidated=False)[name],
    "formats/nifti/*": lambda path, name: nibabel.load(path).get_fdata(),
    "formats/*-tiff/*": lambda path, name: tifffile.imread(path),
    "microscopy/*": lambda path, name: tifffile.imread(path),
    "volumes/*.mat": lambda path, name: scipy.io.loadmat(path)[name],
    "volumes/*.npy": lambda path, name: np.load(path),
}


@pytest.mark.parametrize("pattern", LIBRARIES)
def test_each_opens_rightly_or_names_the_flag(shared, part, pattern):
    paths = [path for path in shared.glob(pattern) if path.suffix not in (".txt", ".hdr")]
    assert paths
    for path in paths:
        try:
            volume = io.open_volume(path)
        except InputError as error:
            volume = io.open_volume(path, variable=str(error).split("--variable ")[1].split()[0])
        expected = LIBRARIES[pattern](path, volume.name)
        assert volume.shape == np.shape(expected)
        span = slice(-3, None) if volume.size > 5e6 else slice(None)
        np.testing.assert_allclose(part(volume, span), expected[span], rtol=1e-6, err_msg=str(path))
