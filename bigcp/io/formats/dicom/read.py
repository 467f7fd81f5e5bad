"""One DICOM volume, with the affine that places it in the patient."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby, repeat

import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import axes, instrument, readings
from bigcp.io.formats import table
from bigcp.io.formats.dicom import frames
from bigcp.io.formats.dicom.frames import Frame
from bigcp.io.formats.dicom.pixels import Pixels
from bigcp.io.formats.dicom.stacks import Stack, normal_of, stacks_of
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.labels.kinds import natural
from bigcp.location import Location

_REQUESTS_AT_ONCE = 16
_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])  # DICOM's x and y run left and back, NIfTI's opposite
_SCANNER = 1


def read(place: Location, variable: str | None) -> xr.DataArray:
    return read_as(place, variable, readings.CURRENT)


def read_as(place: Location, variable: str | None, reading: int) -> xr.DataArray:
    is_file = place.protocol in ("http", "https") or place.is_file()
    stacks = stacks_of(frames.of_file(place, reading) if is_file else _in_folder(place, reading))
    if not stacks:
        raise InputError(
            f"{place} holds DICOM with no image, such as an index, a report or a plan; pass the "
            "folder of the images"
        )
    names = [stack.first.series.description for stack in stacks]
    at = instrument.choose_image(names, [stack.shape for stack in stacks], variable, place)
    volume = _volume(place, stacks[at], reading)
    volume.name = names[at] or None
    return volume


def _in_folder(folder: Location, reading: int) -> Iterator[Frame]:
    names = folder.names()
    if "DICOMDIR" in names:  # a disc or an export, with the images in folders below
        names = folder.files()
    files = [folder.child(name) for name in sorted(names, key=natural)]
    with ThreadPoolExecutor(1 if folder.is_local else _REQUESTS_AT_ONCE) as pool:
        found = dict(zip(files, pool.map(_frames_if_dicom, files, repeat(reading)), strict=True))
    # A file that was cut before its signature shows only by being named like the others.
    patterns = {_pattern(file) for file in files if found[file]}
    for file in files:
        if found[file] is None and _pattern(file) in patterns and file.is_file():
            raise InputError(f"{file} is damaged: it is named like a slice; copy it again")
        yield from found[file] or ()


def _pattern(file: Location) -> str:
    return re.sub(r"\d+", "#", file.url)


def _frames_if_dicom(file: Location, reading: int) -> list[Frame] | None:
    if not table.is_dicom(file):
        return None
    try:
        return frames.of_file(file, reading)
    except (InputError, OSError):
        raise
    except Exception as error:  # among thousands of files, the message must name the one
        raise InputError(
            f"{file} is damaged ({type(error).__name__}: {error!s:.200}); copy it again"
        ) from error


def _volume(place: Location, stack: Stack, reading: int) -> xr.DataArray:
    grid, series = stack.grid(reading), stack.first.series
    depth = "z" if stack.first.position else stack.first.axis
    is_kept = [grid.shape[0] > 1, grid.shape[1] > 1, grid.shape[2] > 1 or depth == "z"]
    dims = [dim for dim, keep in zip(["time", "channel", depth], is_kept, strict=True) if keep]
    kept = grid.reshape([size for size, keep in zip(grid.shape, is_kept, strict=True) if keep])
    dims += ["y", "x", "sample" if "channel" in dims else "channel"][: len(series.shape)]
    reader, packing = _reader(kept)
    chunks = (1,) * kept.ndim + series.shape
    volume = Stored(place, reader, kept.shape + series.shape, packing, chunks).labelled(dims)
    _add_grid(volume, grid[0, 0])
    _add_times(volume, grid[0, 0] if depth == "time" else grid[:, 0, 0])
    if reading > 2:
        _add_b_values(volume, grid[:, 0, 0])
    if grid.shape[1] > 1:
        instrument.add_channels(volume, _channels([frame.kind for frame in grid[0, :, 0]]))
    elif len(series.shape) == 3:
        instrument.add_channels(volume, [instrument.Channel(n) for n in ("red", "green", "blue")])
    if series.modality:
        volume.attrs["modality"] = series.modality
    return volume


@dataclass(frozen=True)
class _Part:
    """The little that a task needs to read one frame."""

    pixels: Pixels
    index: int
    rescale: tuple[float, float] | None


def _reader(grid: np.ndarray) -> tuple["_Read", Packing]:
    """One slope and intercept are the volume's packing; PET has others for each slice."""
    rescales = {frame.rescale for frame in grid.flat}
    dtype = np.result_type(*{frame.pixels.dtype for frame in grid.flat})
    if is_alike := len(rescales) == 1:
        packing = Packing.of(dtype, *rescales.pop())
    else:
        packing = Packing.of(np.result_type(dtype, np.float32))
    parts = [_Part(f.pixels, f.index, None if is_alike else f.rescale) for f in grid.flat]
    return _Read(np.array(parts, dtype=object).reshape(grid.shape), packing.dtype), packing


@dataclass(frozen=True, eq=False)
class _Read:
    parts: np.ndarray
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values, depth = np.empty(extent(region), self.dtype), self.parts.ndim
        wanted = np.ndenumerate(np.asarray(self.parts[region[:depth]]))
        for stored, run in groupby(wanted, lambda item: item[1].pixels):
            places, parts = zip(*run, strict=True)
            decoded = stored.decoded([part.index for part in parts])
            for at, part, frame in zip(places, parts, decoded, strict=True):
                pixels = frame[region[depth:]]
                values[at] = pixels * part.rescale[0] + part.rescale[1] if part.rescale else pixels
        return values


def _add_grid(volume: xr.DataArray, slices: np.ndarray) -> None:
    first = slices[0]
    steps = dict(zip("yx", first.series.pixel_size, strict=False))
    across = np.zeros(3)
    if first.position:
        across = normal_of(first) * (first.slice_step or 1.0)
        if len(slices) > 1:
            across = np.subtract(slices[-1].position, first.position) / (len(slices) - 1)
    steps["z"] = float(np.linalg.norm(across)) or first.slice_step or 0.0
    for dim, step in steps.items():
        axes.calibrate(volume, dim, axes.Spacing(step, unit="millimeter"))
    if not (first.position and first.series.pixel_size):
        return
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.orientation[:3], steps["x"])
    affine[:3, 1] = np.multiply(first.orientation[3:], steps["y"])
    affine[:3, 2], affine[:3, 3] = across, first.position
    # A tilted gantry shears the stack, which NIfTI's qform cannot express.
    is_sheared = np.linalg.norm(np.cross(across, normal_of(first))) > 1e-3 * steps["z"]
    volume.attrs["affine"] = (_TO_NIFTI @ affine).ravel().tolist()
    volume.attrs |= {"sform_code": _SCANNER, "qform_code": 0 if is_sheared else _SCANNER}
    for axis, dim in enumerate("xyz"):
        volume.coords[dim].attrs["nifti_axis"] = axis


def _add_times(volume: xr.DataArray, moments: np.ndarray) -> None:
    """By the first clock that runs."""
    clocks = list(zip(*(frame.clocks for frame in moments), strict=True))
    clocks.append(tuple(at * (frame.period or 0) for at, frame in enumerate(moments)))
    for seconds in clocks:
        if None not in seconds and "time" not in volume.coords:
            instrument.add_times(volume, seconds)


def _add_b_values(volume: xr.DataArray, moments: np.ndarray) -> None:
    values = [next(iter(frame.repeat.diffusion), 0.0) for frame in moments]
    if len(set(values)) > 1:
        volume.coords["b_value"] = ("time", values, {"units": "s/mm2"})


def _channels(kinds: list[tuple[str, ...]]) -> list[instrument.Channel]:
    """Each kind is named by the words that not all of them have."""
    common = set.intersection(*map(set, kinds))
    return [instrument.Channel(" ".join(w for w in kind if w not in common)) for kind in kinds]
