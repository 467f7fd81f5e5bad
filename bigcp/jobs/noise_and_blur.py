"""The public functions that need no search for a kernel: noise, blur and the error ratio."""

from itertools import count
from typing import Any

import dask
import xarray as xr

from bigcp.chunked import blas
from bigcp.errors import InputError
from bigcp.jobs.channels import Work
from bigcp.jobs.deconvolution import ready
from bigcp.jobs.faults import explained
from bigcp.jobs.request import Request
from bigcp.methods.blur import blur
from bigcp.methods.survey import survey


def noise(volume: xr.DataArray) -> float | xr.DataArray:
    work = Work.of(volume, Request())
    with explained(work.files), blas.serial():
        ready(work)
        levels = [float(survey(source, work.settings).sensor.noise) for source in work.sources]
    return work.layout.per_channel(levels, "noise", like=volume)


def blurred(volume: xr.DataArray, kernel: Any) -> xr.DataArray:
    work = Work.of(volume, Request.known(kernel))
    return work.join(list(map(blur, work.sources, map(work.blur, count()))))


def error_ratio(
    observed: xr.DataArray, truth: xr.DataArray, kernel: Any, true_kernel: Any, alpha: float | None
) -> float:
    if set(truth.dims) == set(observed.dims):
        truth = truth.transpose(*observed.dims)
    if truth.shape != observed.shape:
        raise InputError(f"truth has the shape {truth.shape}, and observed {observed.shape}")
    work = Work.of(observed, Request.known(true_kernel, alpha=alpha))
    other = Work.of(observed, Request.known(kernel))
    if any(some.kernel and some.kernel.varies for some in (work, other)):
        raise InputError("error_ratio compares single kernels; pass kernel.at() of one that varies")
    apart = not other.has_one_kernel
    with explained(work.files), blas.serial():
        ready(work)
        tuned = [work.learn(channel, apart) for channel in range(work.layout.channels)]
        # Only the kernel differs between the two restorations.
        swapped = [estimate.with_blur(other.blur(n)) for n, estimate in enumerate(tuned)]
        errors = []
        for estimates in (swapped, tuned):
            restored = work.join(work.restored(estimates))
            errors.append(((restored.astype(float) - truth.data) ** 2).mean())
        ours, best = map(float, dask.compute(*errors))
    return ours / best if best else 1.0 if not ours else float("inf")
