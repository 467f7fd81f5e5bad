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
_LIF = rb"\x70\0\0\0.{4}\x2a.{4}(<\0|L\0M\0S\0)"
_MRC = rb"(?=.{12}(.\0\0\0|\0\0\0.)).{208}MAP[ \0]"
_MRCS = (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")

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
DICOM = Format(
    "DICOM", (".dcm", ".dicom", ".ima"), rb".{128}DICM", "dicom.read", None, "dicom", ("pydicom",)
)
ND2 = Format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a", "nd2", None, "nd2", ("nd2",))
CZI = Format("CZI", (".czi",), rb"ZISRAWFILE", "czi.read", None, "czi", ("czifile", "imagecodecs"))
LIF = Format("LIF", (".lif", ".lof"), _LIF, "lif", None, "lif", ("liffile",))
IMARIS = Format("Imaris", (".ims",), None, "imaris", None, "imaris", ("h5py",))
MRC = Format("MRC", _MRCS, _MRC, "mrc", None, "mrc", ("mrcfile",))
# DICOM's preamble is free, and often a TIFF header; MPEG's signature is weak.
_ALL = (
    *(DICOM, ZARR, NPY, TIFF, NETCDF3, NETCDF4, MATLAB73, HDF5, MATLAB, NIFTI, ENVI),
    *(ND2, CZI, LIF, IMARIS, MRC, VIDEO, PICTURE),
)
# Their older files have no signature of their own, so their starts count only as a last resort.
_OLDER = {
    DICOM: rb"[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)|\0\x08\0[\0-\x20][A-Z]{2}",
    ND2: rb"\0\0\0\x0cjP  ",
    MRC: rb"(...\0){3}.\0\0\0|(\0...){3}\0\0\0",
}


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
        return next((e for e in (NIFTI, MRC) if e.magic and re.match(e.magic, inner, re.S)), None)
    known = (entry for entry in _ALL if entry.magic and re.match(entry.magic, head, re.DOTALL))
    return next(known, None)


def is_dicom(file: Location) -> bool:
    """Whether a file in a folder is DICOM. One that is so by its name alone is damaged."""
    if file.name.startswith(".") or not file.is_file():
        return False
    if by_name(file) is DICOM:
        return True
    return bool(re.match(b"%s|%s" % (DICOM.magic, _OLDER[DICOM]), file.head(132), re.DOTALL))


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
    if named and (found, named) in ((HDF5, NETCDF4), (HDF5, IMARIS)):
        return named
    if found is DICOM and named is TIFF and by_content(head[:4]) is TIFF:
        return TIFF  # it is both
    # A bare binary may start with any bytes at all, so its header decides.
    if (found is None or named is ENVI) and (header := envi_files.header_beside(file)):
        return NIFTI if by_content(header.head(HEAD_BYTES)) is NIFTI else ENVI
    if found or named is ENVI or envi_header.decode(head).lstrip().startswith("ENVI"):
        return found or ENVI
    if named and named in _OLDER and re.match(_OLDER[named], head, re.DOTALL):
        return named
    claim = f"is not {named.name}, as its name says, nor" if named else "is not"
    raise InputError(
        f"{file} {claim} in a format that bigcp reads (zarr, NetCDF, TIFF, ENVI, NIfTI, MATLAB v5 "
        "and later, HDF5, .npy, video, PNG, JPEG, DICOM, ND2, CZI, LIF, Imaris, MRC); it starts "
        f"with {head[:16]!r}"
    )
