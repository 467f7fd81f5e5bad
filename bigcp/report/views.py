"""The choices of the page's viewer, and the bytes that it paints."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigcp.report.bands import Bands, false_colour, noisiest
from bigcp.report.excerpt import RESIDUAL_REACH, Excerpt, limits_of
from bigcp.report.findings import Findings

_RGB = (("red", "green", "blue"), ("r", "g", "b"))
_BRIGHTER = 2  # a restoration with this much more range gets a scale of its own


@dataclass(frozen=True)
class View:
    name: str
    caption: str
    channel: int  # whose residual and charts go with it
    layers: list[int]  # the channels that are painted: one as grey, or red, green and blue
    planes: list[int] | None = None  # the plane of each layer, where the user has no choice


def number(value: float, digits: int = 3) -> str:
    """
    >>> number(8453.2), number(0.012345), number(3e-9)
    ('8450', '0.0123', '3e-09')
    """
    return f"{float(f'{value:.{digits}g}'):g}"


def channel_names(findings: Findings) -> list[str]:
    dim = findings.layout.channel
    if dim is None:
        return [""]
    labels = findings.observed[dim].values
    return [label if isinstance(label, str) else f"{dim} {label}" for label in labels.tolist()]


def colours(findings: Findings) -> list[int] | None:
    """The red, green and blue channels. Three stains are not the colours of a picture."""
    layout, dim = findings.layout, findings.layout.channel
    if dim is None or layout.channels != 3 or layout.roles[0] == "band":
        return None
    labels = findings.observed[dim].values.tolist()
    if not isinstance(labels[0], str):
        is_picture = layout.order[-1] == dim or dim.lower() in ("rgb", "color", "colour")
        return [0, 1, 2] if is_picture else None
    names = [str(label).lower() for label in labels]
    return next(([*map(names.index, rgb)] for rgb in _RGB if set(rgb) == set(names)), None)


def limits(findings: Findings, parts: Sequence[Excerpt]) -> list[np.ndarray]:
    """For each channel, (2, planes or 1, 2): before and after, what is black and what is white."""
    if findings.layout.roles[0] == "band":  # on one scale for all, most bands would be black
        return [np.array([list(map(part.limits, range(len(part.observed))))] * 2) for part in parts]
    if colours(findings):  # on scales of their own, the hues would change
        each = np.array([part.limits() for part in parts])
        return [np.array([[[each.min(), each.max()]]] * 2)] * len(parts)
    return list(map(_sides, parts))


def _sides(part: Excerpt) -> np.ndarray:
    """Haze returns to where it came from, and beside those peaks the recording would be dark."""
    own = np.array([[limits_of(part.observed)], [limits_of(part.restored)]])
    is_brighter = np.ptp(own[1]) > _BRIGHTER * np.ptp(own[0])
    return own if is_brighter else np.array([[part.limits()]] * 2)


def choices(findings: Findings, parts: Sequence[Excerpt], ends: Sequence[np.ndarray]) -> list[View]:
    """The first is what the page opens with."""
    names, views = channel_names(findings), []
    for channel, (part, name) in enumerate(zip(parts, names, strict=False)):
        if findings.layout.roles[0] == "band":
            views += _of_a_cube(findings, part, channel, name)
        else:
            before, after = (" to ".join(number(n, 4) for n in side[0]) for side in ends[channel])
            sides = "on both sides" if before == after else f"on the left, and {after} on the right"
            views.append(View(name, f"Black to white is {before} {sides}.", channel, [channel]))
    if rgb := colours(findings):
        views.insert(0, replace(views[rgb[1]], name="colour", layers=rgb))
    return views


def _of_a_cube(findings: Findings, part: Excerpt, channel: int, name: str) -> list[View]:
    prefix, scale = f"{name}: " * bool(name), "Each band has its own scale, the same on both sides."
    grey = View(f"{prefix}one band", scale, channel, [channel])
    if len(part.observed) < 3:
        return [grey]
    bands = Bands.of(findings.observed, str(findings.layout.axes[0]))
    sensor, at = findings.channels[channel].sensor, part.indices[0]
    planes = false_colour(part, sensor, bands)
    caption = "Red is {}, green {} and blue {}. ".format(*(bands.name(at[n]) for n in planes))
    views = [View(f"{prefix}false colour", caption + scale, channel, [channel] * 3, planes), grey]
    worst = noisiest(part, sensor)
    caption = f"This is {bands.name(at[worst])}, on the same scale on both sides."
    return [*views, View(f"{prefix}the noisiest band", caption, channel, [channel], [worst])]


def volumes(part: Excerpt, ends: np.ndarray) -> dict[str, str]:
    """Where each plane has its own limits, so has its residual."""
    before, after = np.swapaxes(ends, 1, 2)[..., None, None]
    reach: np.ndarray = np.array(RESIDUAL_REACH * part.residual_rms)
    if ends.shape[1] > 1:
        squares = np.square(np.ma.masked_invalid(part.residual))
        reach = RESIDUAL_REACH * np.sqrt(squares.mean(axis=(1, 2), keepdims=True).filled(0))
    reach = np.where(reach > 0, reach, 1)
    return {
        "observed": _levels(part.observed, *before),
        "restored": _levels(part.restored, *after),
        "residual": _levels(part.residual, -reach, reach),
    }


def _levels(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> str:
    """A byte a voxel: 0 for missing, then 1 to 255."""
    levels = 1 + np.rint(254 * np.clip((values - low) / (high - low), 0, 1))
    return b64encode(np.nan_to_num(levels).astype(np.uint8).tobytes()).decode()
