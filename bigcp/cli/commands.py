"""The commands. Each refuses what it can before it prints or starts anything."""

import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from bigcp.chunked.cluster import connect
from bigcp.cli.stages import duration
from bigcp.cli.terminal import Facts, Outcome, Terminal
from bigcp.io.formats.zarr.plate import Plate
from bigcp.jobs import deconvolution, guards
from bigcp.jobs.access import anonymous
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import explained
from bigcp.jobs.forecast import Forecast
from bigcp.jobs.output import Output
from bigcp.jobs.plates.job import PlateJob
from bigcp.jobs.request import Request
from bigcp.jobs.stored import load_result
from bigcp.jobs.volumes import Input
from bigcp.kernel import CPKernel, Gaussian, Optics, to_json
from bigcp.labels import Layout
from bigcp.labels.units import length_text
from bigcp.location import Location, StorageOptions
from bigcp.report import file as report_file
from bigcp.result import Result, facts_of, observed_of


def deconvolve(arguments: Namespace, terminal: Terminal) -> Outcome:
    start = time.monotonic()
    output = Output(arguments.output, arguments.overwrite, arguments.dtype)
    job = deconvolution.job_for(_input(arguments), _request(arguments), output)
    deconvolution.check(job)
    volume, layout = job.work.volume, job.work.layout
    plate = job.plate if isinstance(job, PlateJob) else None
    if arguments.report:
        guards.check_apart([Location.of(arguments.report)], job.protected)
        _check_page(arguments.report, volume, output)
    with _cluster(arguments.scheduler, arguments.workers, arguments.memory_limit) as cluster:
        about = _about(arguments.input, volume, layout, plate)
        terminal.tell([*about, *_notes(layout.notes), *cluster])
        result = job.run()
        if arguments.report:
            with explained([output.location]):
                result.report(arguments.report)
    files = {
        "output": str(output.location),
        "report": arguments.report and str(Location.of(arguments.report)),
    }
    seconds = time.monotonic() - start
    return Outcome(
        [
            *facts_of(result),
            *_notes([note for note in result.notes if note not in layout.notes]),
            *((label, path) for label, path in files.items() if path),
            ("time", duration(seconds)),
        ],
        {
            **_described(arguments.input, volume, layout, plate),
            **files,
            **_learnt(result),
            "seconds": seconds,
        },
    )


def preview(arguments: Namespace, terminal: Terminal) -> Outcome:
    from bigcp.jobs.preview import Preview  # it draws, and Matplotlib is slow to import

    start = time.monotonic()
    volume, plate = _open(arguments)
    work, page = Work.of(volume, _request(arguments)), Location.of(arguments.page)
    trial = Preview(work, page, arguments.dtype, plate)
    trial.check(arguments.overwrite)
    layout = work.layout
    with _cluster(arguments.scheduler, arguments.workers, arguments.memory_limit) as cluster:
        about = _about(arguments.input, volume, layout, plate)
        terminal.tell([*about, *_notes(layout.notes), *cluster])
        glimpse = trial.run()
        needs = _needs(glimpse.forecast)
        trial.write(glimpse, needs)
    result, seconds = glimpse.result, time.monotonic() - start
    return Outcome(
        [
            *facts_of(result),
            *_notes([note for note in result.notes if note not in layout.notes]),
            ("preview", f"{page}, in {duration(seconds)}"),
            *needs,
        ],
        {
            **_described(arguments.input, volume, layout, plate),
            "report": str(page),
            **_learnt(result, glimpse.kernel),
            "seconds": seconds,
            "whole_run": asdict(glimpse.forecast),
        },
    )


def info(arguments: Namespace, terminal: Terminal) -> Outcome:
    volume, plate = _open(arguments)
    work = Work.of(volume, _request(arguments))
    with _cluster(arguments.scheduler, arguments.workers, arguments.memory_limit):
        plan = work.outline()
    layout = work.layout
    each = f", for each of {layout.channels} channels" if layout.channels > 1 else ""
    return Outcome(
        [
            *_about(arguments.input, volume, layout, plate),
            *_notes(layout.notes),
            ("plan", f"along {', '.join(dim or '-' for dim in layout.axes)}{each}"),
            *((f"  {label}", text) for label, text in plan.describe()),
        ],
        {
            **_described(arguments.input, volume, layout, plate),
            "notes": layout.notes,
            "plan": {"axes": layout.axes, **plan.to_dict(), "tasks": plan.tasks * layout.channels},
        },
    )


def report(arguments: Namespace, terminal: Terminal) -> Outcome:
    options = _access(arguments.result, arguments)
    observed = _open(arguments)[0] if arguments.input else None
    result = load_result(arguments.result, observed=observed, storage_options=options)
    output = Output(arguments.result, arguments.overwrite, storage_options=options)
    page = arguments.page or f"{Path(output.location.name).stem}.html"
    _check_page(page, observed_of(result), output)
    with explained([output.location]):
        result.report(page)
    written = str(Location.of(page))
    return Outcome([("report", written)], {"report": written, **_learnt(result)})


def demo(arguments: Namespace, terminal: Terminal) -> Outcome:
    from bigcp.demo import Demo

    trial = Demo(Path(arguments.folder))
    trial.check()
    with _cluster(None, arguments.workers, None) as cluster:
        terminal.tell(cluster)
        result, scores = trial.run()
    files = {
        "picture": str(trial.picture),
        "report": str(trial.report),
        "recorded": str(trial.raw_report),
        "output": str(trial.output),
    }
    return Outcome(
        [
            *facts_of(result),
            *_notes(result.notes),
            (
                "PSNR",
                "{blurred:.2f} dB blurred, {restored:.2f} dB restored".format(**scores["psnr"]),
            ),
            ("SSIM", "{blurred:.3f} blurred, {restored:.3f} restored".format(**scores["ssim"])),
            *files.items(),
        ],
        {**scores, **files, **_learnt(result)},
    )


def _access(path: str | None, arguments: Namespace) -> StorageOptions:
    return anonymous(path) if path and arguments.anon else None


def _input(arguments: Namespace) -> Input:
    options = _access(arguments.input, arguments)
    return Input(arguments.input, arguments.variable, vars(arguments).get("dims"), options)


def _open(arguments: Namespace) -> tuple[xr.DataArray, Plate | None]:
    """A plate's first field stands for it."""
    source = _input(arguments)
    plate = source.plate()
    return source.open_field(plate.fields[0]) if plate else source.open(), plate


def _request(arguments: Namespace) -> Request:
    access = (_access(path, arguments) for path in arguments.kernel or [arguments.like])
    return Request(
        kernel=_kernel(arguments),
        support=arguments.support,
        rank=arguments.rank,
        method=arguments.method,
        causal_len=arguments.causal_len,
        noise=arguments.noise,
        alpha=arguments.alpha,
        keep_defects=vars(arguments).get("keep_defects", False),
        varies=arguments.varies,
        shutter=arguments.shutter,
        like=arguments.like,
        smoothing=arguments.smoothing,
        dark_level=arguments.dark_level,
        storage_options=next(filter(None, access), None),
    )


def _kernel(arguments: Namespace) -> Any:
    if arguments.fwhm is not None or arguments.mtf is not None:
        return Gaussian(arguments.fwhm, arguments.mtf)
    return arguments.kernel if arguments.optics is None else Optics(**arguments.optics)


def _check_page(path: str, volume: xr.DataArray, output: Output) -> None:
    guards.check_side_file(path, volume, output)
    place = Location.of(path)
    with explained([place], early=True):
        report_file.check(place, output.overwrite)


@contextmanager
def _cluster(scheduler: str | None, workers: int | None, memory: str | None) -> Iterator[Facts]:
    with connect(scheduler, workers, memory) as client:
        link = client and client.dashboard_link
        yield [("dashboard", link)] if link else []


def _notes(notes: Iterable[str]) -> Facts:
    return [("note", note) for note in notes]


def _needs(forecast: Forecast) -> Facts:
    threads = f"{forecast.threads} thread{'s' * (forecast.threads > 1)}"
    disk = [
        *([f"about {_roughly(forecast.mp4_bytes)} for an mp4"] if forecast.mp4_bytes else []),
        f"about {_roughly(forecast.zarr_bytes)} for a zarr output",
        f"up to {_roughly(forecast.file_bytes)} for another format",
    ]
    return [
        ("whole run", f"about {duration(forecast.seconds)} on {threads}"),
        ("disk", "\n".join(disk)),
    ]


def _roughly(size: int) -> str:
    """
    >>> _roughly(450_772_000), _roughly(1_290_000)
    ('430 MiB', '1.2 MiB')
    """
    number, unit = format_bytes(size).split()
    return f"{float(f'{float(number):.2g}'):g} {unit}"


def _about(path: str, volume: xr.DataArray, layout: Layout, plate: Plate | None) -> Facts:
    facts = _described(path, volume, layout, plate)
    name = f" ({volume.name})" if volume.name and str(volume.name) not in path else ""
    sizes = [f"{dim} {length_text(metres)}" for dim, metres in facts["voxel_size_m"].items()]
    return [
        ("input", f"{facts['input']}{name}, {facts['dtype']}, {format_bytes(facts['bytes'])}"),
        *([("plate", _fields(plate))] if plate else []),
        ("dimensions", "\n".join(layout.describe())),
        *([("voxel size", ", ".join(sizes))] if sizes else []),
    ]


def _described(
    path: str, volume: xr.DataArray, layout: Layout, plate: Plate | None
) -> dict[str, Any]:
    stored = np.dtype(volume.encoding.get("dtype", volume.dtype))
    return {
        "input": str(Location.of(path)),
        "variable": volume.name and str(volume.name),
        "dtype": stored.name,
        "bytes": volume.size * stored.itemsize,
        "sizes": dict(volume.sizes),
        "roles": {dim: layout.role_of(dim) for dim in layout.order},
        "voxel_size_m": {d: m for d, m in zip(layout.axes, layout.spacing, strict=True) if m},
        **({"fields": plate.fields} if plate else {}),
    }


def _fields(plate: Plate) -> str:
    first, *more = plate.fields
    return f"{len(plate.fields)} fields; the first, {first}, is described" if more else first


def _learnt(result: Result, kernel: CPKernel | None = None) -> dict[str, Any]:
    return {
        "noise": np.asarray(result.noise).tolist(),
        "alpha": np.asarray(result.alpha).tolist(),
        "kernel": to_json(kernel or result.kernel),
        "sensor": {name: part.values.tolist() for name, part in result.sensor.items()},
        "notes": result.notes,
    }
