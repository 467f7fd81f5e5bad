"""The table of formats, and which of them a file is.

A format's reader has ``read(file, variable)``. Its writer has ``check(volume, target)`` and
``write(volume, target)``, and its reader then has ``read_record(file)`` too.
"""

import importlib
import importlib.util
import re
import zlib
from dataclasses import dataclass
from types import ModuleType

import xarray as xr

from bigcp.errors import InputError
from bigcp.io import geo
from bigcp.io.formats.envi import files as envi_files
from bigcp.io.formats.envi import header as envi_header
from bigcp.io.formats.zarr import read as zarr_read
from bigcp.location import Location

HEAD_BYTES = 4104


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    magic: bytes | None  # a pattern for the first bytes
    reader: str
    writer: str | None = None
    extra: str | None = None
    needs: tuple[str, ...] = ()

    def load(self, module: str) -> ModuleType:
        require(self.name, self.extra, self.needs)
        return importlib.import_module(f"bigcp.io.formats.{module}")


_HDF5 = rb"(.{512}|.{1024}|.{2048}|.{4096})?\x89HDF\r\n\x1a\n"
_NIFTI = rb".{344}n[+i]1\0|.{4}n[+i]2\0|(\x5c\x01\0\0|\0\0\x01\x5c).{344}\Z"
_VIDEO = rb".{4}(ftyp|moov|mdat)|RIFF.{4}AVI |\x1a\x45\xdf\xa3|GIF8[79]a|YUV4MPEG2|FLV\x01|OggS"
_VIDEO += rb"|\0\0\x01\xba|\x30\x26\xb2\x75|\x06\x0e\x2b\x34|(.{4})?G.{187,191}G.{187,191}G"
_VIDEOS = (".mp4", ".m4v", ".mov", ".mkv", ".avi", ".webm")
_PICTURE = rb"\x89PNG\r\n|\xff\xd8\xff|BM.{4}\0{4}"
_TIFFS = (".tif", ".tiff", ".btf", ".tf8")

ZARR = Format("zarr", (".zarr",), None, "zarr.read", "zarr.write")
NPY = Format("NumPy", (".npy",), rb"\x93NUMPY", "npy", "npy")
TIFF = Format(
    "TIFF", _TIFFS, rb"II[*+]\0|MM\0[*+]", "tiff.read", "tiff.write", "tiff", ("tifffile",)
)
GEOTIFF = Format("GeoTIFF", (), None, "geotiff", "geotiff", "geotiff", ("rasterio",))
NETCDF3 = Format("NetCDF", (), rb"CDF[\x01\x02\x05]", "netcdf.classic")
NETCDF4 = Format(
    "NetCDF-4", (".nc", ".nc4"), None, "netcdf.read", "netcdf.write", "netcdf", ("h5netcdf", "h5py")
)
HDF5 = Format("HDF5", (".h5", ".hdf5"), _HDF5, "hdf5", None, "hdf5", ("h5py",))
MATLAB73 = Format("MATLAB v7.3", (), rb"MATLAB 7\.3", "hdf5", None, "matlab", ("h5py",))
MATLAB = Format("MATLAB", (".mat",), rb".{124}(\0\x01IM|\x01\0MI)", "matlab")
NIFTI = Format(
    "NIfTI", (".nii", ".nii.gz"), _NIFTI, "nifti.read", "nifti.write", "nifti", ("nibabel",)
)
ENVI = Format("ENVI", (".hdr", *envi_files.SUFFIXES), None, "envi.read", "envi.write")
VIDEO = Format("video", _VIDEOS, _VIDEO, "video.read", "video.write", "video", ("av",))
PICTURE = Format("a picture", (".png", ".jpg", ".jpeg", ".bmp"), _PICTURE, "picture")
SLICES = Format("a folder of slices", (), None, "slices")
_ALL = (ZARR, NPY, TIFF, NETCDF3, NETCDF4, MATLAB73, HDF5, MATLAB, NIFTI, ENVI, VIDEO, PICTURE)


def require(what: str, extra: str | None, modules: tuple[str, ...]) -> None:
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        raise InputError(
            f'{what} needs the extra "bigcp[{extra}]": install that, '
            f"or run: pip install {' '.join(missing)}"
        )


def by_name(file: Location) -> Format | None:
    return next((entry for entry in _ALL if file.name.lower().endswith(entry.suffixes)), None)


def by_content(head: bytes) -> Format | None:
    if head.startswith(b"\x1f\x8b\x08"):
        inner = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(head, HEAD_BYTES)
        return NIFTI if re.match(_NIFTI, inner, re.DOTALL) else None
    known = (entry for entry in _ALL if entry.magic and re.match(entry.magic, head, re.DOTALL))
    return next(known, None)


def for_output(file: Location, volume: xr.DataArray | None = None) -> Format:
    """A name with no suffix is a zarr store. A georeferenced volume makes a TIFF a GeoTIFF."""
    entry = by_name(file) if "." in file.name else ZARR
    if entry is None or entry.writer is None:
        raise InputError(
            f"cannot write {file}: its name must end in .zarr, .ome.zarr, .nc, .tif, .ome.tif, "
            ".img (ENVI), .nii, .nii.gz, .npy, .mp4, .mov, .mkv, .avi or .webm"
        )
    is_plain_tiff = entry is TIFF and ".ome." not in file.name.lower()
    return (
        GEOTIFF if is_plain_tiff and volume is not None and geo.is_georeferenced(volume) else entry
    )


def for_input(file: Location) -> Format:
    """By content, since names lie; by name only where the content has no signature."""
    is_http = file.protocol in ("http", "https")  # where folders need not exist, or are pages
    if not is_http and not file.exists():
        raise InputError(f"{file} does not exist")
    named = by_name(file)
    if (is_http and named in (ZARR, None)) or not (is_http or file.is_file()):
        if zarr_read.is_store(file):
            return ZARR
        if not is_http:
            return SLICES
    if is_http and not file.exists():
        raise InputError(f"{file} does not exist")
    return _of_file(file, named)


def _of_file(file: Location, named: Format | None) -> Format:
    head = file.head(HEAD_BYTES)
    if not head:
        raise InputError(f"{file} is empty")
    if file.name.lower().endswith(".zarr.zip"):
        return ZARR
    found = by_content(head)
    if found is HDF5 and named is NETCDF4:
        return NETCDF4
    # A bare binary may start with any bytes at all, so its header decides.
    if (found is None or named is ENVI) and (header := envi_files.header_beside(file)):
        return NIFTI if by_content(header.head(HEAD_BYTES)) is NIFTI else ENVI
    if found or named is ENVI or envi_header.decode(head).lstrip().startswith("ENVI"):
        return found or ENVI
    claim = f"is not {named.name}, as its name says, nor" if named else "is not"
    raise InputError(
        f"{file} {claim} in a format that bigcp reads (zarr, NetCDF, TIFF, ENVI, NIfTI, MATLAB v5 "
        f"and later, HDF5, .npy, video, PNG, JPEG); it starts with {head[:16]!r}"
    )
