"""The record that a result carries, and the way back from a stored result to a ``Result``."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr

from bigcp import io
from bigcp.chunked.preflight import version
from bigcp.chunked.source import Source
from bigcp.errors import InputError
from bigcp.io import alpha, readings
from bigcp.io.axes import arrange, repeats
from bigcp.io.dataset.stack import path_of, variables_of
from bigcp.io.selection import selected
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import explained
from bigcp.jobs.output import Output
from bigcp.jobs.records import read_record
from bigcp.jobs.resume.fingerprint import sample_digest
from bigcp.jobs.tables import estimates_in
from bigcp.jobs.volumes import open_path
from bigcp.kernel import labelled, to_json
from bigcp.labels import Layout
from bigcp.labels.kinds import is_placeholder
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.methods.estimate import Estimate
from bigcp.methods.light import Light
from bigcp.result import Result


def provenance(work: Work, output: Output) -> dict[str, Any]:
    return {
        "bigcp_version": version(),
        "settings": {**work.given(), "output": str(output.location), **output.given()},
    }


def describe(work: Work, estimates: Sequence[Estimate], output: Output) -> dict[str, Any]:
    """What a finished result says about itself; docs/clusters.md has the format."""
    return {
        **provenance(work, output),
        "reading": readings.of(work.volume),
        "input_sample": sample_digest(work.sources),
        "kernel": to_json(labelled([estimate.taps for estimate in estimates], work.layout)),
        "estimates": [estimate.to_record() for estimate in estimates],
        "descending": bool(work.layout.descending),
    }


def load_result(
    path: PathLike, *, observed: xr.DataArray | None = None, storage_options: StorageOptions = None
) -> Result:
    """Open a result. Its input is opened from where it was, unless ``observed`` is given."""
    output, notes = Output(path, storage_options=storage_options), []
    with explained([output.location]):
        record = read_record(output) or {}
        if record.get("complete") and "fields" in record:  # a plate stands for its first field
            path, notes = output.location.child(record["fields"][0]).url, record["notes"]
            record = read_record(Output(path, storage_options=storage_options)) or {}
        restored = open_path(path, storage_options=storage_options)
        if "estimates" not in record:
            raise InputError(
                f"{output.location} holds no kernel or settings, so it is not a result of "
                "bigcp deconvolve; pass that command's output"
            )
        settings, is_reopened = record["settings"], observed is None
        observed = _reopen_input(record, storage_options) if observed is None else observed
        if record.get("reading", 1) == 1:
            observed, restored = _alpha_as_a_channel(observed), _alpha_as_a_channel(restored)
        observed = selected(_named(observed, settings["dims"]), settings.get("select"))
        changed = _check_unchanged(observed, record) if is_reopened else []
        output = Output(path, storage_options=storage_options)
        estimates, lost = estimates_in(record, output)
        is_dataset = variables_of(observed) is not None
        restored = restored_at(output, observed) if is_dataset else laid_on(observed, restored)
    changed += lost
    notes = [*record.get("notes", ()), *notes, *changed]
    layout = Layout.of(observed)
    if variables := variables_of(observed):
        notes = [*variables.notes(layout), *notes]
    return result_of(record, observed, restored, layout, estimates, notes)


def result_of(
    record: dict[str, Any],
    observed: xr.DataArray,
    restored: xr.DataArray,
    layout: Layout,
    estimates: Sequence[Estimate],
    notes: Sequence[str],
    sources: Sequence[Source] = (),
) -> Result:
    settings = {**record["settings"], "version": record.get("bigcp_version")}
    light = [Light(**own) for own in record.get("light", ())]
    return Result(observed, restored, layout, estimates, settings, notes, light, sources)


def _alpha_as_a_channel(volume: xr.DataArray) -> xr.DataArray:
    """As the first reading gave it."""
    if not alpha.is_in(volume) or not volume[alpha.NAME].chunks:
        return volume
    lacking = [dim for dim in volume.dims if dim not in volume[alpha.NAME].dims]
    dim = lacking[0] if lacking else "channel"
    colours = volume if lacking else volume.expand_dims(dim, axis=-1)
    values = alpha.joined(colours, dim, colours[alpha.NAME].dtype)
    coords = {name: c.variable for name, c in colours.coords.items() if dim not in c.dims}
    del coords[alpha.NAME]
    return xr.DataArray(values, coords, name=volume.name, attrs=volume.attrs)


def restored_at(output: Output, observed: xr.DataArray) -> xr.DataArray:
    """The values of a finished output, with the labels of its input."""
    read = partial(io.open_volume, output.path, storage_options=output.storage_options)
    if (variables := variables_of(observed)) is None:
        return laid_on(observed, read())
    each = [read(variable=path_of(variables.home, name)) for name in variables.volumes]
    values = da.stack([own.transpose(*variables.dims).data for own in each])
    return observed.copy(data=values, deep=False)


def laid_on(observed: xr.DataArray, stored: xr.DataArray) -> xr.DataArray:
    """The stored values with the input's labels. A format may rename, reorder or drop axes."""
    if stored.sizes.get("channel") == 3 and stored.size == 3 * observed.size:
        stored = stored.isel(channel=1, drop=True)  # most codecs store a grey video as colour
    ours, theirs = _long_axes(observed), _long_axes(stored)
    if set(ours) == set(theirs):
        theirs = ours
    elif not all(map(is_placeholder, theirs)):  # unlabelled axes have kept their order
        with suppress(InputError):
            apart = [dim for dim in repeats(observed) if dim in stored.dims]
            ours, theirs = _by_role(observed, apart), _by_role(stored, apart)
    if [observed.sizes[dim] for dim in ours] != [stored.sizes[dim] for dim in theirs]:
        raise InputError(
            f"the input has the sizes {dict(observed.sizes)} and the result {dict(stored.sizes)}; "
            "pass the input that this result was made from"
        )
    values = xr.Variable(ours, stored.variable.squeeze().transpose(*theirs).data)
    restored = observed.copy(data=values.set_dims(dict(observed.sizes)).data, deep=False)
    restored.encoding = dict(stored.encoding)
    return restored


def _long_axes(volume: xr.DataArray) -> list[Hashable]:
    return [dim for dim in volume.dims if volume.sizes[dim] > 1]


def _by_role(volume: xr.DataArray, apart: list[Hashable]) -> list[Hashable]:
    """The long axes, in an order that does not depend on their names, but for those ``apart``."""
    dims = arrange(volume.isel(dict.fromkeys(apart, 0)), "TCZYX", "an image file").values()
    return [dim for dim in (*apart, *dims) if volume.sizes[dim] > 1]


def _reopen_input(record: dict[str, Any], storage_options: StorageOptions) -> xr.DataArray:
    """As it was read when the result was made."""
    settings, way_out = record["settings"], "name the input (--input)"
    if not settings.get("input"):
        raise InputError(f"this result was made from an array in memory; {way_out}")
    try:
        if (reading := record.get("reading", 1)) < readings.CURRENT:
            file = Location.of(settings["input"], storage_options)
            if (earlier := io.open_as_read(file, settings["variable"], reading)) is not None:
                return earlier
        return open_path(settings["input"], settings["variable"], None, storage_options)
    except InputError as error:
        raise InputError(f"the result's input cannot be opened ({error}); {way_out}") from None


def _check_unchanged(observed: xr.DataArray, record: dict[str, Any]) -> list[str]:
    """Gives a note where the difference may come from our own reading."""
    sources = [Source(channel) for channel in Layout.of(observed).split(observed)]
    if record.get("input_sample") in (None, sample_digest(sources)):
        return []
    if record.get("reading", 1) == 1:
        return [
            "The input's values differ from those that this result was made from: either the file "
            "has changed, or this release reads it more exactly."
        ]
    raise InputError(
        f"{record['settings']['input']} does not hold the values that this result was made "
        "from; name the input (--input)"
    )


def _named(observed: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """With the names that the run used, which may have come from ``--dims``."""
    if set(observed.dims) == set(dims) or observed.ndim != len(dims):
        return observed
    pairs = zip(observed.dims, dims, strict=True)
    return observed.rename({old: new for old, new in pairs if old != new})
