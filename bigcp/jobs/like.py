"""The settings of an earlier result, and whether they suit another volume."""

import json
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from bigcp.errors import InputError
from bigcp.io.dataset.stack import variables_of
from bigcp.jobs.faults import briefly, explained
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.resume.fingerprint import digest
from bigcp.jobs.volumes import is_path
from bigcp.kernel import from_json, terms_of
from bigcp.labels import Layout
from bigcp.labels.kinds import kind_of_name
from bigcp.labels.units import length_text
from bigcp.location import Location, StorageOptions
from bigcp.methods.estimate import Estimate
from bigcp.numerics.operators.variation import Field
from bigcp.result import Result, learnt_of

SAME_SIZE = 0.01  # of a voxel's side
_ORIGIN = ("method", "optics", "fwhm", "mtf", "noise", "alpha", "dark_level")
_INSTEAD = "pass it as kernel= (--kernel) to take only its blur"


@dataclass(frozen=True, eq=False)
class Earlier:
    """What ``like`` stands for."""

    estimates: list[Estimate]
    axes: tuple[str | None, ...]
    spacing: tuple[float | None, ...]
    settings: dict[str, Any]  # as that run was given them
    path: str | None = None
    is_pooled: bool = False  # learnt from all the files of a job, and no result of its own
    folder_job: str | None = None  # the id of the job that applies it to many files

    @classmethod
    def of(cls, like: Any, storage_options: StorageOptions = None) -> Self:
        if isinstance(like, cls):
            return like
        if isinstance(like, Result):
            estimates, layout, settings = learnt_of(like)
            stored = [estimate.to_record() for estimate in estimates]
            earlier = cls(_estimates(stored), layout.axes, layout.spacing, settings)
        elif is_path(like):
            record = _record(Location.of(like, storage_options))
            terms, place = terms_of(from_json(record["kernel"])), str(Location.of(like))
            estimates = _estimates(record["estimates"])
            earlier = cls(estimates, terms.axes, terms.spacing, record["settings"], place)
        else:
            raise InputError(
                "like is an earlier result of deconvolve or its path, not a "
                f"{type(like).__name__}; a blur alone is passed as kernel="
            )
        if earlier.settings.get("method") == "alternating":
            raise InputError(
                f"like is a result of the paper's method, which learns as it restores; {_INSTEAD}"
            )
        if any(e.varying.get("search", True) is None for e in earlier.estimates):
            raise InputError(f"like was given a kernel for each of its own frames; {_INSTEAD}")
        return earlier

    def digest(self) -> str:
        return digest(json.dumps(e.to_record(), sort_keys=True) for e in self.estimates)

    def given(self) -> dict[str, Any]:
        """For a result's settings: where these come from, and how they were first made."""
        first = {name: self.settings.get(name) for name in _ORIGIN}
        origin = self.settings.get("origin") or first
        return {
            "like": self.path or True,
            "origin": {**origin, "smoothing": self._smoothing},
            "pooled": self.is_pooled,
            "folder_job": self.folder_job,
        }

    @property
    def _smoothing(self) -> float:
        before = (self.settings.get("origin") or {}).get("smoothing", 1.0)
        return float(before * self.settings.get("smoothing", 1.0))

    def noted(self, estimate: Estimate) -> Estimate:
        """With a note on where the settings come from, in place of any earlier one."""
        start = "The kernel, noise, dark level, weight and iterations are those of "
        name = Location.of(self.path).name if self.path else "an earlier result"
        name = "one sample across the files of its job" if self.is_pooled else name
        note = f"{start}{name.replace('{', '{{').replace('}', '}}')}."
        others = [other for other in estimate.notes if not other.startswith(start)]
        return replace(estimate, notes=[note, *others])

    def check(self, volume: xr.DataArray, layout: Layout) -> None:
        """Refuse a volume that these settings would misread."""
        if reason := self.unlike(volume, layout):
            what = "the shared settings do" if self.is_pooled else "like does"
            raise InputError(f"{what} not suit this volume: {reason}")

    def unlike(self, volume: xr.DataArray, layout: Layout) -> str | None:
        """Why these settings do not suit a volume, if so."""
        if len(self.estimates) != layout.channels:
            return (
                f"it has {len(self.estimates)} channels and the volume {layout.channels}; select "
                "the same channels in both"
            )
        theirs, ours = self.settings.get("channels"), channel_names(volume, layout)
        if theirs and ours and theirs != ours:
            return f"its channels are {theirs} and the volume's {ours}; select or rename them"
        for dim, old, new in zip(layout.axes, self.spacing, layout.spacing, strict=True):
            if old and new and abs(new / old - 1) > SAME_SIZE:
                return (
                    f"its voxels are {length_text(old)} along {dim} and the volume's "
                    f"{length_text(new)}; {_INSTEAD}, which is then resampled"
                )
        role = kind_of_name(self.axes[0])
        role = self.settings.get("roles", [role if role in ("time", "band") else "space"])[0]
        if role != layout.roles[0] or (self.axes[0] and not layout.axes[0]):
            was, now = (", ".join(filter(None, axes)) for axes in (self.axes, layout.axes))
            return f"it was restored along {was}, and this would be along {now}; see --dims"
        return next(filter(None, (_misfit(e, layout) for e in self.estimates)), None)


def channel_names(volume: xr.DataArray, layout: Layout) -> list[str] | None:
    """Where the channels have names, and not just numbers; or those of a Dataset's variables."""
    if variables := variables_of(volume):
        return list(variables.volumes)
    labels = volume.coords.get(layout.channel) if layout.channel else None
    is_text = labels is not None and labels.dtype.kind in "OUT"
    return list(map(str, labels.values)) if labels is not None and is_text else None


def _misfit(estimate: Estimate, layout: Layout) -> str | None:
    bands, shape = len(estimate.summary().noise), layout.shape[-3:]
    if bands not in (1, shape[0]):
        return f"it has {bands} bands and the volume {shape[0]}; select the same bands in both"
    blur = estimate.variation
    # A lens's blur depends on the depth alone, however many planes there are.
    axes = blur.axes if isinstance(blur, Field) else ()
    for axis in axes if layout.roles[0] != "space" else set(axes) - {0}:
        if blur and blur.shape[axis] != shape[axis]:
            return (
                f"its blur changes over {blur.shape[axis]} samples of {layout.axes[axis]}, and the "
                f"volume has {shape[axis]}; make the earlier result with varies=() (--varies none)"
            )
    return None


def _estimates(stored: list[dict[str, Any]]) -> list[Estimate]:
    return list(map(Estimate.from_dict, stored))


def _record(place: Location) -> dict[str, Any]:
    with explained([place], early=True):
        if not briefly(place.exists):
            raise InputError(f"like={place} does not exist; pass an earlier output of deconvolve")
        record = (
            briefly(lambda: read_record(Output(place.url, storage_options=place.options))) or {}
        )
    if len(fields := record.get("fields", ())) == 1:
        return _record(place.child(fields[0]))
    if fields:
        raise InputError(
            f"like={place} is a plate, with settings for each field; name one, as in "
            f"{place.child(fields[0])}"
        )
    if not record.get("complete") or "estimates" not in record:
        raise InputError(
            f"like={place} is no finished result of bigcp deconvolve; pass one, such as any file "
            "of a restored folder, or pass a PSF or a saved kernel as kernel= (--kernel)"
        )
    return record
