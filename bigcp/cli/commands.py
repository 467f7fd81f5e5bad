"""The commands. Each refuses what it can before it prints or starts anything."""

import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from bigcp.bars.words import duration
from bigcp.chunked.job import BlockJob
from bigcp.cli import facts, folder, options
from bigcp.cli.terminal import Outcome, Terminal
from bigcp.jobs import deconvolution, guards
from bigcp.jobs.channels import Work
from bigcp.jobs.faults import explained
from bigcp.jobs.folder import names
from bigcp.jobs.output import Output
from bigcp.jobs.plates.job import PlateJob
from bigcp.jobs.resume.marks import plan_output
from bigcp.jobs.stored import load_result
from bigcp.location import Location
from bigcp.methods import video
from bigcp.result import facts_of, observed_of


def deconvolve(arguments: Namespace, terminal: Terminal) -> Outcome:
    start = time.monotonic()
    given = arguments.inputs
    paths = [p for path in given for p in names.matching(path, options.access(path, arguments))]
    if len(paths) > 1 or paths != given or names.is_gathering(arguments.output):
        return folder.deconvolve(paths, arguments, terminal)
    output = options.output(arguments)
    job = deconvolution.job_for(
        options.source(arguments.input, arguments), options.request(arguments), output
    )
    deconvolution.check(job)
    volume, layout = job.work.volume, job.work.layout
    plate = job.plate if isinstance(job, PlateJob) else None
    if arguments.report:
        guards.check_apart([Location.of(arguments.report)], job.protected)
        options.check_page(arguments.report, volume, output.overwrite, output)
    with options.cluster(arguments) as cluster:
        about = facts.about(arguments.input, volume, layout, plate)
        terminal.tell([*about, *facts.notes(layout.notes), *cluster])
        result = job.run()
        with explained([output.location, *job.work.files]):
            if arguments.report:
                result.report(arguments.report)
            if terminal.is_silent:  # the figures take some work
                return Outcome([], {})
            said = facts_of(result)
    files = {
        "output": str(output.location),
        "report": arguments.report and str(Location.of(arguments.report)),
    }
    seconds = time.monotonic() - start
    return Outcome(
        [
            *said,
            *facts.notes([note for note in result.notes if note not in layout.notes]),
            *((label, path) for label, path in files.items() if path),
            ("time", duration(seconds)),
        ],
        {
            **facts.described(arguments.input, volume, layout, plate),
            **files,
            **facts.learnt(result),
            "seconds": seconds,
        },
    )


def preview(arguments: Namespace, terminal: Terminal) -> Outcome:
    from bigcp.jobs.preview import Preview  # it draws, and Matplotlib is slow to import

    start = time.monotonic()
    volume, plate = options.opened(arguments)
    work, page = Work.of(volume, options.request(arguments)), Location.of(arguments.page)
    trial = Preview(work, page, arguments.dtype, plate, options.encoder(arguments))
    trial.check(arguments.overwrite)
    layout = work.layout
    with options.cluster(arguments) as cluster:
        about = facts.about(arguments.input, volume, layout, plate)
        terminal.tell([*about, *facts.notes(layout.notes), *cluster])
        glimpse = trial.run()
        needs = facts.needs(glimpse.forecast)
        trial.write(glimpse, needs)
    result, seconds = glimpse.result, time.monotonic() - start
    return Outcome(
        [
            *facts_of(result),
            *facts.notes([note for note in result.notes if note not in layout.notes]),
            ("preview", f"{page}, in {duration(seconds)}"),
            *needs,
        ],
        {
            **facts.described(arguments.input, volume, layout, plate),
            "report": str(page),
            **facts.learnt(result, glimpse.kernel),
            "seconds": seconds,
            "whole_run": asdict(glimpse.forecast),
        },
    )


def info(arguments: Namespace, terminal: Terminal) -> Outcome:
    volume, plate = options.opened(arguments)
    work = Work.of(volume, options.request(arguments))
    with options.cluster(arguments):
        job = _video_job(work)
        plan = plan_output(work.sources[0], [job]) if job else work.outline()
    layout = work.layout
    passes = layout.channels // (job.channels if job else 1)
    each = f", for each of {passes} channels" if passes > 1 else ""
    along = ", ".join(dim or "-" for dim in layout.axes) + (", following the motion" if job else "")
    return Outcome(
        [
            *facts.about(arguments.input, volume, layout, plate),
            *facts.notes(layout.notes),
            ("plan", f"along {along}{each}"),
            *((f"  {label}", text) for label, text in plan.describe()),
        ],
        {
            **facts.described(arguments.input, volume, layout, plate),
            "notes": layout.notes,
            "plan": {"axes": layout.axes, **plan.to_dict(), "tasks": plan.tasks * passes},
        },
    )


def _video_job(work: Work) -> BlockJob | None:
    if work.request.knobs or (work.kernel and work.kernel.varies):
        return None
    in_colour = work.layout.channels == 3 and work.has_one_kernel
    return video.outline_job(work.sources[0], work.settings, next(iter(work.taps), None), in_colour)


def report(arguments: Namespace, terminal: Terminal) -> Outcome:
    access = options.access(arguments.result, arguments)
    observed = options.opened(arguments)[0] if arguments.input else None
    result = load_result(arguments.result, observed=observed, storage_options=access)
    output = Output(arguments.result, arguments.overwrite, storage_options=access)
    page = arguments.page or f"{Path(output.location.name).stem}.html"
    options.check_page(page, observed_of(result), output.overwrite, output)
    with explained([output.location]):
        result.report(page)
    written = str(Location.of(page))
    return Outcome([("report", written)], {"report": written, **facts.learnt(result)})


def demo(arguments: Namespace, terminal: Terminal) -> Outcome:
    from bigcp.demo import Demo

    trial = Demo(Path(arguments.folder))
    trial.check()
    with options.cluster(arguments) as cluster:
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
            *facts.notes(result.notes),
            (
                "PSNR",
                "{blurred:.2f} dB blurred, {restored:.2f} dB restored".format(**scores["psnr"]),
            ),
            ("SSIM", "{blurred:.3f} blurred, {restored:.3f} restored".format(**scores["ssim"])),
            *files.items(),
        ],
        {**scores, **files, **facts.learnt(result)},
    )
