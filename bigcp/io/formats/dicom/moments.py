"""When a frame was taken, and with which diffusion gradient."""

import math
from contextlib import suppress
from dataclasses import dataclass

from pydicom.valuerep import DA, DT, TM

from bigcp.io.formats.dicom.fields import Fields, Numbers, item

_TRIGGERS = ("NominalCardiacTriggerDelayTime", "TriggerTime")
# Where older Philips files keep the b-value and the direction: group, element and owner.
_PHILIPS_DIFFUSION = (
    (0x2001, 0x03, "Philips Imaging DD 001"),
    *((0x2005, element, "Philips MR Imaging DD 001") for element in (0xB0, 0xB1, 0xB2)),
)


@dataclass(frozen=True)
class Repeat:
    """What tells a frame from the others that were taken at its place."""

    moment: float | None  # seconds
    is_dated: bool  # or else the moment is a time of day
    trigger: float | None  # seconds since the heartbeat
    phase: float | None  # of a gated scan, or a frame's time in a dynamic one
    phases: float | None  # how many a heartbeat has
    diffusion: Numbers  # the b-value, and the gradient's direction


def repeat_of(said: Fields, at: int) -> Repeat:
    moment, trigger = _moment(said), said.number(*_TRIGGERS)
    is_dated = bool(said.get("FrameAcquisitionDateTime", "AcquisitionDateTime"))
    if moment is not None and not is_dated:
        with suppress(ValueError):
            moment += 86400 * DA(str(said.get("AcquisitionDate"))).toordinal()
            is_dated = True
    phase = said.number("NominalPercentageOfCardiacPhase", "FrameReferenceTime")
    if slot := item(said.header, "TimeSlotVector", at):
        phase = slot + 1000 * (item(said.header, "RRIntervalVector", at) or 0)
    seconds = None if trigger is None else trigger / 1000
    phases = said.number("CardiacNumberOfImages")
    return Repeat(moment, is_dated, seconds, phase, phases, _diffusion(said))


def _diffusion(said: Fields) -> Numbers:
    found = said.numbers("DiffusionBValue") + said.numbers("DiffusionGradientOrientation")
    if not found:
        with suppress(KeyError, TypeError, ValueError):
            for tag in _PHILIPS_DIFFUSION:
                found += (float(said.header.get_private_item(*tag).value),)
    return tuple(round(number, 3) for number in found if math.isfinite(number))


def clocks_of(said: Fields, at: int) -> tuple[float | None, ...]:
    steps, step = said.numbers("FrameTimeVector"), said.number("FrameTime")
    in_film = sum(steps[: at + 1]) if steps else step and step * at
    in_beat = said.number(*_TRIGGERS)
    milliseconds = (None if value is None else value / 1000 for value in (in_film, in_beat))
    return (*milliseconds, _moment(said))


def _moment(said: Fields) -> float | None:
    try:
        if stamp := said.get("FrameAcquisitionDateTime", "AcquisitionDateTime"):
            return DT(str(stamp)).timestamp()
        time = TM(str(said.get("AcquisitionTime")))
    except (ValueError, OverflowError, OSError):
        return None
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
