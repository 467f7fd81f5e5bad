"""The way from a labelled volume to (*batch, n0, n1, n2) arrays, one per channel, and back."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from bigcp.chunked.internals import in_memory
from bigcp.chunked.regions import Region
from bigcp.errors import InputError
from bigcp.labels.choice import choose_axes, choose_channel
from bigcp.labels.kinds import UNKNOWN, kind_of_name, kinds_of
from bigcp.labels.steps import are_even, steps, voxel_size


@dataclass(frozen=True)
class Layout:
    """Layouts are equal when they differ only in the order of the volume's dimensions.

    Examples
    --------
    >>> video = xr.DataArray(np.zeros((8, 9, 3, 5)), dims=("x", "y", "channel", "Frame"))
    >>> layout = Layout.of(video)
    >>> layout.axes, layout.roles, layout.channels
    (('Frame', 'y', 'x'), ('time', 'space', 'space'), 3)
    """

    axes: tuple[str | None, ...]  # the three convolved dimensions; a 2-D image has no first
    batch: tuple[str, ...]
    channel: str | None
    kinds: dict[str, str]
    sizes: dict[str, int]
    descending: bool  # the first axis is time, and the volume holds it backwards
    spacing: tuple[float | None, ...]  # metres between the samples of each convolved axis
    notes: tuple[str, ...]
    order: tuple[str, ...] = field(compare=False)

    @classmethod
    def of(cls, volume: xr.DataArray) -> Self:
        _check(volume)
        kinds = kinds_of(volume)
        sizes = {dim: volume.sizes[dim] for dim in kinds}
        channel = choose_channel(kinds, sizes)
        axes = choose_axes({d: kind for d, kind in kinds.items() if d != channel}, sizes)
        ticks = steps(volume, axes[0] if axes[0] and kinds[axes[0]] == "time" else None)
        notes = _doubts(axes, channel, kinds, sizes)
        if not are_even(ticks):
            notes.append(_uneven(str(axes[0]), ticks))
            warnings.warn(notes[-1], stacklevel=2)
        return cls(
            axes=axes,
            batch=tuple(dim for dim in kinds if dim != channel and dim not in axes),
            channel=channel,
            kinds=kinds,
            sizes=sizes,
            descending=bool(ticks.size and np.median(ticks) < 0),
            spacing=tuple(
                voxel_size(volume, dim) if dim and kinds[dim] != "band" else None for dim in axes
            ),
            notes=tuple(notes),
            order=tuple(map(str, volume.dims)),
        )

    @property
    def roles(self) -> tuple[str, ...]:
        kind = self.kinds.get(self.axes[0] or "")
        return (kind if kind in ("time", "band") else "space", "space", "space")

    @property
    def is_series(self) -> bool:
        """Whether each channel is one series of frames, as a video's is."""
        return self.roles[0] == "time" and not self.batch

    @property
    def channels(self) -> int:
        return self.sizes[self.channel] if self.channel else 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one channel: (*batch, n0, n1, n2)."""
        return tuple(self.sizes[dim] if dim else 1 for dim in (*self.batch, *self.axes))

    def role_of(self, dim: str) -> str:
        if dim in self.axes:
            return self.roles[self.axes.index(dim)]
        return "channel" if dim == self.channel else "batch"

    def describe(self) -> list[str]:
        """What was decided, a line per dimension."""
        return [f"{dim} ({self.sizes[dim]}): {self._decision(dim)}" for dim in self.order]

    def sentence(self, note: str) -> str:
        """A note with the names of the axes in place of {0}, {1} and {2}."""
        return note.format(*(dim or "depth" for dim in self.axes))

    def axis_of(self, name: Hashable) -> int:
        """The convolved axis that a user means by this name, in any case or by a synonym."""
        if name in self.axes:
            return self.axes.index(name)
        kind = kind_of_name(name)
        for axis, dim in enumerate(self.axes):
            if dim and (dim.lower() == str(name).lower() or UNKNOWN != kind == self.kinds[dim]):
                return axis
        known = ", ".join(filter(None, self.axes))
        raise InputError(f"{name!r} is not one of the deconvolved dimensions, which are {known}")

    def split(self, volume: xr.DataArray) -> list[Any]:
        """One array per channel, with time running forward. Nothing is read."""
        data = self.stacked(volume)
        return [data[c] for c in range(self.channels)] if self.channel else [data]

    def stacked(self, volume: xr.DataArray) -> Any:
        """The same as one array, with the channels first if there are any."""
        variable = volume.variable
        if variable.chunks is None and not in_memory(volume):
            variable = variable.chunk("auto")  # opened without Dask: .data would load it all
        lead = [self.channel] if self.channel else []
        data = variable.transpose(*lead, *self.batch, *filter(None, self.axes)).data
        if self.axes[0] is None:
            data = data[..., None, :, :]
        if self.descending:
            data = data[..., ::-1, :, :]
        return data

    def join(self, arrays: Sequence[Any], like: xr.DataArray) -> xr.DataArray:
        """The inverse of ``split``, with the name, coordinates and attributes of ``like``."""
        data = self._arranged(np.stack(list(arrays)) if self.channel else arrays[0])
        return xr.DataArray(data, like.coords, self.order, attrs=dict(like.attrs)).rename(like.name)

    def per_channel(
        self, values: Sequence[float], name: str, like: xr.DataArray
    ) -> float | xr.DataArray:
        """A plain number; with channels, an array with the channel labels of ``like``."""
        dim = self.channel
        if dim is None:
            return values[0]
        labels = {dim: like[dim].variable} if dim in like.coords else None
        return xr.DataArray(values, labels, [dim], name=name)

    def place(self, channel: int, region: Region, values: np.ndarray) -> tuple[Region, np.ndarray]:
        """Where a region of one channel lies in the volume, and its values in that order.

        With one more axis in front, the values are of this channel and the next ones.
        """
        spans = dict(zip((*self.batch, *self.axes), region, strict=True))
        if self.descending:
            length = self.shape[-3]
            start, stop, _ = region[-3].indices(length)
            spans[self.axes[0]] = slice(length - stop, length - start)
        if self.channel:
            values = values if values.ndim > len(region) else values[None]
            spans[self.channel] = slice(channel, channel + len(values))
        return tuple(spans[dim] for dim in self.order), self._arranged(values)

    def _arranged(self, data: Any) -> Any:
        if self.descending:
            data = data[..., ::-1, :, :]
        if self.axes[0] is None:
            data = data[..., 0, :, :]
        dims = [dim for dim in (self.channel, *self.batch, *self.axes) if dim]
        return data.transpose([dims.index(dim) for dim in self.order])

    def _decision(self, dim: str) -> str:
        role = self.role_of(dim)
        if self.sizes[dim] == 1:
            return "a single sample"
        if role == "time" and self.descending:
            return "time, stored backwards"
        if role == "space" and self.kinds[dim] not in ("x", "y", "z"):
            return "treated as space"
        if role == "channel":
            return "channels, a kernel each" + " unless they are alike" * (self.channels == 3)
        return "batch, one kernel for all" if role == "batch" else role


def _check(volume: xr.DataArray) -> None:
    if volume.ndim < 2:
        raise InputError(f"a volume needs at least 2 dimensions, and this has {volume.ndim}")
    if not all(isinstance(dim, str) for dim in volume.dims) or len(volume.sizes) < volume.ndim:
        raise InputError(f"the dimensions {volume.dims} need distinct string names; rename them")
    if empty := [dim for dim, size in volume.sizes.items() if size == 0]:
        raise InputError(f"the volume is empty: {empty[0]} has no samples; check the selection")


def _doubts(
    axes: Sequence[str | None], channel: str | None, kinds: dict[str, str], sizes: dict[str, int]
) -> list[str]:
    notes = []
    if axes[0] and kinds[axes[0]] == UNKNOWN and sizes[axes[0]] > 1:
        notes.append(
            f"Nothing says what {axes[0]} is, so its blur is taken to be symmetric, as in space. "
            "If it is time or wavelength, name the dimensions, as in --dims time,y,x."
        )
    if channel and kinds[channel] == UNKNOWN:
        notes.append(
            f"{channel} has {sizes[channel]} samples and no name, so it is taken for colour. "
            "If it is not, name the dimensions, as in --dims y,x,z."
        )
    for dim in axes[1:]:
        if dim and kinds[dim] == "time" and sizes[dim] > 1:
            notes.append(f"{dim} is part of the image plane here, so its blur is not causal.")
    return notes


def _uneven(dim: str, ticks: np.ndarray) -> str:
    if ticks.min() < 0 < ticks.max():
        return f"The steps of {dim} are uneven and out of order; sort the volume by {dim} first."
    return (
        f"The steps of {dim} are uneven, but the blur is measured in frames as if they were even."
    )
