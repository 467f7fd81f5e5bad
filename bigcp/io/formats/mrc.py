"""MRC and CCP4 maps, plain or gzipped. mrcfile reads the header."""

import io
import warnings
from typing import Any

import numpy as np
import xarray as xr
from mrcfile import utils
from mrcfile.mrcinterpreter import MrcInterpreter

from bigcp.errors import InputError
from bigcp.io import axes, choice, readings
from bigcp.io.inflate import Deflated
from bigcp.io.raw import Raw
from bigcp.location import Location

_HEADER_BYTES = 1024
_MODES = (0, 1, 2, 4, 6, 12)
_STACKS = (".mrcs", ".st", ".ali")
_IMOD_STAMP = 1146047817
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4  # IMOD's flags
_EXTENSION_BYTES = slice(92, 96)


def read(file: Location, variable: str | None) -> xr.DataArray:
    return read_as(file, variable, readings.CURRENT)


def read_as(file: Location, variable: str | None, reading: int) -> xr.DataArray:
    choice.refuse_variable(variable, file)
    deflated = Deflated(file) if file.head(3) == b"\x1f\x8b\x08" else None
    with deflated.open() if deflated else file.open() as source:
        header = _header(source.read(_HEADER_BYTES), file)
    shape = utils.data_shape_from_header(header)
    offset = _HEADER_BYTES + int(header.nsymbt)
    raw = Raw.packed(file, offset, shape, _dtype(header), deflated=deflated)
    stored = raw.stored()
    if deflated:
        deflated.check_length(raw.end)
    names = _names(header)
    dims: list[str | None] = ["series", *names]
    dims = dims[-len(shape) :]
    # Tilts, movie frames and particles are no depth.
    is_stack = header.ispg == 0 and header.mz <= 1
    if len(shape) == 3 and (is_stack or file.name.lower().removesuffix(".gz").endswith(_STACKS)):
        dims[0] = None
    volume = stored.labelled(dims)
    _add_grid(volume, header, names, _origin_sign(header) if reading > 2 else 1)
    return volume


def _header(data: bytes, file: Location) -> Any:
    plain = bytearray(data)
    plain[_EXTENSION_BYTES] = bytes(4)  # or mrcfile makes room for all that the header claims
    # Files from before 2000 lack the two stamps, which a permissive reading only warns of.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = MrcInterpreter(io.BytesIO(plain), permissive=True, header_only=True).header
    header = np.frombuffer(data, parsed.dtype).reshape(()).view(np.recarray)
    if header.mode not in _MODES or header.nsymbt < 0:
        raise InputError(
            f"{file} is damaged, or its MRC mode {header.mode} holds no plain numbers; modes 0, 1, "
            "2, 6 and 12 are read, so convert it to one of those"
        )
    return header


def _dtype(header: Any) -> np.dtype:
    """The standard's bytes are signed. IMOD says if they are; older files show by their range."""
    if header.mode != 0:
        return utils.data_dtype_from_header(header)
    flags = _imod_flags(header)
    is_unsigned = header.dmax > 127 if flags is None else not flags & _SIGNED_BYTES
    return np.dtype("u1" if is_unsigned else "i1")


def _imod_flags(header: Any) -> int | None:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    return int(flags) if stamp == _IMOD_STAMP else None


def _origin_sign(header: Any) -> int:
    """The standard's origin is the first voxel's place. IMOD's own is the way back from there."""
    flags = _imod_flags(header)
    return 1 if flags is None or flags & _STANDARD_ORIGIN else -1


def _names(header: Any) -> list[str]:
    """The axes of the sections, rows and columns."""
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    return ["xyz"[axis - 1] for axis in order] if sorted(order) == [1, 2, 3] else ["z", "y", "x"]


def _add_grid(volume: xr.DataArray, header: Any, names: list[str], sign: int) -> None:
    has_origin = any(header.origin.item())
    for dim, first in zip(names, ("nzstart", "nystart", "nxstart"), strict=True):
        if (count := int(header[f"m{dim}"])) > 0:
            step = _shortest(header.cella[dim] / np.float32(count))
            origin = sign * _shortest(header.origin[dim]) + 0.0
            start = origin if has_origin else int(header[first]) * step
            axes.calibrate(volume, dim, axes.Spacing(step, start, "angstrom"))
    angles = [_shortest(angle) for angle in header.cellb.item()]
    if set(angles) - {0.0, 90.0}:
        volume.attrs["cell_angles"] = angles


def _shortest(value: Any) -> float:
    """11.4, not the float32 nearest to it."""
    return float(str(np.float32(value)))
