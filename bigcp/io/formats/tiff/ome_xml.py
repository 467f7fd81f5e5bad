"""The OME-XML of an output. tifffile lays out the pixels; all text is put in here.

tifffile has no place for an instrument, and lets through text that makes the XML invalid.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile
import xarray as xr

from bigcp.io import axes, record
from bigcp.io.formats.tiff.ome import IMMERSIONS, WAVELENGTHS
from bigcp.io.instrument import KIND_KEYS, positive
from bigcp.labels.microscopes import by_channel, kind_in

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_MODES = {
    "confocal": "LaserScanningConfocalMicroscopy",
    "widefield": "WideField",
    "two-photon": "MultiPhotonMicroscopy",
    "transmitted": "BrightField",
    "light-sheet": "SPIM",
    "structured-illumination": "StructuredIllumination",
    "STED": "STED",
    "TIRF": "TIRF",
}
_INSTRUMENT, _OBJECTIVE, _ANNOTATION = "Instrument:0", "Objective:0:0", "Annotation:0"
_SAME_MEDIUM = 0.02  # in refractive index


def describe(
    volume: xr.DataArray,
    letters: Mapping[str, Hashable],
    names: Sequence[str],
    dtype: np.dtype,
    marker: str,
) -> bytes:
    """For an image with these ``letters`` under each of the ``names``, one after the other."""
    root = _pixels(volume, letters, len(names), dtype)
    lens, settings = _objective(volume)
    channels = _channels(volume, letters.get("C"))
    for image, name in zip(root.findall("Image"), names, strict=True):
        _set(image, {"Name": name} if name else {})
        for element, said in zip(image.iter("Channel"), channels, strict=True):
            _set(element, said)
        before = [Element("Description")] * ("description" in volume.attrs)
        for element in before:
            element.text = _text(volume.attrs["description"])
        if lens or settings:
            before.append(Element("InstrumentRef", ID=_INSTRUMENT))
            before.append(_set(Element("ObjectiveSettings", ID=_OBJECTIVE), settings))
        image[:0] = before
        SubElement(image, "AnnotationRef", ID=_ANNOTATION)
    if lens or settings:
        root.insert(0, instrument := Element("Instrument", ID=_INSTRUMENT))
        _set(SubElement(instrument, "Objective", ID=_OBJECTIVE), lens)
    notes = SubElement(SubElement(root, "StructuredAnnotations"), "MapAnnotation", ID=_ANNOTATION)
    SubElement(SubElement(notes, "Value"), "M", K=record.KEY).text = marker
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def changes_text(volume: xr.DataArray, letters: Mapping[str, Hashable]) -> bool:
    names = [entry.get("Name") for entry in _channels(volume, letters.get("C"))]
    texts = (volume.name, volume.attrs.get("description"), *names)
    return any(_NOT_XML.search(str(text)) for text in texts)


def _pixels(
    volume: xr.DataArray, letters: Mapping[str, Hashable], count: int, dtype: np.dtype
) -> Element:
    sizes = {key: volume.sizes[dim] for key, dim in letters.items()}
    planes = int(np.prod([size for key, size in sizes.items() if key not in "YXS"]))
    stored = (planes, 1, 1, sizes["Y"], sizes["X"], sizes.get("S", 1))
    steps: dict[str, Any] = {}
    for key in set("TZYX") & set(letters):
        spacing = axes.spacing_of(volume, letters[key])
        if spacing and spacing.unit in (axes.DURATIONS if key == "T" else axes.LENGTHS):
            name = "TimeIncrement" if key == "T" else f"PhysicalSize{key}"
            steps |= {name: abs(spacing.step), f"{name}Unit": axes.unit_symbol(spacing.unit)}
    document = tifffile.OmeXml()
    for _ in range(count):
        document.addimage(dtype, tuple(sizes.values()), stored, axes="".join(letters), **steps)
    # With its namespace as a plain attribute, no tag gets a prefix when it is written again.
    root = ElementTree.fromstring(document.tostring().replace(' xmlns="', ' namespace="', 1))
    root.set("xmlns", root.attrib.pop("namespace"))
    return root


def _objective(volume: xr.DataArray) -> tuple[dict[str, Any], dict[str, Any]]:
    """The input's own, if it was OME, with what the attributes say; and its settings."""
    lens = dict(volume.encoding.get("ome_objective", {}))
    aperture, index = (
        positive(volume.attrs.get(key)) for key in ("numerical_aperture", "immersion_index")
    )
    lens |= {"LensNA": aperture} if aperture else {}
    if index and abs(IMMERSIONS.get(lens.get("Immersion", ""), 0) - index) > _SAME_MEDIUM:
        media = (name for name, own in IMMERSIONS.items() if abs(own - index) <= _SAME_MEDIUM)
        lens.setdefault("Immersion", next(media, "Other"))
    return lens, {"RefractiveIndex": index} if index else {}


def _channels(volume: xr.DataArray, dim: Hashable | None) -> list[dict[str, Any]]:
    """Each channel's name, wavelengths and mode, with the input's other settings for it."""
    known, count = volume.encoding.get("ome_channels", []), volume.sizes[dim] if dim else 1
    names = axes.channel_names(volume, dim)
    if dim is None and "channel" in volume.coords and not volume.channel.ndim:
        names = [label] if isinstance(label := volume.channel.item(), str) else None
    if names:
        by_name = {str(entry.get("Name")): entry for entry in known}
        channels = [by_name.get(name, {}) | {"Name": name} for name in names]
    else:
        channels = [dict(entry) for entry in (known if len(known) == count else [{}] * count)]
    for name, key in WAVELENGTHS.items():
        if name in volume.coords and volume[name].dims in ((), (dim,)):
            for channel, value in zip(channels, np.broadcast_to(volume[name], count), strict=True):
                channel |= {key: float(value), f"{key}Unit": "nm"} if value > 0 else {}
    for channel, kind in zip(channels, by_channel(volume, str(dim), count), strict=True):
        if kind in _MODES and kind != kind_in([channel.get(key) for key in KIND_KEYS]):
            channel["AcquisitionMode"] = _MODES[kind]
    return channels


def _set(element: Element, said: Mapping[str, Any]) -> Element:
    for key, value in said.items():
        element.set(key, str(value).lower() if isinstance(value, bool) else _text(value))
    return element


def _text(value: object) -> str:
    return _NOT_XML.sub("\ufffd", str(value))
