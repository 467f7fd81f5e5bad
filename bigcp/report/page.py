"""The report: one HTML file that needs nothing else."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from bigcp import progress
from bigcp.kernel import labelled, pictures, terms_of
from bigcp.labels import Layout
from bigcp.labels.rulers import Ruler
from bigcp.numerics.operators.variation import Frames
from bigcp.report import charts, excerpt, verdict, views
from bigcp.report.bands import Bands, telling_pixel
from bigcp.report.excerpt import Box, Excerpt
from bigcp.report.findings import Channel, Findings

# Three bytes a voxel and a third more as text come to 10 MB, which leaves room for the charts.
_VOXELS = 2_500_000
MOST_CHANNELS = 6
_FRAME_SIDE = 640  # the most pixels across a frame that lies under its streaks
_POINT = 0.99  # of the light in one sample: there is nothing to draw
_POWER = "The power (dots) should follow the kernel's model (lines)"

Drawings = dict[str, pictures.Drawing]  # by what each shows


def shown_box(observed: xr.DataArray, layout: Layout) -> Box:
    return excerpt.choose_box(observed, layout, _VOXELS // min(layout.channels, MOST_CHANNELS))


def render(findings: Findings) -> str:
    layout, channels = findings.layout, findings.channels[:MOST_CHANNELS]
    with progress.stage("Making the report", 1 + len(channels)) as advance:
        box = findings.preview or shown_box(findings.observed, layout)
        kernels, motions = zip(*((c.kernel, c.streaks) for c in channels), strict=True)
        parts = excerpt.cut(findings.observed, findings.restored, layout, box, kernels, motions)
        advance(1)
        sections = []
        for channel, part in zip(channels, parts, strict=True):
            sections.append(_section(findings, channel, part))
            advance(1)
    limits = views.limits(findings, parts)
    choices = views.choices(findings, parts, limits)
    pages = Environment(
        loader=PackageLoader("bigcp.report"), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["number"] = views.number
    return pages.get_template("page.html").render(
        findings=findings,
        verdict=verdict.sentence(findings, parts),
        notes=_other_notes(findings),
        names=views.channel_names(findings),
        choices=choices,
        sections=sections,
        where=_where(box, parts[0], layout),
        axes=layout.axes,
        is_cube=layout.roles[0] == "band",
        data={
            "axes": layout.axes,
            "indices": parts[0].indices,
            "aspect": _aspect(layout),
            "bars": [_bar(findings, axis, len(parts[0].indices[axis])) for axis in (2, 2, 1)],
            "views": list(map(asdict, choices)),
            "names": views.channel_names(findings)[: len(channels)],
            "pixels": [section["pixel"] for section in sections],
            "channels": list(map(views.volumes, parts, limits)),
        },
    )


def _section(findings: Findings, channel: Channel, part: Excerpt) -> dict[str, Any]:
    is_cube = findings.layout.roles[0] == "band" and len(part.observed) > 1
    bands = Bands.of(findings.observed, str(findings.layout.axes[0])) if is_cube else None
    pixel = telling_pixel(part) if bands else None
    drawings: dict[str, Drawings] = {
        **_kernel(findings, channel, part),
        "by_band": _by_band(channel, bands) if bands else {},
        "pixel_spectrum": _pixel(part, pixel, channel, bands) if bands and pixel else {},
        "rounds": _rounds(channel),
        "mtf": _mtf(findings, channel),
        "streaks": _streaks(findings, channel),
    }
    return {
        "channel": channel,
        "missing": np.isnan(part.observed).any(),
        "residual": part.residual_rms,
        "is_streaked": part.is_streaked,
        "reach": excerpt.RESIDUAL_REACH * part.residual_rms,
        "is_enclosed": part.is_enclosed,
        "pixel": pixel,
        "only_shown": bool(findings.preview) and isinstance(channel.variation, Frames),
        **{
            name: {subject: charts.as_url(draw) for subject, draw in some.items()}
            for name, some in drawings.items()
        },
    }


def _kernel(findings: Findings, channel: Channel, part: Excerpt) -> dict[str, Drawings]:
    layout, taps = findings.layout, channel.taps.trimmed()
    terms = terms_of(labelled([taps], layout, [channel.variation]))
    dims = {axis: dim for axis, dim in enumerate(layout.axes) if dim and taps.shape[axis] > 1}
    profiles: Drawings = {"Its profiles": partial(charts.profiles, taps, dims)} if dims else {}
    middle = pictures.shapes(terms, 0) | profiles | _power(channel, layout)
    is_point = taps.dense().max() > _POINT * taps.total()
    known = None
    if findings.preview and isinstance(channel.variation, Frames):
        known = range(min(part.indices[0]), max(part.indices[0]) + 1)
    return {
        "kernel": {} if is_point and (channel.variation or channel.streaks) else middle,
        "changes": pictures.changes(terms, 0, known),
    }


def _mtf(findings: Findings, channel: Channel) -> Drawings:
    dims = {axis: findings.layout.axes[axis] for axis in channel.before}
    return {
        f"The MTF along {dim}": partial(
            charts.mtf,
            channel.before[axis],
            channel.after[axis],
            Ruler.along(findings.observed, dim),
        )
        for axis, dim in dims.items()
    }


def _bar(findings: Findings, axis: int, samples: int) -> dict[str, Any]:
    """A scale bar of a round length, and the share of the picture's width that it takes."""
    ruler = Ruler.along(findings.observed, findings.layout.axes[axis])
    most = samples * ruler.step / 4
    length = max(n for n in np.array([0.5, 1, 2, 5]) * 10 ** np.floor(np.log10(most)) if n <= most)
    return {"share": float(length / ruler.step / samples), "text": ruler.text(length / ruler.step)}


def _streaks(findings: Findings, channel: Channel) -> Drawings:
    if channel.streaks is None:
        return {}
    layout, shown = findings.layout, channel.streaks.shown
    index = next(n for n, other in enumerate(findings.channels) if other is channel)
    step, n = -(-max(layout.shape[-2:]) // _FRAME_SIDE), shown["frame"]
    frame = np.asarray(layout.split(findings.observed)[index][n, ::step, ::step], float)
    n = layout.shape[-3] - 1 - n if layout.descending else n
    draw = partial(charts.streaks, frame, step, np.array(shown["streaks"]))
    return {f"The streaks over frame {n}": draw}


def _by_band(channel: Channel, bands: Bands) -> Drawings:
    sensor = channel.sensor
    if np.ptp(sensor["noise"].values) == 0 and not sensor["stripes"].any():
        return {}
    return {"The noise of each band": partial(charts.noise_by_band, sensor, bands)}


def _pixel(part: Excerpt, pixel: tuple[int, int], channel: Channel, bands: Bands) -> Drawings:
    before, after = (values[:, pixel[0], pixel[1]] for values in (part.observed, part.restored))
    shown = Bands(bands.dim, bands.places[part.indices[0]], bands.units)
    noise = channel.sensor["noise"].values[part.indices[0]]
    return {
        "One pixel's spectrum": partial(charts.pixel_spectrum, before, after, shown),
        "What changed in it": partial(charts.pixel_change, after - before, noise, shown),
    }


def _power(channel: Channel, layout: Layout) -> Drawings:
    """The model is that of a separable kernel, and no evidence for one that has a shape."""
    lengths = channel.taps.trimmed().shape
    spectra = {
        dim: curves
        for dim, role, length, curves in zip(
            layout.axes, layout.roles, lengths, channel.spectrum, strict=False
        )
        if dim and role != "time" and length > 1 and len(curves.get("frequency", ())) > 1
    }
    if channel.shape or not spectra:
        return {}
    return {_POWER: partial(charts.power, spectra)}


def _rounds(channel: Channel) -> Drawings:
    if len(channel.rounds) < 2:
        return {}
    return {"The residual by round": partial(charts.rounds, channel.rounds, channel.noise)}


def _other_notes(findings: Findings) -> list[str]:
    """Those that neither the verdict nor a section says."""
    said = tuple(note for c in findings.channels[:MOST_CHANNELS] for note in c.sensor_notes)
    notes = (n.removeprefix(f"{verdict.NO_BLUR}.").strip() for n in findings.notes)
    return [note for note in notes if note and not note.endswith(said)]


def _aspect(layout: Layout) -> list[float]:
    """The size of a voxel against its width, within reason."""
    width = layout.spacing[2]
    return [
        float(np.clip(step / width, 0.125, 8)) if step and width else 1 for step in layout.spacing
    ]


def _where(box: Box, part: Excerpt, layout: Layout) -> str:
    """Empty if the excerpt is the whole volume."""
    items = [[span.start] for span in box[:-3]]
    spans = zip((*layout.batch, *layout.axes), (*items, *part.indices), strict=True)
    return ", ".join(
        f"{dim} {min(at)}" + (f" to {max(at)}" if len(at) > 1 else "")
        for dim, at in spans
        if dim and len(at) < layout.sizes[dim]
    )
