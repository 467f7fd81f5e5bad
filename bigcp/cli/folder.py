"""``bigcp deconvolve IN... FOLDER/``."""

import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from bigcp.bars.words import duration
from bigcp.cli import facts, options
from bigcp.cli.terminal import Facts, Outcome, Terminal
from bigcp.io.losses import some
from bigcp.jobs import guards
from bigcp.jobs.faults import explained
from bigcp.jobs.folder.job import FolderJob
from bigcp.jobs.folder.pool import Member
from bigcp.location import Location
from bigcp.result import Result, facts_of

_MOST_NOTES = 16


def deconvolve(paths: Sequence[str], arguments: Namespace, terminal: Terminal) -> Outcome:
    start = time.monotonic()
    folder = options.output(arguments)
    inputs = [options.source(path, arguments) for path in paths]
    job = FolderJob(inputs, options.request(arguments), folder)
    job.check()
    if arguments.report:
        taken = [*job.protected, *(member.output for member in job.members)]
        guards.check_apart([Location.of(arguments.report)], taken)
        options.check_page(arguments.report, job.work.volume, folder.overwrite)
    files: list[dict[str, Any]] = []
    first: list[Result] = []

    def finished(member: Member, result: Result) -> None:
        files.append({"input": str(member.file), "output": str(member.output), **facts.own(result)})
        first[:] = first or [result]

    with options.cluster(arguments) as cluster:
        layout = job.work.layout
        about = [("input", f"{len(paths)} files"), ("dimensions", "\n".join(layout.describe()))]
        terminal.tell([*about, *(("skipped", file) for file in job.skipped), *cluster])
        job.run(finished)
        page = str(Location.of(arguments.report)) if arguments.report and first else None
        with explained([folder.location, *job.work.files]):
            if page:
                first[0].report(arguments.report)
            learnt = facts.learnt(first[0]) if first and not terminal.is_silent else {}
    seconds = time.monotonic() - start
    said = [
        *([("first file", files[0]["input"]), *facts_of(first[0])] if learnt else []),
        *_notes(files),
        ("output", f"{folder.location}: {len(files)} of {len(paths)} files"),
        *([("report", f"{page}, of the first file")] if page else []),
        ("time", duration(seconds)),
    ]
    record = {
        **learnt,
        "output": str(folder.location),
        "report": page,
        "files": files,
        "skipped": [{"input": file, "error": why} for file, why in job.skipped.items()],
        "seconds": seconds,
    }
    errors = [f"skipped {file}: {_of_it(why, file)}" for file, why in job.skipped.items()]
    return Outcome(said, record, errors)


def _of_it(sentence: str, file: str) -> str:
    return "it" + sentence.removeprefix(file) if sentence.startswith(f"{file} ") else sentence


def _notes(files: Sequence[dict[str, Any]]) -> Facts:
    """Each once, the commonest first, and with its files unless it holds for all."""
    names = defaultdict(list)
    for file in files:
        for note in file["notes"]:
            names[note].append(Location.of(file["output"]).name)
    notes = [
        note if len(own) >= len(files) else f"In {some(own)}: {note}"
        for note, own in sorted(names.items(), key=lambda pair: -len(pair[1]))
    ]
    rest = len(notes) - _MOST_NOTES
    more = [f"--json and the files' own reports show {rest} more notes."] * (rest > 0)
    return facts.notes([*notes[:_MOST_NOTES], *more])
