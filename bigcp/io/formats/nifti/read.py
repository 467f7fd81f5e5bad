"""NIfTI-1 and NIfTI-2, plain or gzipped, and Analyze pairs. NiBabel reads and makes the header."""

import io
import logging
from typing import Any

import nibabel as nib
import numpy as np
import scipy.io
import xarray as xr

from bigcp.errors import InputError
from bigcp.io import axes, choice, record
from bigcp.io.axes import Spacing
from bigcp.io.formats.envi import files as envi_files
from bigcp.io.inflate import Deflated
from bigcp.io.packing import Packing
from bigcp.io.raw import Raw
from bigcp.location import Location

DURATIONS = {"second": "sec", "millisecond": "msec", "microsecond": "usec"}
TEXTS = ("descrip", "aux_file", "intent_name")
NUMBERS = (
    *("dim_info", "intent_code", "intent_p1", "intent_p2", "intent_p3"),
    *("slice_code", "slice_start", "slice_end", "slice_duration"),
)
_LONGEST_HEADER = 2**26
MARK = b"bigcp "


def read(file: Location, variable: str | None) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    header, binary, files = _header(file)
    record.check_finished(_record(header), file)
    shape = header.get_data_shape()
    deflated = Deflated(binary) if binary.head(2) == b"\x1f\x8b" else None
    dtype, order = header.get_data_dtype(), range(len(shape))[::-1]
    raw = Raw.packed(binary, header.get_data_offset(), shape, dtype, order, deflated)
    stored = raw.stored(Packing.of(dtype, *header.get_slope_inter()))
    if deflated:
        deflated.check_length(raw.end)
    # Without a unit of time, the fourth axis may as well count gradients, echoes or subjects.
    fourth = "time" if _units(header)[1] in DURATIONS else None
    volume = stored.labelled(["x", "y", "z", fourth, None, None, None][: len(shape)])
    mat = binary.sibling(binary.name.rpartition(".")[0] + ".mat")
    if (affine := _spm_affine(header, mat)) is not None:
        header["pixdim"][1:4] = nib.affines.voxel_sizes(affine)
        files.append(str(mat))
    _add_labels(volume, header, header.get_best_affine() if affine is None else affine)
    volume.encoding["files"] = files
    return volume


def read_record(file: Location) -> bytes | None:
    return _record(_header(file)[0])


def _record(header: Any) -> bytes | None:
    ours = [e.content for e in getattr(header, "extensions", []) if e.content.startswith(MARK)]
    return ours[0].removeprefix(MARK).rstrip(b"\0") if ours else None


def _header(file: Location) -> tuple[Any, Location, list[str]]:
    head, binary = file, file
    if file.name.lower().endswith((".hdr", ".img")):
        head, binary = envi_files.for_reading(file)
    with Deflated(head).open() if head.head(2) == b"\x1f\x8b" else head.open() as source:
        start = source.read(540)
        kinds = (nib.Nifti2Header, nib.Nifti1Header, nib.spm2analyze.Spm2AnalyzeHeader)
        kind = next((kind for kind in kinds if kind.may_contain_header(start)), None)
        if kind is None:
            raise InputError(f"{file} has no NIfTI header: it is truncated or another format")
        bare = kind(start[: kind.sizeof_hdr], check=False)
        length = bare.get_data_offset() if head == binary else head.size()
        if length > _LONGEST_HEADER:
            raise InputError(f"{file} has a header past the limit of 64 MiB; it is damaged")
        data = start + source.read(max(length - len(start), 0))
    header = kind.from_fileobj(io.BytesIO(data), check=False)
    # As NiBabel mends what it loads: a qfac of 0, negative voxel sizes, unknown codes.
    header.check_fix(logging.Logger(__name__, logging.CRITICAL), error_level=logging.CRITICAL)
    if head == binary and not length:
        header.set_data_offset(kind.sizeof_hdr + 4)
    return header, binary, list(dict.fromkeys([str(binary), str(head)]))


def _spm_affine(header: Any, mat: Location) -> np.ndarray | None:
    """SPM keeps an Analyze pair's orientation in a MATLAB file beside it."""
    if isinstance(header, nib.Nifti1Header) or not mat.is_file():
        return None
    with mat.open() as source:
        if not {"mat", "M"} & {name for name, *_ in scipy.io.whosmat(source)}:
            return None
        parts: Any = {
            "header": io.BytesIO(header.binaryblock),
            "image": io.BytesIO(),
            "mat": source,
        }
        return nib.Spm2AnalyzeImage.from_file_map(nib.Spm2AnalyzeImage.make_file_map(parts)).affine


def _units(header: Any) -> tuple[str | None, str | None]:
    if not isinstance(header, nib.Nifti1Header):
        return "millimeter", None
    code, names = int(header["xyzt_units"]), nib.nifti1.unit_codes.label
    return axes.unit_name(names.get(code & 7)), axes.unit_name(names.get(code & 56))


def _add_labels(volume: xr.DataArray, header: Any, affine: np.ndarray) -> None:
    (length, duration), is_nifti = _units(header), isinstance(header, nib.Nifti1Header)
    for axis, (dim, zoom) in enumerate(zip(volume.dims, header.get_zooms(), strict=True)):
        step = abs(float(str(zoom))) or 1.0  # 2.2, not the float32 nearest to it
        start = float(header["toffset"]) if is_nifti and axis == 3 else 0.0
        unit = length if axis < 3 else duration if axis == 3 else None
        axes.calibrate(volume, dim, Spacing(step, start, unit))
        if dim in volume.coords:  # ties the axis to the affine, whatever it comes to be called
            volume.coords[dim].attrs["nifti_axis"] = axis
    volume.attrs["affine"] = affine.ravel().tolist()
    if not is_nifti:
        return
    volume.attrs |= {key: int(header[key]) for key in ("sform_code", "qform_code")}
    if header["qform_code"] and header["sform_code"]:
        volume.attrs["qform"] = header.get_qform().ravel().tolist()
    volume.attrs |= {key: header[key].item() for key in NUMBERS if header[key]}
    texts = {key: header[key].item().partition(b"\0")[0] for key in TEXTS}
    volume.attrs |= {key: text.decode("latin-1") for key, text in texts.items() if text}
    kept = [(e.get_code(), e.content) for e in header.extensions if not e.content.startswith(MARK)]
    volume.encoding |= {"nifti_version": 1 + (header.sizeof_hdr == 540), "nifti_extensions": kept}
