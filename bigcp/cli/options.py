"""From the flags to what they stand for."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from bigcp.chunked.cluster import connect
from bigcp.cli.terminal import Facts
from bigcp.io.encoder import Encoder
from bigcp.io.formats.zarr.plate import Plate
from bigcp.jobs import guards
from bigcp.jobs.access import anonymous
from bigcp.jobs.faults import explained
from bigcp.jobs.output import Output
from bigcp.jobs.request import Request
from bigcp.jobs.volumes import Input
from bigcp.kernel import Gaussian, Optics
from bigcp.location import Location, StorageOptions
from bigcp.report import file as report_file


def access(path: str | None, arguments: Namespace) -> StorageOptions:
    return anonymous(path) if path and arguments.anon else None


def source(path: str, arguments: Namespace) -> Input:
    dims, select = map(vars(arguments).get, ("dims", "select"))
    return Input(path, arguments.variable, dims, access(path, arguments), select)


def encoder(arguments: Namespace) -> Encoder:
    return Encoder(arguments.codec, arguments.crf)


def output(arguments: Namespace) -> Output:
    return Output(arguments.output, arguments.overwrite, arguments.dtype, None, encoder(arguments))


def opened(arguments: Namespace) -> tuple[xr.DataArray, Plate | None]:
    """A plate's first field stands for it."""
    file = source(arguments.input, arguments)
    plate = file.plate()
    return file.open_field(plate.fields[0]) if plate else file.open(), plate


def request(arguments: Namespace) -> Request:
    keys = (access(path, arguments) for path in arguments.kernel or [arguments.like])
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
        storage_options=next(filter(None, keys), None),
    )


def _kernel(arguments: Namespace) -> Any:
    if arguments.fwhm is not None or arguments.mtf is not None:
        return Gaussian(arguments.fwhm, arguments.mtf)
    return arguments.kernel if arguments.optics is None else Optics(**arguments.optics)


def check_page(
    path: str, volume: xr.DataArray, overwrite: bool, output: Output | None = None
) -> None:
    guards.check_side_file(path, volume, output)
    place = Location.of(path)
    with explained([place], early=True):
        report_file.check(place, overwrite)


@contextmanager
def cluster(arguments: Namespace) -> Iterator[Facts]:
    with connect(*map(vars(arguments).get, ("scheduler", "workers", "memory_limit"))) as client:
        link = client and client.dashboard_link
        yield [("dashboard", link)] if link else []
