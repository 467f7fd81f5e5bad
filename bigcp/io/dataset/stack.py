"""The measured variables of a Dataset as one volume, which remembers where they came from."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from bigcp.chunked.internals import in_memory
from bigcp.io import cf
from bigcp.io.dataset import roles
from bigcp.io.losses import some
from bigcp.io.packing import set_aside
from bigcp.labels import Layout
from bigcp.labels.kinds import kinds_of

KEY = "variables"  # of a volume's encoding
STALE_ENCODING = ("chunks", "preferred_chunks", "shards", "compressors", "filters", "serializer")
_LISTED = 16


@dataclass(frozen=True, eq=False, repr=False)
class Variables:
    """The first axis of the volume runs over ``volumes``, and the others are those of the first."""

    groups: dict[str, xr.Dataset]  # a file's as they are stored, by path; the root's is ""
    home: str  # the group that holds the volumes
    volumes: dict[str, xr.DataArray]  # decoded
    is_stored: bool
    other_grids: tuple[str, ...] = ()

    @classmethod
    def among(
        cls, groups: Mapping[str, xr.Dataset], read: Callable[[str], xr.DataArray] | None = None
    ) -> Self | None:
        """``read`` opens a stored variable by its path. None if they cannot be stacked."""
        grids = [(home, names) for home, group in groups.items() for names in roles.grids(group)]
        grids.sort(key=lambda grid: -len(grid[1]) * groups[grid[0]][grid[1][0]].size)
        if not grids:
            return None
        (home, names), *others = grids
        volumes = {
            n: read(path_of(home, n)) if read else cf.decoded(groups[home][n]) for n in names
        }
        if len(names) > 1 and Layout.of(volumes[names[0]]).channels > 1:
            return None
        rest = tuple(path_of(group, name) for group, own in others for name in own)
        return cls(dict(groups), home, volumes, bool(read), rest)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return next(iter(self.volumes.values())).dims

    def stacked(self) -> xr.DataArray:
        """Variables of one unit are bands, unless they have a depth or bands of their own."""
        first, *_ = each = list(self.volumes.values())
        own = {kind for dim, kind in kinds_of(first).items() if first.sizes[dim] > 1}
        units = {str(volume.attrs.get("units")) for volume in each}
        are_bands = (
            len(units) == 1 and not own & {"z", "band"} and (first.ndim < 3 or "unknown" not in own)
        )
        dim = free_name("band" if are_bands and len(each) > 1 else "channel", first)
        arrays = [volume.variable.transpose(*first.dims) for volume in each]
        if all(map(in_memory, each)):
            values: Any = np.stack([array.values for array in arrays])
        else:
            values = da.stack([(a if a.chunks else a.chunk("auto")).data for a in arrays])
        coords = {name: coord.variable for name, coord in first.coords.items() if name != dim}
        volume = xr.DataArray(values, {**coords, dim: list(self.volumes)}, (dim, *first.dims))
        volume.name = None
        files = [
            path for v in each for path in (v.encoding.get("source"), *v.encoding.get("files", ()))
        ]
        volume.encoding = {KEY: self, "files": list(dict.fromkeys(filter(None, files)))}
        volume.encoding |= {
            k: first.encoding[k] for k in ("source", "zarr_format") if k in first.encoding
        }
        return volume

    def parted(self, volume: xr.DataArray) -> dict[str, xr.DataArray]:
        """Each variable with its own labels and encoding, and with its values from the volume."""
        dims, parts = self.dims, {}
        for (name, own), values in zip(self.volumes.items(), volume.data, strict=True):
            parts[name] = own.copy(
                data=xr.Variable(dims, values).transpose(*own.dims).data, deep=False
            )
            parts[name].encoding = {
                k: v for k, v in own.encoding.items() if k not in STALE_ENCODING
            }
        return parts

    def dataset(self, volume: xr.DataArray) -> xr.Dataset:
        """Their group, with the volume's values in their place."""
        dataset = _decoded(self.groups[self.home]) if self.is_stored else self.groups[self.home]
        parts = self.parted(volume)
        for name, part in parts.items():  # of a file's, only what xarray can write again
            part.encoding = set_aside(dataset[name].encoding if self.is_stored else part.encoding)
        return dataset.assign({name: part.variable for name, part in parts.items()})

    def isel(self, spans: Mapping[Hashable, slice]) -> Self:
        """Another group's dimension of the same name is cut only if it is as long."""
        sizes = self.groups[self.home].sizes
        return replace(
            self,
            groups={
                path: group.isel({d: s for d, s in spans.items() if group.sizes.get(d) == sizes[d]})
                for path, group in self.groups.items()
            },
            volumes={name: volume.isel(spans) for name, volume in self.volumes.items()},
        )

    def notes(self, layout: Layout) -> list[str]:
        names = [path_of(self.home, str(name)) for name in self.groups[self.home].data_vars]
        done = [path_of(self.home, name) for name in self.volumes]
        passed = [name for name in names if name not in (*done, *self.other_grids)]
        how = "each as a channel" if layout.channel == layout.order[0] else "together, as bands"
        notes = {
            f"Restored{f' {how}' * (len(done) > 1)}: {some(done, _LISTED)}.": done,
            f"Passed through unchanged: {some(passed, _LISTED)}.": passed,
            f"On another grid, and so unchanged: {some(self.other_grids, _LISTED)}. Restore them "
            "as a Dataset of their own, or one by one with --variable.": self.other_grids,
        }
        return [note for note, listed in notes.items() if listed]


def variables_of(volume: xr.DataArray) -> Variables | None:
    return volume.encoding.get(KEY)


def unstacked(volume: xr.DataArray) -> Any:
    """The Dataset that the volume stands for, or else the volume."""
    return variables.dataset(volume) if (variables := variables_of(volume)) else volume


def as_channels(volume: xr.DataArray) -> xr.DataArray:
    """So that each variable has a kernel, a noise and a weight of its own."""
    if not variables_of(volume) or Layout.of(volume).channel == volume.dims[0]:
        return volume
    return volume.rename({volume.dims[0]: free_name("channel", volume)})


def free_name(word: str, volume: xr.DataArray) -> str:
    return f"{word}s" if word in volume.dims or word in volume.coords else word


def path_of(group: str, name: str) -> str:
    return f"{group}/{name}".lstrip("/")


def _decoded(stored: xr.Dataset) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return xr.decode_cf(stored)
        except (ValueError, OverflowError, ImportError):  # such as "months since 1960"
            return xr.decode_cf(stored, decode_times=False)
