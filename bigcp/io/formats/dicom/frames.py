"""What the header of a DICOM file says about each of its frames."""

from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pydicom
from pydicom import uid

from bigcp.errors import InputError
from bigcp.io.formats.dicom.fields import Fields, Numbers, flattened, item, words
from bigcp.io.formats.dicom.moments import Repeat, clocks_of, repeat_of
from bigcp.io.formats.dicom.pixels import Pixels
from bigcp.location import Location

_STEPS = ("SpacingBetweenSlices", "SliceThickness")


@dataclass(frozen=True)
class Series:
    """What the frames of one volume have in common."""

    uid: str
    number: str
    description: str
    shape: tuple[int, ...]
    pixel_size: Numbers  # between rows, and between columns; empty if unknown
    modality: str


@dataclass(frozen=True)
class Frame:
    pixels: Pixels
    index: int
    identity: tuple[Any, ...]  # equal for two copies of one frame
    series: Series
    rescale: tuple[float, float]
    orientation: Numbers  # along a row, then along a column; empty if unknown
    position: Numbers
    slice_step: float | None
    kind: tuple[str, ...]  # tells magnitude from phase, and one echo from the next
    order: Numbers  # among frames of one kind at one place
    repeat: Repeat
    clocks: tuple[float | None, ...]  # seconds, by each clock that a file may have
    period: float | None  # seconds between volumes, where the header implies it
    axis: str | None  # what the frames of a file with no positions run along

    @property
    def file(self) -> Location:
        return self.pixels.file

    @property
    def instance(self) -> float:
        return self.order[-2]


def of_file(file: Location, reading: int) -> list[Frame]:
    """No frames for a report, a plan, an index or the like."""
    with file.open() as source:
        header = _header(source)
        kind = uid.UID(header.file_meta.get("MediaStorageSOPClassUID") or "")
        if "Rows" not in header or "BitsAllocated" not in header:
            if not kind or not len(header) or "ImageStorage" in kind.keyword:
                raise InputError(f"{file} is truncated or damaged: it has no image; copy it again")
            return []
        if "SpectroscopyStorage" in kind.keyword:
            return []
        _check_supported(header, file)
        pixels = Pixels.of(file, header, source)
    shared = flattened(header.get("SharedFunctionalGroupsSequence") or [{}], 0)
    each = header.get("PerFrameFunctionalGroupsSequence") or []
    if reading > 2 and _is_tomogram(header):
        shared += header.get("DetectorInformationSequence", [])[:1]
    count = int(header.get("NumberOfFrames") or 1)
    if each and len(each) != count:
        raise InputError(f"{file} is damaged: it has {count} frames and describes {len(each)}")
    return [
        _frame(
            pixels, at, Fields([*(flattened(each, at) if each else ()), *shared, header]), reading
        )
        for at in range(count)
    ]


def _header(source: IO[bytes]) -> pydicom.Dataset:
    """Old files have no preamble, and then do not say how they are encoded."""
    dataset = pydicom.dcmread(source, stop_before_pixels=True, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    return dataset


def _check_supported(header: pydicom.Dataset, file: Location) -> None:
    is_tiled = "TotalPixelMatrixRows" in header and (
        (header.TotalPixelMatrixRows, header.TotalPixelMatrixColumns)
        != (header.Rows, header.Columns)
    )
    for is_so, what, way_out in (
        ("MOSAIC" in words(header.get("ImageType")), "a Siemens mosaic", "NIfTI with dcm2niix"),
        (is_tiled, "a slide in tiles", "OME-TIFF or OME-Zarr"),
        (header.get("PhotometricInterpretation") == "PALETTE COLOR", "in palette colours", "TIFF"),
        ("ModalityLUTSequence" in header, "scaled by a look-up table", "NIfTI or TIFF"),
    ):
        if is_so:
            raise InputError(
                f"{file} is {what}, which bigcp does not read; convert it to {way_out}"
            )


def _is_tomogram(header: pydicom.Dataset) -> bool:
    """Nuclear medicine gives the place of a reconstruction's first slice with its detector."""
    return "SliceVector" in header and "PerFrameFunctionalGroupsSequence" not in header


def _frame(pixels: Pixels, at: int, said: Fields, reading: int) -> Frame:
    header = said.header
    orientation = said.numbers("ImageOrientationPatient", count=6)
    position = _position(said, at, orientation, reading)
    kind = tuple(words(said.get("FrameType", "ImageType")))
    if (echo := said.number("EffectiveEchoTime", "EchoTime")) is not None:
        kind += (f"TE {echo:g} ms",)
    if position and (said.number("NumberOfEnergyWindows") or 0) > 1 and _is_tomogram(header):
        kind += (f"window {item(header, 'EnergyWindowVector', at) or 1:g}",)
    counters = ("TemporalPositionIndex", "TemporalPositionIdentifier", "AcquisitionNumber")
    order = (*(said.number(key) or 0 for key in (*counters, "InstanceNumber")), at)
    slope = said.number("RescaleSlope", "DoseGridScaling")
    is_epi = "EP" in words(said.get("ScanningSequence"))
    return Frame(
        pixels=pixels,
        index=at,
        identity=(str(header.get("SOPInstanceUID") or pixels.file.url), position, kind, order),
        series=_series(said),
        rescale=(slope or 1.0, said.number("RescaleIntercept") or 0.0),
        orientation=orientation if position else (),
        position=position,
        slice_step=abs(said.number(*_STEPS) or 0) or None,
        kind=kind,
        order=order,
        repeat=repeat_of(said, at),
        clocks=clocks_of(said, at),
        period=(said.number("RepetitionTime") or 0) / 1000 if is_epi else None,
        axis=_axis(header),
    )


def _series(said: Fields) -> Series:
    samples = int(said.get("SamplesPerPixel") or 1)
    sides = said.numbers("PixelSpacing", "ImagerPixelSpacing", count=2)
    return Series(
        uid=str(said.get("SeriesInstanceUID") or ""),
        number=str(said.get("SeriesNumber") or ""),
        description=str(said.get("SeriesDescription") or ""),
        shape=(said.header.Rows, said.header.Columns, samples)[: 3 if samples > 1 else 2],
        pixel_size=sides if sides and min(sides) > 0 else (),
        modality=str(said.get("Modality") or ""),
    )


def _position(said: Fields, at: int, orientation: Numbers, reading: int) -> Numbers:
    position = said.numbers("ImagePositionPatient", count=3)
    normal = np.cross(orientation[:3], orientation[3:]) if orientation else np.zeros(3)
    if not position or not np.isclose(np.linalg.norm(normal), 1, atol=0.01):
        return ()
    if offsets := said.numbers("GridFrameOffsetVector"):  # a dose grid
        return tuple((position + (offsets[at] - offsets[0]) * normal).tolist())
    if reading > 2 and _is_tomogram(said.header):  # whose step has a sign
        number, step = item(said.header, "SliceVector", at), said.number(*_STEPS)
        if number is not None and step:
            return tuple((position + (number - 1) * step * normal).tolist())
    is_enhanced = "PerFrameFunctionalGroupsSequence" in said.header
    # The one position of an older file of many frames is only that of its first.
    return position if is_enhanced or int(said.get("NumberOfFrames") or 1) == 1 else ()


def _axis(header: pydicom.Dataset) -> str | None:
    if "FrameTime" in header or "FrameTimeVector" in header:
        return "time"
    slices = words(header.get("SliceVector"))  # nuclear medicine
    return "z" if len(set(slices)) == len(slices) > 1 else None
