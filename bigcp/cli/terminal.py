"""What the command prints: progress on standard error, the outcome on standard output."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TextIO

from bigcp.bars.terminal import Bars, Log
from bigcp.bars.words import printable, title
from bigcp.progress import Advance
from bigcp.redaction import redact

Facts = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Outcome:
    facts: Facts  # for people
    record: dict[str, Any]  # for scripts
    errors: Sequence[str] = ()  # inputs that were left undone


class Terminal:
    def __init__(self, *, quiet: bool, as_json: bool) -> None:
        self._quiet, self._as_json = quiet, as_json
        self._stages = Bars() if Bars.are_possible() else Log(lambda line: _print(line, sys.stderr))

    @property
    def is_silent(self) -> bool:
        """Whether it will print no outcome."""
        return self._quiet and not self._as_json

    def tell(self, facts: Facts) -> None:
        """Something to know while the work runs."""
        if facts and not self._quiet:
            _print(_table(facts, sys.stderr), sys.stderr)

    def stage(self, name: str, total: int | None) -> AbstractContextManager[Advance]:
        if self._quiet:
            return nullcontext(lambda steps: None)
        return self._stages.stage(title(name), total)

    def finish(self, outcome: Outcome) -> int:
        """Gives the exit code."""
        if self._as_json:
            _print(json.dumps(_finite(outcome.record)), sys.stdout)
        elif not self._quiet:
            _print(_table(outcome.facts, sys.stdout), sys.stdout)
        for message in outcome.errors:
            _complain(message)
        return 2 if outcome.errors else 0

    def fail(self, message: str, code: int) -> int:
        message = _complain(message)
        if self._as_json:
            _print(json.dumps({"error": message, "exit_code": code}), sys.stdout)
        return code


def _complain(message: str) -> str:
    message = " ".join(redact(message).split())
    _print(f"bigcp: error: {message}", sys.stderr)
    return message


def _table(facts: Facts, stream: TextIO) -> str:
    indent = max(12, *(len(label) + 2 for label, _ in facts))
    width = max(shutil.get_terminal_size().columns - indent, 20) if stream.isatty() else sys.maxsize
    rows = []
    for label, text in facts:
        lines = [
            piece
            for line in printable(text).split("\n")
            for piece in textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False)
        ]
        rows.append(label.ljust(indent) + ("\n" + " " * indent).join(lines))
    return "\n".join(rows)


def _print(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
