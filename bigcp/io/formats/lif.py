"""Leica LIF and LOF. liffile finds the images, which lie in the file as plain numbers."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr
from liffile import LifFile, LifImage

from bigcp.errors import InputError
from bigcp.io import axes, instrument
from bigcp.io.instrument import Channel, Objective, positive
from bigcp.io.raw import Raw
from bigcp.location import Location

_DESCRIPTION = "Data/Image/ImageDescription"
_DIMS = {"1": "x", "2": "y", "3": "z", "4": "time", "5": "band", "6": "rotation"}
_DIMS |= {"9": "excitation", "10": "position"}
_COLOURS = {"1": "red", "2": "green", "3": "blue"}


@dataclass(frozen=True)
class _Axis:
    name: str | None
    length: int
    stride: int
    spacing: axes.Spacing | None = None


def read(file: Location, variable: str | None) -> xr.DataArray:
    with file.open() as source, LifFile(source) as project:
        element = _choose(project.xml_element, variable, file)
        image = LifImage(project, element, element.get("Name", ""))
        try:
            block = image.memory_block
        except KeyError:
            raise InputError(
                f"{file} is truncated: {image.name} is not in it; copy it again"
            ) from None
        dtype = image.dtype
    found, channels = _axes(element, file), _channels(element)
    shape, strides = zip(*((axis.length, axis.stride) for axis in found), strict=True)
    raw = Raw(file, block.offset + int(channels[0].attrib["BytesInc"]), shape, dtype, strides)
    if min(strides) < dtype.itemsize or raw.end > block.offset + block.size:
        raise InputError(
            f"{file} is damaged: the {block.size:,} bytes of {image.name} do not hold the shape "
            f"{shape} that it declares; export it again"
        )
    volume = raw.stored().labelled([axis.name for axis in found])
    volume.name = image.name or None
    for dim, axis in zip(volume.dims, found, strict=True):
        axes.calibrate(volume, dim, axis.spacing)
    _add_optics(volume, element)
    colours = [_COLOURS.get(channel.get("ChannelTag", "")) for channel in channels]
    if colours == ["blue", "green", "red"]:
        return volume.isel(channel=slice(None, None, -1))
    return volume


def _choose(root: Element, variable: str | None, file: Location) -> Element:
    """By number, or by a name that only one image has."""
    images = [item for item in root.iter("Element") if item.find(_DESCRIPTION) is not None]
    if len(images) == 1 and variable is None:
        return images[0]
    names = [image.get("Name", "") for image in images]
    shapes = [
        tuple(int(d.attrib["NumberOfElements"]) for d in _dimensions(i)[::-1]) for i in images
    ]
    return images[instrument.choose_image(names, shapes, variable, file)]


def _dimensions(image: Element) -> list[Element]:
    found = image.findall(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    kept = [d for d in found if d.get("NumberOfElements") != "1" or d.get("DimID") in ("1", "2")]
    return sorted(kept, key=lambda dimension: int(dimension.attrib["BytesInc"]))


def _channels(image: Element) -> list[Element]:
    found = image.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(found, key=lambda channel: int(channel.attrib["BytesInc"]))


def _axes(image: Element, file: Location) -> list[_Axis]:
    """From the slowest to the fastest."""
    dimensions, found = _dimensions(image), []
    names = [_DIMS.get(dimension.get("DimID", "")) for dimension in dimensions]
    if "band" not in names:
        names = ["band" if name == "excitation" else name for name in names]
    for name, said in zip(names, dimensions, strict=True):
        length, stride = int(said.attrib["NumberOfElements"]), int(said.attrib["BytesInc"])
        unique = name if names.count(name) == 1 else None
        found.append(_Axis(unique, length, stride, _spacing(said, name, length)))
    starts = [int(channel.attrib["BytesInc"]) for channel in _channels(image)]
    if len(set(np.diff(starts))) > 1:
        raise InputError(
            f"{file} holds several colour pictures as the channels of one image; export it from "
            "LAS X as TIFF"
        )
    if len(starts) > 1:
        found.append(_Axis("channel", len(starts), starts[1] - starts[0]))
    return sorted(found, key=lambda axis: axis.stride)[::-1]


def _spacing(said: Element, name: str | None, length: int) -> axes.Spacing | None:
    """``Length`` runs from the centre of the first sample to that of the last."""
    unit = axes.unit_name(said.get("Unit"))
    if not unit or length < 2:
        return None
    step, start = float(said.get("Length", 0)) / (length - 1), float(said.get("Origin", 0))
    spacing = axes.Spacing(step, start, unit)
    usual = spacing.to("nanometer" if name in ("band", "excitation") else "micrometer") or spacing
    return axes.Spacing(round(usual.step, 10), round(usual.start, 10), usual.unit)


def _add_optics(volume: xr.DataArray, image: Element) -> None:
    hardware = image.find("Data/Image/Attachment[@Name='HardwareSetting']")
    hardware = Element("none") if hardware is None else hardware
    is_confocal = hardware.find(".//ATLConfocalSettingDefinition") is not None
    tag = "ATLConfocalSettingDefinition" if is_confocal else "ATLCameraSettingDefinition"
    settings = [*hardware.findall(tag), *hardware.iter(tag)][:1]  # its own, before any sequence's
    for said in settings:
        figures = (positive(said.get(key)) for key in ("NumericalAperture", "RefractionIndex"))
        aperture, immersion = figures
        kind = "confocal" if is_confocal else "widefield"
        instrument.add_objective(volume, [Objective(aperture, immersion, kind)])
    stored = _channels(image)
    steps = hardware.findall(f".//LDM_Block_Sequential_List/{tag}") or settings
    found = [
        channel
        for step in steps
        for channel in (_detected(step, settings[0]) if is_confocal else _filmed(step))
    ]
    # In a sweep the settings are those of its last step only.
    if len(found) != len(stored) or "band" in volume.dims:
        found = [Channel()] * len(stored)
    tables = [_COLOURS.get(c.get("ChannelTag", "")) or c.get("LUTName") for c in stored]
    channels = [
        Channel(c.name or (table if len(stored) > 1 else None), c.emission_nm, c.excitation_nm)
        for c, table in zip(found, tables, strict=True)
    ]
    instrument.add_channels(volume, channels)
    instrument.add_kinds(volume, [channel.contrast for channel in found])


def _detected(step: Element, whole: Element) -> list[Channel]:
    """A channel for each detector that was on: the middle of its band, and the line below that."""
    bands = {
        band.get("Channel"): band for e in (whole, step) for band in e.findall("Spectro/MultiBand")
    }
    lasers = step.findall("AotfList/Aotf/LaserLineSetting")
    lines = [positive(on.get("LaserLine")) for on in lasers if positive(on.get("IntensityDev"))]
    channels = []
    for detector in step.findall("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("none"))
        low, high = (positive(band.get(key)) for key in ("LeftWorld", "RightWorld"))
        middle = (low + high) / 2 if low and high else None
        below = [line for line in lines if line and middle and line < middle]
        contrast = "transmitted" if detector.get("ScanType") == "TLD" else None
        dye = band.get("DyeName", "").removeprefix("Leica/")
        channels.append(Channel(dye, middle, max(below, default=None), contrast))
    return channels


def _filmed(step: Element) -> list[Channel]:
    return [
        Channel(
            said.get("UserDefName") or said.get("FluoCubeName"),
            positive(said.get("EmissionWavelength")),
            contrast=said.get("ContrastingMethodName"),
        )
        for said in step.iter("WideFieldChannelInfo")
    ]
