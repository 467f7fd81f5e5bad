"""Several volumes as one, so that a sample reaches across them; and whether they are alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigcp.errors import InputError
from bigcp.jobs.channels import Work
from bigcp.jobs.like import SAME_SIZE, channel_names
from bigcp.kernel import Optics
from bigcp.kernel.optics import microscopes
from bigcp.labels import Layout
from bigcp.labels.units import length_text
from bigcp.location import Location

_MOST_FILES = 24  # a sample has as many blocks
_DIM = "input file"


@dataclass(frozen=True, eq=False)
class Member:
    """One input of the job, opened."""

    file: Location
    volume: xr.DataArray
    output: Location

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.volume)


def typical(members: Sequence[Member]) -> Member:
    """The one of middle size."""
    return sorted(members, key=lambda member: member.volume.size)[len(members) // 2]


def spread(members: Sequence[Member]) -> list[Member]:
    """Those that are learnt from: evenly through the list."""
    places = np.linspace(0, len(members) - 1, min(len(members), _MOST_FILES))
    return [members[round(place)] for place in places]


def check_alike(members: Sequence[Member], kernel: Any) -> None:
    """Refuse files that one calibration cannot serve."""
    first: dict[str, tuple[Member, Any]] = {}
    for member in members:
        for what, value in _traits(member, kernel).items():
            other, theirs = first.setdefault(what, (member, value))
            is_size = isinstance(value, float)
            if abs(value / theirs - 1) > SAME_SIZE if is_size else value != theirs:
                said = [length_text(v) if is_size else v for v in (theirs, value)]
                raise InputError(
                    f"the inputs differ in {what}: {other.file} has {said[0]} and {member.file} "
                    f"has {said[1]}, so one calibration cannot serve both; run them apart"
                )


def _traits(member: Member, kernel: Any) -> dict[str, Any]:
    """All that the file states. Sizes are floats, in metres."""
    layout = member.layout
    steps = zip(("the first axis", "y", "x"), layout.spacing, strict=True)
    traits = {
        "their number of channels": layout.channels,
        "their channels": channel_names(member.volume, layout),
        "their third dimension": layout.roles[0] if layout.axes[0] else "none",
        "their number of bands": layout.shape[-3] if layout.roles[0] == "band" else None,
        **{f"their voxel size along {axis}": step for axis, step in steps},
    }
    if isinstance(kernel, Optics):
        try:
            traits["their optics"] = repr(microscopes(kernel, member.volume, layout)[1])
        except InputError as error:
            raise InputError(f"{member.file}: {error}") from None
    return {what: value for what, value in traits.items() if value is not None}


def pooled(work: Work, members: Sequence[Member]) -> Work:
    """The same request on all of them, each cut or padded to the shape of its own volume.

    They are a batch. Videos follow each other as shots do, so that their motion is seen.
    """
    layout, is_film = (
        work.layout,
        work.settings.is_video and not (work.kernel and work.kernel.varies),
    )
    channels = []
    for each in zip(*(member.layout.split(member.volume) for member in members), strict=True):
        parts = [_fitted(da.asarray(values), layout.shape, is_film) for values in each]
        channels.append(da.concatenate(parts) if is_film else da.stack(parts))
    if is_film:
        layout = replace(layout, sizes={**layout.sizes, str(layout.axes[0]): len(channels[0])})
    else:
        layout = replace(
            layout,
            batch=(_DIM, *layout.batch),
            order=(_DIM, *layout.order),
            kinds={_DIM: "batch", **layout.kinds},
            sizes={_DIM: len(members), **layout.sizes},
        )
    volume = layout.join(channels, like=xr.DataArray())
    return replace(
        work, volume=volume, layout=layout, settings=replace(work.settings, is_video=is_film)
    )


def _fitted(values: da.Array, shape: tuple[int, ...], keep_length: bool) -> da.Array:
    while values.ndim > len(shape):
        values = values[len(values) // 2]
    values = values[(None,) * (len(shape) - values.ndim)]
    shape = (len(values), *shape[1:]) if keep_length else shape
    values = values[tuple(map(slice, shape))]
    lacking = [(0, n - own) for n, own in zip(shape, values.shape, strict=True)]
    if not np.any(lacking):
        return values
    floats = values.astype(np.result_type(values.dtype, np.float32))
    return da.pad(floats, lacking, constant_values=np.nan)
