"""One scene of a CZI file, with the tiles of a mosaic in their places."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from bigcp.chunked.regions import Region, extent, inside, intersection
from bigcp.errors import InputError
from bigcp.io import axes, claims, handles, instrument
from bigcp.io.formats.czi import blocks
from bigcp.io.formats.czi.blocks import SAMPLES, Block, Czi
from bigcp.io.instrument import Channel, Objective, positive
from bigcp.io.lazy import Stored
from bigcp.io.packing import Packing
from bigcp.location import Location

_DIMS = {"B": "series", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"}
_DIMS |= {"T": "time", "C": "channel", "Z": "z", "Y": "y", "X": "x", SAMPLES: "sample"}
_IMAGE = "Metadata/Information/Image"
_RGB = ("red", "green", "blue")


class _Scene:
    """``spans`` is the box around the blocks, on the axes of the volume. Opacity is no colour."""

    def __init__(self, found: list[Block]) -> None:
        self.blocks = found
        stored = dict.fromkeys(letter for block in found for letter in block.spans)
        letters = [letter for letter in stored if letter not in _DIMS] + list(_DIMS)
        self.box = {}
        for letter in letters:
            spans = [block.spans.get(letter, range(1)) for block in found]
            self.box[letter] = range(min(s.start for s in spans), max(s.stop for s in spans))
        self.box[SAMPLES] = self.box[SAMPLES][: len(_RGB)]
        self.spans = {k: span for k, span in self.box.items() if len(span) > 1 or k in "YX"}
        self.shape = tuple(map(len, self.spans.values()))
        self.places = np.array([self._place(block) for block in found])  # block, axis, end

    def _place(self, block: Block) -> list[tuple[int, int]]:
        own = ((block.spans.get(key, range(1)), span.start) for key, span in self.spans.items())
        return [(span.start - first, span.stop - first) for span, first in own]

    def touching(self, region: Region) -> Iterator[tuple[Block, Region]]:
        starts, stops = np.array([(span.start, span.stop) for span in region]).T
        overlaps = (self.places[..., 0] < stops) & (self.places[..., 1] > starts)
        for at in np.flatnonzero(overlaps.all(axis=1)):
            yield self.blocks[at], tuple(slice(*ends) for ends in self.places[at].tolist())

    def arranged(self, block: Block, pixels: np.ndarray) -> np.ndarray:
        letters = list(block.spans)
        order = [letters.index(key) for key in self.box if key in letters]
        shape = [len(block.spans.get(key, range(1))) for key in self.spans]
        return pixels.transpose(order).reshape(shape)

    def is_covered(self) -> bool:
        """Not so between the tiles of a mosaic, or where an acquisition was stopped."""
        depth = list(self.spans).index("Y")
        planes = defaultdict(set)
        for place in self.places.tolist():
            for at in product(*(range(*ends) for ends in place[:depth])):
                planes[at].add((*place[depth], *place[depth + 1]))
        sides = self.shape[depth : depth + 2]
        return len(planes) == math.prod(self.shape[:depth]) and all(
            _cover(tiles, *sides) for tiles in set(map(frozenset, planes.values()))
        )


def _cover(tiles: Collection[tuple[int, ...]], height: int, width: int) -> bool:
    corners = np.array(list(tiles))
    rows, columns = np.union1d(corners[:, :2], [0, height]), np.union1d(corners[:, 2:], [0, width])
    cells = np.zeros((len(rows) - 1, len(columns) - 1), bool)
    for tile in corners:
        cells[slice(*rows.searchsorted(tile[:2])), slice(*columns.searchsorted(tile[2:]))] = True
    return bool(cells.all())


@contextmanager
def _opened(file: Location) -> Iterator[tuple[Czi, dict[int, _Scene]]]:
    with blocks.opened(file) as czi:
        found = defaultdict(list)
        for block in czi.blocks:
            found[block.scene].append(block)
        yield czi, {number: _Scene(found[number]) for number in sorted(found)}


def read(file: Location, variable: str | None) -> xr.DataArray:
    with _opened(file) as (czi, scenes):
        czi.check_whole(file)
        root = ElementTree.fromstring(czi.xml() or "<none/>")
        said = {s.get("Index"): s.get("Name", "") for s in root.iterfind(f"{_IMAGE}//Scenes/Scene")}
        names = [said.get(str(number), "") for number in scenes]
        shapes = [scene.shape for scene in scenes.values()]
        at = instrument.choose_image(names, shapes, variable, file)
        number, scene = list(scenes.items())[at]
        volume = _volume(file, number, scene)
        volume.name = names[at] or None
        if "time" in volume.dims:
            instrument.add_times(volume, _seconds(root, czi, scene.box["T"]))
    _add_labels(volume, root, scene)
    return volume


def _volume(file: Location, number: int, scene: _Scene) -> xr.DataArray:
    if len({len(block.spans[SAMPLES]) > 1 for block in scene.blocks}) > 1:
        raise InputError(f"{file} mixes colour and grey channels; export them apart from ZEN")
    held = sum(math.prod(block.shape) for block in scene.blocks)
    if math.prod(scene.shape) > claims.SPARSEST * held:
        raise claims.too_much(file, scene.shape, f"only {held:,} values of it")
    is_covered = scene.is_covered()
    types = {block.dtype for block in scene.blocks} | (set() if is_covered else {np.dtype("f4")})
    reader = _Read(file, number, np.result_type(*types), 0 if is_covered else np.nan)
    chunks = tuple(np.minimum(np.diff(scene.places).max(axis=0).ravel(), scene.shape).tolist())
    names = _DIMS | ({} if "C" in scene.spans else {SAMPLES: "channel"})
    stored = Stored(file, reader, scene.shape, Packing.of(reader.dtype), chunks)
    return stored.labelled([names.get(letter) for letter in scene.spans])


@dataclass(frozen=True)
class _Read:
    file: Location
    scene: int
    dtype: np.dtype
    blank: float

    def __call__(self, region: Region) -> np.ndarray:
        values = np.full(extent(region), self.blank, self.dtype)
        with handles.borrowed(self.file, _opened) as (czi, scenes):
            scene = scenes[self.scene]
            for block, place in scene.touching(region):
                common, pixels = intersection(place, region), czi.pixels(block)
                values[inside(common, region)] = scene.arranged(block, pixels)[
                    inside(common, place)
                ]
        return values


def _add_labels(volume: xr.DataArray, root: Element, scene: _Scene) -> None:
    for dim in "zyx":
        said = root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{dim.upper()}']/Value")
        if metres := positive(said):
            axes.calibrate(volume, dim, axes.Spacing(metres * 1e6, unit="micrometer"))
    span = scene.box["C"]
    channels = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")[span.start : span.stop]
    if SAMPLES in scene.spans and "C" not in scene.spans:
        instrument.add_channels(volume, [Channel(name) for name in _RGB])
    else:
        instrument.add_channels(volume, [_channel(channel) for channel in channels])
    kinds = [instrument.microscope(channel.findtext("AcquisitionMode")) for channel in channels]
    instrument.add_objective(volume, [_objective(root), *(Objective(microscope=k) for k in kinds)])
    modes = [list(map(channel.findtext, instrument.KIND_KEYS)) for channel in channels]
    instrument.add_kinds(volume, modes)
    for letter in "TCZ":
        declared = positive(root.findtext(f"{_IMAGE}/Size{letter}")) or 0
        if (absent := int(declared) - len(scene.box[letter])) > 0:
            what = f"the {absent} samples along {_DIMS[letter]} that the CZI declares and lacks"
            instrument.leave_out(volume, what)


def _channel(said: Element) -> Channel:
    emission, excitation = (said.findtext(f"{k}Wavelength") for k in ("Emission", "Excitation"))
    return Channel(said.get("Name"), positive(emission), positive(excitation))


def _objective(root: Element) -> Objective:
    listed = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [ref.get("Id") for ref in root.iterfind(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")]
    listed = [lens for lens in listed if lens.get("Id") in used] or listed
    lens = listed[0] if len(listed) == 1 else Element("none")
    immersion = positive(root.findtext(f"{_IMAGE}/ObjectiveSettings/RefractiveIndex"))
    return Objective(
        positive(lens.findtext("LensNA")),
        immersion or positive(lens.findtext("ImmersionRefractiveIndex")),
    )


def _seconds(root: Element, czi: Czi, span: range) -> list[float]:
    positions = f"{_IMAGE}/Dimensions/T/Positions"
    listed = [float(word) for word in root.findtext(f"{positions}/List/Offsets", "").split()]
    for times in (listed, czi.time_stamps()):
        if len(times) in (len(span), span.stop):
            return times[-len(span) :]
    step = positive(root.findtext(f"{positions}/Interval/Increment"))
    return [step * at for at in span] if step else []
