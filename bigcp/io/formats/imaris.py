"""Imaris 5.5 and later: HDF5 with a padded dataset for each level, time point and channel."""

import re
from dataclasses import dataclass
from datetime import datetime
from itertools import product

import h5py
import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent
from bigcp.errors import InputError
from bigcp.io import axes, instrument
from bigcp.io.formats import hdf5
from bigcp.io.instrument import Channel, Objective, positive
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_CHANNEL = "DataSet/ResolutionLevel {}/TimePoint {}/Channel {}"
_CHOICE = re.compile(r"(\d+)|/?" + _CHANNEL.format(*[r"(\d+)"] * 3) + "/Data")
_UNSET = re.compile(r"\(.* not specified\)")

Fields = dict[str, str]


def read(file: Location, variable: str | None) -> xr.DataArray:
    with hdf5.opened(file) as handle:
        chosen = _CHOICE.fullmatch(variable or "0")
        if not (chosen and _CHANNEL.format(0, 0, 0) + "/Data" in handle):
            return hdf5.read(file, variable)
        level, times, channels = _selection(handle, chosen, file)
        volume = _volume(file, handle, level, times, channels)
        image = _fields(handle.get("DataSetInfo/Image"))
        said = [_fields(handle.get(f"DataSetInfo/Channel {channel}")) for channel in channels]
        stamps = _fields(handle.get("DataSetInfo/TimeInfo"))
        if "DataSet1" in handle:
            instrument.leave_out(volume, "the further images of the Imaris file")
        if any(len(handle.get(f"{scene}/Content", ())) for scene in ("Scene", "Scene8")):
            instrument.leave_out(
                volume, "the spots, surfaces and other objects of the Imaris scene"
            )
    _add_grid(volume, image)
    instrument.add_channels(volume, [_channel(fields) for fields in said])
    instrument.add_objective(volume, [_objective(image | fields) for fields in said])
    instrument.add_kinds(volume, [(image | fields).get("MicroscopeMode") for fields in said])
    instrument.add_times(volume, _seconds(stamps, times))
    if image.get("Description"):
        volume.attrs["description"] = image["Description"]
    return volume


def _selection(
    handle: h5py.File, chosen: re.Match[str], file: Location
) -> tuple[int, list[int], list[int]]:
    """A level's number selects all its time points and channels; a dataset's path, just that."""
    level, time, channel = (int(n or 0) for n in (chosen[1] or chosen[2], chosen[3], chosen[4]))
    if _CHANNEL.format(level, time, channel) not in handle:
        raise InputError(
            f"{file} has no variable {chosen[0]!r}; pass --variable with a resolution level from 0 "
            f"to {len(_numbers(handle['DataSet'])) - 1}"
        )
    if not chosen[1]:
        return level, [time], [channel]
    first = handle[_CHANNEL.format(level, 0, 0)].parent
    return level, _numbers(first.parent), _numbers(first)


def _numbers(group: h5py.Group) -> list[int]:
    found = (re.fullmatch(r"(ResolutionLevel|TimePoint|Channel) (\d+)", name) for name in group)
    return sorted(int(match[2]) for match in found if match)


def _volume(
    file: Location, handle: h5py.File, level: int, times: list[int], channels: list[int]
) -> xr.DataArray:
    for time, channel in product(times, channels):
        if _CHANNEL.format(level, time, channel) + "/Data" not in handle:
            raise InputError(
                f"{file} is incomplete: time point {time} lacks channel {channel}; save it again"
            )
    group = handle[_CHANNEL.format(level, times[0], channels[0])]
    data, said = group["Data"], _fields(group)
    image = {} if level else _fields(handle.get("DataSetInfo/Image"))
    sides = [
        int(said.get(f"ImageSize{letter}") or image.get(letter) or padded)
        for letter, padded in zip("ZYX", data.shape, strict=True)
    ]
    if any(side > padded for side, padded in zip(sides, data.shape, strict=True)):
        raise InputError(f"{file} is damaged: it declares {tuple(sides)} and holds {data.shape}")
    lead = {dim: len(found) for dim, found in (("time", times), ("channel", channels))}
    lead = {dim: count for dim, count in lead.items() if count > 1}
    dtype = np.result_type(
        *(handle[_CHANNEL.format(level, times[0], channel)]["Data"].dtype for channel in channels)
    )
    names = [_CHANNEL.format(level, *at) + "/Data" for at in product(times, channels)]
    reader = _Read(file, np.array(names, dtype=object).reshape(tuple(lead.values())), dtype)
    chunks = (1,) * len(lead) + hdf5.stored(file, data, Packing.of(dtype)).chunks
    stored = Stored(file, reader, (*lead.values(), *sides), Packing.of(dtype), chunks)
    return stored.labelled([*lead, "z", "y", "x"])


@dataclass(frozen=True, eq=False)
class _Read:
    file: Location
    names: np.ndarray  # of the datasets, over the axes before z
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        values, names = np.empty(extent(region), self.dtype), np.asarray(self.names[region[:-3]])
        with hdf5.opened(self.file) as handle:
            for at in np.ndindex(names.shape):
                dataset = handle[str(names[at])]
                hdf5.check_filters(dataset)
                values[at] = dataset[region[-3:]]
        return values


def _fields(group: h5py.Group | None) -> Fields:
    """Imaris stores each attribute as text, in an array of single bytes."""
    fields = {}
    for key, value in group.attrs.items() if group is not None else ():
        array = np.ravel(value)
        data = array.tobytes() if array.dtype.kind == "S" else "".join(map(str, array)).encode()
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("latin-1")
        if (text := text.strip("\0 ")) and not _UNSET.fullmatch(text):
            fields[key] = text
    return fields


def _add_grid(volume: xr.DataArray, image: Fields) -> None:
    """The extent runs from the outer face of the first voxel to that of the last."""
    unit = axes.unit_name(image.get("Unit", "um"))
    for axis, dim in enumerate("xyz"):
        low, high = (
            float(image.get(f"Ext{e}{axis}", "0").replace(",", ".")) for e in ("Min", "Max")
        )
        step = (high - low) / volume.sizes[dim]
        axes.calibrate(volume, dim, axes.Spacing(step, low + step / 2, unit))


def _channel(said: Fields) -> Channel:
    emission, excitation = (said.get(f"LSM{key}Wavelength") for key in ("Emission", "Excitation"))
    return Channel(said.get("Name"), positive(emission), positive(excitation))


def _objective(said: Fields) -> Objective:
    return Objective(
        positive(said.get("NumericalAperture")),
        positive(said.get("RefractionIndexImmersion")),
        instrument.microscope(said.get("MicroscopeMode")),
    )


def _seconds(stamps: Fields, times: list[int]) -> list[float]:
    try:
        moments = [datetime.fromisoformat(stamps[f"TimePoint{time + 1}"]) for time in times]
    except (KeyError, ValueError):
        return []
    return [(moment - moments[0]).total_seconds() for moment in moments]
