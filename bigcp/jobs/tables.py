"""The kernels of a video's frames, which lie in a folder beside the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bigcp.chunked.table import opened
from bigcp.errors import InputError
from bigcp.jobs.output import Output
from bigcp.kernel import CPKernel, from_json, terms_of
from bigcp.kernel.match import turned
from bigcp.kernel.model import with_variations
from bigcp.location import Location
from bigcp.methods.estimate import Estimate

_MISSING = "{folder} is missing, so only the kernel of the middle frame is known."


def place_of(output: Output, job_id: str, channel: int) -> Location:
    """Named for the job, so that an earlier result keeps its own until it is replaced."""
    return output.tables.child(f"{job_id}-{channel}.zarr")


def clear_others(output: Output, job_id: str, estimates: Sequence[Estimate]) -> None:
    used = [n for n, estimate in enumerate(estimates) if estimate.frames]
    kept = {place_of(output, job_id, channel).name for channel in used}
    names = set(output.tables.names())
    for name in filter(lambda name: name.endswith(".zarr"), names - kept):
        output.tables.child(name).remove()
    if names and not output.tables.names():
        output.tables.remove()


def estimates_in(record: dict[str, Any], output: Output) -> tuple[list[Estimate], list[str]]:
    """With their frames' kernels; and a note if those are lost."""
    estimates: list[Estimate] = []
    notes: list[str] = []
    for channel, stored in enumerate(record.get("estimates", ())):
        estimate = Estimate.from_dict(stored)
        if about := estimate.varying.get("frames"):
            table = opened(place_of(output, record["job"], channel), about)
            estimate = estimate.with_blur(table) if table else estimate
            notes = notes if table else [_MISSING.format(folder=output.tables)]
        estimates.append(estimate)
    return estimates, notes


def kernel_in(record: dict[str, Any], output: Output) -> CPKernel:
    """A result's kernel, with how it varies."""
    kernel = from_json(record["kernel"])
    estimates, lost = estimates_in(record, output)
    if lost:
        raise InputError(f"{output.location} needs {output.tables}; copy that folder with it")
    if any(estimate.kept != 1 for estimate in estimates):
        kernel = CPKernel._of(replace(terms_of(kernel), kept=tuple(e.kept for e in estimates)))
    variations = [estimate.variation for estimate in estimates]
    return (
        with_variations(kernel, turned(variations, record["descending"]))
        if any(variations)
        else kernel
    )
