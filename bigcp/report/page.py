"""The report: one HTML file that needs nothing else."""

from base64 import b64encode
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from bigcp import progress
from bigcp.kernel import labelled, pictures, terms_of, view
from bigcp.labels import Layout
from bigcp.numerics.cp import Taps
from bigcp.numerics.variation import Variation
from bigcp.report import charts, excerpt

# Three bytes a voxel and a third more as text come to 10 MB, which leaves room for the charts.
_VOXELS = 2_500_000
MOST_CHANNELS = 6


@dataclass(frozen=True)
class Channel:
    taps: Taps
    noise: float
    history: list[dict[str, Any]]
    spectrum: list[dict[str, list[float]]]
    variation: Variation | None = None


@dataclass(frozen=True)
class Findings:
    observed: xr.DataArray
    restored: xr.DataArray
    layout: Layout
    channels: list[Channel]
    title: str
    facts: list[tuple[str, str]]
    notes: list[str]
    command: str


def render(findings: Findings) -> str:
    layout, channels = findings.layout, findings.channels[:MOST_CHANNELS]
    with progress.stage("Making the report", 1 + len(channels)) as advance:
        box = excerpt.choose_box(findings.observed, layout, _VOXELS // len(channels))
        kernels = [channel.variation or channel.taps for channel in channels]
        excerpts = excerpt.cut(findings.observed, findings.restored, layout, box, kernels)
        advance(1)
        sections = []
        for channel, part in zip(channels, excerpts, strict=True):
            sections.append(_section(channel, part, layout))
            advance(1)
    pages = Environment(
        loader=PackageLoader("bigcp.report"), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html").render(
        findings=findings,
        names=_channel_names(findings)[: len(channels)],
        sections=sections,
        where=_where(box, excerpts[0], layout),
        axes=layout.axes,
        data={
            "axes": layout.axes,
            "indices": excerpts[0].indices,
            "aspect": _aspect(layout),
            "channels": [_pictures(part, layout) for part in excerpts],
        },
    )


def _section(channel: Channel, part: excerpt.Excerpt, layout: Layout) -> dict[str, Any]:
    terms = terms_of(labelled([channel.taps], layout, [channel.variation]))
    dims = {axis: dim for axis, dim in enumerate(layout.axes) if dim}
    history = channel.history
    return {
        "noise": channel.noise,
        "limits": None if layout.roles[0] == "band" else part.limits(),
        "missing": np.isnan(part.observed).any(),
        "residual": part.residual_rms,
        "reach": charts.RESIDUAL_REACH * part.residual_rms,
        "rank": channel.taps.rank,
        "kernel": {
            dim: charts.as_url(partial(view.draw_along, terms, dim)) for dim in dims.values()
        },
        "varies": terms.varies,
        "pictures": {alt: charts.as_url(draw) for alt, draw in pictures.drawings(terms, 0).items()},
        "spectrum": {
            dims[axis]: charts.as_url(partial(charts.spectrum, curves, dims[axis]))
            for axis, curves in enumerate(channel.spectrum)
            if axis in dims and len(curves.get("frequency", ())) > 1
        },
        "convergence": {
            key: charts.as_url(partial(charts.convergence, history, key, level))
            for key, level in {"residual": channel.noise, "alpha": None}.items()
            if history
        },
    }


def _pictures(part: excerpt.Excerpt, layout: Layout) -> dict[str, str]:
    # On one scale for all, most of a cube's bands would be black.
    bands = range(len(part.observed))
    limits = list(map(part.limits, bands)) if layout.roles[0] == "band" else [part.limits()]
    low, high = np.transpose(limits)[..., None, None]
    reach = charts.RESIDUAL_REACH * part.residual_rms or 1
    return {
        "observed": _levels(part.observed, low, high),
        "restored": _levels(part.restored, low, high),
        "residual": _levels(part.residual, -reach, reach),
    }


def _levels(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> str:
    """A byte a voxel: 0 for missing, then 1 to 255."""
    levels = 1 + np.rint(254 * np.clip((values - low) / (high - low), 0, 1))
    return b64encode(np.nan_to_num(levels).astype(np.uint8).tobytes()).decode()


def _aspect(layout: Layout) -> list[float]:
    """The size of a voxel against its width, within reason."""
    width = layout.spacing[2]
    return [
        float(np.clip(step / width, 0.125, 8)) if step and width else 1 for step in layout.spacing
    ]


def _where(box: excerpt.Box, part: excerpt.Excerpt, layout: Layout) -> str:
    """Empty if the excerpt is the whole volume."""
    items = [[span.start] for span in box[:-3]]
    spans = zip((*layout.batch, *layout.axes), (*items, *part.indices), strict=True)
    return ", ".join(
        f"{dim} {min(at)}" + (f" to {max(at)}" if len(at) > 1 else "")
        for dim, at in spans
        if dim and len(at) < layout.sizes[dim]
    )


def _channel_names(findings: Findings) -> list[str]:
    dim = findings.layout.channel
    return [str(label) for label in findings.observed[dim].values] if dim else [""]
